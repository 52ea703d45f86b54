package crown

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound"
)

// A node's warm start is copied out of its lane when it has been bounded, and into the lanes of its children.

// Slots returns the place in a warm start of each row that has a slope, and the number of those places.
func (n *NodeBounder[T]) Slots() (slot []int32, count int) {
	n.numbered.Do(n.numberSlots)
	return n.slot, n.slots
}

// numberSlots gives each row that has a slope its place in a warm start. Later sweeps only take rows away.
func (n *NodeBounder[T]) numberSlots() {
	n.slot = make([]int32, n.Space.Plan.Rows())
	for k := range n.Top {
		for _, row := range tunable(n.Space.Plan, n.Bounds.View, k) {
			n.slot[row] = int32(n.slots)
			n.slots++
		}
	}
}

// saveStarts gives each node that can be split the relaxation of its lane.
func (w *nodeWorker[T]) saveStarts(nodes []bound.Result) {
	b, open := w.b, make([]int, 0, Lanes)
	var alphas [Lanes][]uint8
	for lane := range nodes {
		if n := &nodes[lane]; len(n.Candidates) > 0 {
			open, alphas[lane] = append(open, lane), make([]uint8, w.slots)
			n.Start = bound.WarmStart{Alpha: alphas[lane], Mix: slices.Clone(b.mix[lane]), Beta: make([]bound.Beta, 0, len(n.Start.Beta)+4)}
		}
	}
	if len(open) == 0 {
		return
	}
	for k := range w.Top {
		for _, local := range tunable(b.plan, b.view, k) {
			row := b.rows.Global(local)
			alpha, betas, slot := cpu.Row(b.alpha, local), cpu.Row(b.beta, local), w.slot[row]
			for _, lane := range open {
				alphas[lane][slot] = uint8(int32(alpha[lane]*255 + 0.5))
				if beta := betas[lane]; beta < 0 || beta > 0 {
					start := &nodes[lane].Start
					start.Beta = append(start.Beta, bound.Beta{Row: row, Value: float32(beta)})
				}
			}
		}
	}
	if b.anchored() {
		w.saveCuts(nodes, open)
	}
}

// saveCuts adds the anchored cuts to the warm starts of some lanes.
func (w *nodeWorker[T]) saveCuts(nodes []bound.Result, lanes []int) {
	var into [Lanes][]uint8
	for _, lane := range lanes {
		into[lane] = make([]uint8, 2*w.slots)
		nodes[lane].Start.Cuts = into[lane]
	}
	w.b.saveAnchored(w.slot, lanes, &into)
	if w.Bounds.Proof == nil || nodes[0].Case != nil { // the proof of a case has no use for a pass that leaves it open
		return
	}
	for _, lane := range lanes {
		into[lane] = make([]uint8, 2*w.slots)
		nodes[lane].Start.CutCodes = into[lane]
	}
	w.b.saveCodes(w.slot, lanes, &into)
}

// restoreStarts gives each pair of lanes the warm start of a node.
func (w *nodeWorker[T]) restoreStarts(nodes []*bound.Node) {
	b := w.b
	alphas, cuts := make([][]uint8, 0, Lanes/2), make([][]uint8, 0, Lanes/2)
	for _, n := range nodes {
		alphas, cuts = append(alphas, n.Start.Alpha), append(cuts, n.Start.Cuts)
	}
	for k := range w.Top {
		rows := tunable(b.plan, b.view, k)
		cpu.Set(rows, b.beta, 0)
		for _, row := range rows {
			alpha, slot := cpu.Row(b.alpha, row), w.slot[b.rows.Global(row)]
			for i, stored := range alphas {
				a := min(T(stored[slot])*(1.0/254.999), 1)
				alpha[2*i], alpha[2*i+1] = a, a
			}
		}
	}
	if b.anchored() {
		b.restoreAnchored(w.slot, cuts)
	}
	for lane := range 2 * len(nodes) {
		start := &nodes[lane/2].Start
		copy(b.mix[lane], start.Mix)
		for _, beta := range start.Beta {
			if b.rows.HasRange(beta.Row) {
				b.beta[b.at(beta.Row, lane)] = T(beta.Value)
			}
		}
	}
}
