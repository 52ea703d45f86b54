package cells

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The beliefs of the duals suggest a cell on each axis. That point is the node's candidate for a counterexample. Where
// it falls short of the bound, that is because some tables would rather have another leaf. The node is split at the cut
// that parts the point from most of those leaves.

// guess is a Worker's point in a node.
type guess struct {
	binding spec.Goal   // the atoms that may be the least
	votes   [][]float64 // for each cell of each axis, and later against each cut
	cells   []int32     // of the point
	leaves  []int32     // that hold it, for each table
	atPoint []ranges    // of each unit
}

func newGuess(n *Network) guess {
	g := guess{cells: make([]int32, len(n.axes)), leaves: make([]int32, len(n.tables)), atPoint: make([]ranges, len(n.units))}
	for _, a := range n.axes {
		g.votes = append(g.votes, make([]float64, len(a.cuts)+1))
	}
	return g
}

func (w *Worker) votesIn(axis int) []float64 {
	return w.votes[axis][w.box[axis].first : w.box[axis].last+1]
}

func (w *Worker) clearVotes() {
	for axis := range w.axes {
		clear(w.votesIn(axis))
	}
}

// vote counts the beliefs of the latest descent.
func (w *Worker) vote(weight float64) {
	for _, axis := range w.active {
		for c := w.box[axis].first; c <= w.box[axis].last; c++ {
			w.votes[axis][c] += weight * w.beliefs[axis][c]
		}
	}
}

// branch tries the node's point, and chooses where to split the node. It reports whether that is still open.
func (w *Worker) branch(x *Node) (open bool) {
	for axis, cells := range w.box {
		votes := w.votesIn(axis)
		w.cells[axis] = cells.first + int32(max(slices.Index(votes, largest(votes)), 0))
	}
	for t, flat := range w.tables {
		w.leaves[t] = w.leafAt(flat, w.cells)
		w.tableRanges[t] = flat.values[w.leaves[t]]
	}
	w.tally.Add(work.Amount(40 * len(w.tables)))
	w.sumTables(w.atPoint, w.tableRanges)
	w.forward(w.atPoint)
	reached := w.appendUppers(w.uppers[:0], w.atPoint)
	if w.goal.open(reached) {
		if w.try(); !w.goal.open(x.uppers) {
			return false
		}
	}

	const rounding = 1e-9
	worst := w.goal.weakest(reached)
	if x.Stuck = w.goal.open(reached) && x.uppers[worst]-reached[worst] <= rounding*max(math.Abs(reached[worst]), 1); x.Stuck {
		return true
	}
	w.weigh(w.goal.Goal[worst : worst+1])
	w.clearVotes()
	for i, d := range w.duals {
		if weight := w.ranges[i/2].weights[i%2]; weight > 0 && d != nil && d.solved {
			d.blame(weight)
		}
	}
	x.Stuck = !w.chooseCut(x)
	return true
}

func (w *Worker) try() {
	x, least := w.goal.Finite(1).Centre(), inf
	for i, a := range w.axes {
		x[a.input] = a.inside(w.cells[i], interval{w.goal.Lower[a.input], w.goal.Upper[a.input]})
	}
	for _, a := range w.goal.Goal {
		least = min(least, w.atom(w.atPoint, a).plus(point(a.Offset)).lo)
	}
	w.goal.Try(x, least)
}

// blame has each table vote against the cuts that part the point from its best other leaf. The vote is the difference
// between the values of the two leaves, plus that between their scores.
func (d *dual) blame(weight float64) {
	for k, t := range d.terms {
		flat, scores, own := d.tables[t.of], d.scores[k], d.leaves[t.of]
		rival, inReach := int32(-1), false
		for _, leaf := range d.live[t.of] {
			if leaf == own {
				inReach = true
			} else if rival < 0 || scores[leaf] > scores[rival] {
				rival = leaf
			}
		}
		if rival < 0 {
			continue
		}
		regret := t.weight.size() * flat.values[rival].hull(flat.values[own]).width()
		if inReach {
			regret += max(scores[rival]-scores[own], 0)
		}
		for i := range flat.columns {
			c := &flat.columns[i]
			cells, at := c.cellsOf(c.spans[c.spanOf[rival]]), d.cells[c.axis]
			if at < cells.first {
				d.votes[c.axis][cells.first-1] += weight * regret
			} else if at > cells.last {
				d.votes[c.axis][cells.last] += weight * regret
			}
		}
		d.tally.Add(work.Amount(40 + 6*len(d.live[t.of]) + 10*len(flat.columns)))
	}
}

// chooseCut takes the axis with the most votes, and the cut in the middle of them. With no votes at all, it takes the
// middle of any axis that has several cells. It reports false if there is none.
func (w *Worker) chooseCut(x *Node) (found bool) {
	most := 0.0
	for axis, cells := range w.box {
		total := 0.0
		for _, v := range w.votesIn(axis) {
			total += v
		}
		if cells.first < cells.last && (total > most || !found) {
			x.axis, most, found = int32(axis), total, true
		}
	}
	if !found {
		return false
	}
	cells, votes := w.box[x.axis], w.votes[x.axis]
	if x.cut = (cells.first + cells.last) / 2; most > 0 {
		x.cut = cells.first
		for passed := votes[x.cut]; passed < most/2 && x.cut+1 < cells.last; passed += votes[x.cut] {
			x.cut++
		}
	}
	return true
}
