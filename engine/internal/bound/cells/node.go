package cells

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Goal is a case whose atoms are on the outputs of a Network, and what a search does with its points.
type Goal struct {
	*spec.Case
	// Strict, unless nil, marks the atoms that must be above 0, and not merely reach it.
	Strict []bool
	// Try is handed each point that may meet the case, with a lower bound on the least of its atoms there.
	Try func(x []float64, least float64)
	// Layout, unless nil, is that of the certificate in which the search is to be recorded.
	Layout *record.Layout

	root proof
}

// open reports whether some upper ends of the atoms, without their offsets, leave room to meet the case.
func (g *Goal) open(uppers []float64) bool {
	for i, a := range g.Goal {
		// A rounded sum keeps its sign.
		if upper := uppers[i] + a.Constant(); upper < 0 || upper == 0 && g.Strict != nil && g.Strict[i] {
			return false
		}
	}
	return true
}

// weakest returns the position of the atom that is least at some upper ends.
func (g *Goal) weakest(uppers []float64) (atom int) {
	for i, a := range g.Goal {
		if uppers[i]+a.Constant() < uppers[atom]+g.Goal[atom].Constant() {
			atom = i
		}
	}
	return atom
}

// Node is the subproblem of a goal in a range of cells on each axis. It is read-only.
type Node struct {
	*Goal
	// Upper bounds the least of the atoms at the points that meet the case. It takes no account of how far a level
	// has risen, so that the nodes of different times can be compared.
	Upper float64
	// Stuck says that a point which may meet the case has that bound, so that no split can lower it.
	Stuck bool

	uppers    []float64 // of the atoms, without their offsets
	box       []span
	live      []int32     // the leaves in reach, table by table; nil for all
	ends      []int32     // of each table's leaves in live
	messages  [][]float32 // of each dual; they are nil until it has been solved
	axis, cut int32       // where to split
	proof     *proof      // nil unless it is being recorded
}

// Root returns the node of a goal's whole box, which has yet to be bounded.
func (n *Network) Root(g *Goal) *Node {
	root := &Node{Goal: g, Upper: inf, messages: make([][]float32, 2*len(n.units))}
	root.uppers = slices.Repeat([]float64{inf}, len(g.Goal))
	if g.Layout != nil {
		root.proof = &g.root
	}
	for _, a := range n.axes {
		root.box = append(root.box, a.cellsOf(closed(interval{g.Lower[a.input], g.Upper[a.input]})))
	}
	return root
}

// Box holds the inputs of a node.
func (n *Network) Box(x *Node) spec.Box {
	box := spec.Box{Lower: slices.Clone(x.Lower), Upper: slices.Clone(x.Case.Upper)}
	for i, a := range n.axes {
		r := a.cover(x.box[i]).within(interval{box.Lower[a.input], box.Upper[a.input]})
		box.Lower[a.input], box.Upper[a.input] = r.lo, r.hi
	}
	return box
}

// Bytes is about the memory of a node.
func (x *Node) Bytes() int {
	n := 8*(len(x.box)+len(x.uppers)) + 4*(len(x.live)+len(x.ends)) + 24*len(x.messages)
	for _, m := range x.messages {
		n += 4 * len(m)
	}
	return n
}

// Worker bounds nodes, one at a time.
type Worker struct {
	*Network
	descent
	tally work.Tally
	duals []*dual // for both sides of each unit, once they are needed

	// The node that is being bounded.
	goal        *Goal
	box         []span
	live        [][]int32 // the leaves of each table that are in reach
	tableRanges []interval
	ranges      []ranges  // of each unit
	uppers      []float64 // of each atom, without its offset
	descents    []*dual   // those that have been solved, in order, if they are being recorded

	guess
}

// NewWorker returns a worker that counts its work for a task.
func (n *Network) NewWorker(task *work.Task) *Worker {
	return &Worker{
		Network: n, descent: newDescent(n.axes), tally: work.Tally{Task: task}, duals: make([]*dual, 2*len(n.units)),
		live: make([][]int32, len(n.tables)), tableRanges: make([]interval, len(n.tables)), ranges: make([]ranges, len(n.units)),
		guess: newGuess(n),
	}
}

// Part names a part of a node.
type Part uint8

// The parts. A node that Bound has returned has halves, unless it is stuck.
const (
	Whole Part = iota
	LowerHalf
	UpperHalf
)

// Bound bounds a part of a node. It returns nil if no point of that meets the case.
func (w *Worker) Bound(parent *Node, part Part) *Node {
	if w.goal = parent.Goal; !w.goal.open(parent.uppers) { // a level has risen
		return nil
	}
	x := w.bound(parent, part)
	w.record(parent, part, x)
	return x
}

func (w *Worker) bound(parent *Node, part Part) *Node {
	if !w.load(parent, part) || !w.enclose(false) {
		return nil
	}
	x := &Node{Goal: parent.Goal, messages: slices.Clone(parent.messages)}
	if !w.solveDuals(x) || !w.enclose(true) {
		return nil
	}
	x.Upper, x.uppers = inf, slices.Clone(w.uppers)
	for i, a := range w.goal.Goal {
		x.uppers[i] = min(x.uppers[i], parent.uppers[i])
		x.Upper = min(x.Upper, point(x.uppers[i]).plus(point(a.Offset)).hi)
	}
	if !w.branch(x) {
		return nil
	}
	w.store(x)
	return x
}

