package cells

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/record"
)

// The proof of a node repeats its bounds with the messages that the descents have ended with. Unless a certificate is
// being recorded there are no proofs, and these do nothing.

// proof says what became of a node. Its steps closed it, or else it was split after them.
type proof struct {
	steps    []byte
	closed   bool
	split    record.Division
	children *[2]proof
}

// Record enters the goals whose searches have closed every node in the certificate. The network must have been made with
// Options.Recording.
func (n *Network) Record(ranges *record.RangeProof, goals []*Goal) {
	var groups []record.Group
	var ids []int
	for _, g := range goals {
		if steps := g.steps(); steps != nil {
			groups, ids = append(groups, record.Group{Cases: []int{g.ID}, Steps: steps}), append(ids, g.ID)
		}
	}
	slices.Sort(ids)
	ranges.Refute(ids, func(w *record.Writer) {
		n.plant(w)
		w.Refute(groups)
	})
}

// steps returns those that refute the case of a goal, or nil if a node is open.
func (g *Goal) steps() []byte {
	w, complete := record.Writer{Layout: g.Layout}, true
	var write func(p *proof)
	write = func(p *proof) {
		w.Steps(p.steps)
		if p.children != nil {
			w.Divide(p.split, func() { write(&p.children[0]) }, func() { write(&p.children[1]) })
		}
		complete = complete && (p.closed || p.children != nil)
	}
	if write(&g.root); !complete {
		return nil
	}
	return w.Bytes
}

// record ends the proof of a part of a node. x is what Bound has made of that. If it is still open, then a descent that
// has dropped nothing is of no use.
func (w *Worker) record(parent *Node, part Part, x *Node) {
	if parent.proof == nil {
		return
	}
	p, out := parent.proof, record.Writer{Layout: w.goal.Layout}
	if part != Whole {
		p = &p.children[part-LowerHalf]
	}
	if w.descents = slices.DeleteFunc(w.descents, func(d *dual) bool { return x != nil && !d.dropped }); x == nil || len(w.descents) > 0 {
		out.BoundTrees()
	}
	for _, d := range w.descents {
		out.Steps(d.step.Bytes)
	}
	*p = proof{closed: x == nil}
	if w.descents = w.descents[:0]; !out.Spend(len(out.Bytes)) {
		return
	}
	if p.steps = out.Bytes; x != nil && !x.Stuck {
		x.proof, p.split, p.children = p, w.axes[x.axis].division(x.cut), &[2]proof{}
	}
}

// recordDescent writes the step of the descent that has just ended, on one side of a unit.
func (d *dual) recordDescent(unit int, sign, need float64) {
	if d.goal.Layout == nil {
		return
	}
	u, out := &d.units[unit], &d.step
	*out, d.descents = record.Writer{Layout: d.goal.Layout, Bytes: out.Bytes[:0]}, append(d.descents, d)
	for _, t := range u.levels { // the checker counts them among the trees
		need += t.weight.signed(sign).times(d.branches[t.of].values).hi
	}
	if math.IsNaN(need) {
		need = -inf
	}
	out.Decompose(int(u.sum), sign, need)

	edges := make([][]*edge, len(u.tables)+len(u.levels))
	for _, axis := range slices.Sorted(slices.Values(d.active)) {
		for i := range d.edges[axis] {
			e := &d.edges[axis][i]
			edges[e.term] = append(edges[e.term], e)
		}
	}
	var axes, cuts []int
	for _, list := range edges {
		axes = axes[:0]
		for _, e := range list {
			axes = append(axes, int(e.axis))
		}
		out.Messages(axes, func(i int) ([]int, []float64) {
			e := list[i]
			cuts = cuts[:0]
			for _, start := range e.starts[e.pieces.first+1 : e.pieces.last+1] {
				cuts = append(cuts, int(start)-1)
			}
			return cuts, e.messages[e.pieces.first : e.pieces.last+1]
		})
	}
}