// load starts on a part of a node. It reports whether anything is left of that.
func (w *Worker) load(x *Node, part Part) (inhabited bool) {
	w.box = append(w.box[:0], x.box...)
	switch part {
	case LowerHalf:
		w.box[x.axis].last = x.cut
	case UpperHalf:
		w.box[x.axis].first = x.cut + 1
	}
	start := int32(0)
	for t, flat := range w.tables {
		w.live[t] = w.live[t][:0]
		if x.ends != nil {
			w.live[t], start = append(w.live[t], x.live[start:x.ends[t]]...), x.ends[t]
			continue
		}
		for leaf := range flat.values {
			w.live[t] = append(w.live[t], int32(leaf))
		}
	}
	for axis, cells := range w.box {
		if cells.empty() {
			return false
		}
		narrowed := cells != x.box[axis] || x.ends == nil && cells != span{0, int32(len(w.axes[axis].cuts))}
		for i := 0; narrowed && i < len(w.readers[axis]); i++ {
			r := w.readers[axis][i]
			w.tally.Add(work.Amount(40 + 8*len(w.live[r.table])))
			w.live[r.table] = w.tables[r.table].columns[r.column].reachable(w.live[r.table], cells)
		}
	}
	return w.inhabited()
}

// store keeps in a node what its halves start from.
func (w *Worker) store(x *Node) {
	x.box, x.live, x.ends = slices.Clone(w.box), slices.Concat(w.live...), make([]int32, len(w.live))
	end := int32(0)
	for t, leaves := range w.live {
		end += int32(len(leaves))
		x.ends[t] = end
	}
	for i, d := range w.duals {
		if d == nil || !d.solved {
			continue
		}
		x.messages[i] = make([]float32, len(d.messages))
		for k, m := range d.messages {
			x.messages[i][k] = float32(m)
		}
	}
	w.tally.Add(work.Amount(1000 + x.Bytes()))
}

// inhabited reports whether every table has a leaf in reach.
func (w *Worker) inhabited() bool {
	return !slices.ContainsFunc(w.live, func(leaves []int32) bool { return len(leaves) == 0 })
}

// enclose bounds the units by the extreme leaves in reach, and keeps what it knew of them if told to. It reports
// whether the goal is still open.
func (w *Worker) enclose(keep bool) (open bool) {
	for t, leaves := range w.live {
		values := w.tables[t].values
		r := values[leaves[0]]
		for _, leaf := range leaves[1:] {
			r = r.hull(values[leaf])
		}
		w.tableRanges[t] = r
		w.tally.Add(work.Amount(20 + 8*len(leaves)))
	}
	w.sumTables(w.atPoint, w.tableRanges)
	for i := range w.ranges {
		r, sum := &w.ranges[i], w.atPoint[i].tables
		if keep {
			sum = sum.within(r.tables)
		}
		if r.tables = sum; sum.lo > sum.hi {
			return false
		}
	}
	w.forward(w.ranges)
	w.uppers = w.appendUppers(w.uppers[:0], w.ranges)
	return w.goal.open(w.uppers)
}

// appendUppers appends the upper end of each atom, without its offset.
func (w *Worker) appendUppers(uppers []float64, units []ranges) []float64 {
	for _, a := range w.goal.Goal {
		uppers = append(uppers, w.atom(units, a).hi)
	}
	return uppers
}

// solveDuals tightens the sums of tables on the sides that matter, from the messages of a node. It reports whether
// the goal is still open.
func (w *Worker) solveDuals(x *Node) (open bool) {
	weakest := w.goal.weakest(w.uppers)
	upper := w.uppers[weakest] + w.goal.Goal[weakest].Constant()
	w.binding = w.binding[:0]
	for _, a := range w.goal.Goal {
		if w.atom(w.ranges, a).lo+a.Constant() <= upper {
			w.binding = append(w.binding, a)
		}
	}
	w.weigh(w.binding)
	w.require(w.goal.Goal)
	w.clearVotes()
	for i := range w.duals {
		u, r, side := &w.units[i/2], &w.ranges[i/2], i%2
		solve := r.weights[side] > 0 && !r.tables.isPoint()
		if solve && w.duals[i] == nil {
			w.duals[i] = w.newDual(u, signs[side])
		}
		if d := w.duals[i]; d != nil {
			d.solved = solve
		}
		if !solve {
			continue
		}
		sum, need := r.tables.signed(signs[side]), r.required.signed(signs[side]).lo
		w.duals[i].start(x.messages[i])
		sum.hi = min(sum.hi, w.duals[i].descend(need, sum.lo))
		w.duals[i].recordDescent(i/2, signs[side], need)
		if r.tables = sum.signed(signs[side]); sum.hi < max(need, sum.lo) {
			return false
		}
		if w.vote(r.weights[side]); !w.inhabited() {
			return false
		}
	}
	return true
}
