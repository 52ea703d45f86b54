package check

import (
	"slices"
	"sync"

	"deepmip/engine/internal/model/graph"
)

// The steps of a block.
const (
	Bound   = iota // back-substitution
	Split          // two halves of a range, each with its proof
	Sweep          // a pass over all layers, with lemmas on the way
	Lemma          // a bound on one value, with its proof
	Advise         // a range to draw a function's lines for
	Refute         // groups of cases, each with its proof
	Clip           // likewise, but a group may stay open, and then only narrows the inputs
	Clauses        // disjunctions of halves, which together leave nothing
	Reduce         // a proof on a graph without the stable ReLUs
)

// The steps for jumps, ties, linear programs and trees.
const (
	Divide       = iota + 10 // two sides of a point in the range of any value, only one of which has that point
	Intervals                // a pass of exact intervals
	AdviseFactor             // a range to draw the planes of a factor's products for
	Assert                   // inequalities, each with its proof
	Farkas                   // an exact sum of inequalities
	Plant                    // decision trees, and the values that are sums of them
	BoundTrees               // bounds on those sums
	steps
)

// aim is what a block is for: to bound sign times a value if sign is not 0, to bound some terms if there are any, or to
// close every open case.
type aim struct {
	value   graph.Value
	sign    float64
	terms   *graph.Run
	closing bool
}

// block runs steps until no case is open. It returns an upper bound on its aim, which is -Inf if none is.
func (w *worker) block(r *reader, a aim) float64 {
	upper := inf
	for r.more() && len(w.open) > 0 {
		w.poll(r)
		switch step := r.index(steps); {
		case step == Divide:
			d := readDivision(r, graph.Value(r.index(w.Len())))
			upper = min(upper, w.split(r, a, func(w *worker, side int) { w.take(d, side) }))
		case step == Farkas:
			upper = min(upper, w.farkas(r, a))
		case a.terms != nil:
			r.fail("the proof of an inequality may only divide and add up")
		case step == Bound:
			upper = min(upper, w.bound(r, a))
		case step == Split:
			h := w.readHalving(r)
			upper = min(upper, w.split(r, a, func(w *worker, side int) { w.assume(h, side) }))
		case step == Intervals:
			upper = min(upper, w.intervals(r, a))
		case step == Advise:
			w.edit(graph.Value(r.index(w.Len()))).advice.cut(r.span())
		case step == AdviseFactor:
			w.edit(graph.Value(r.index(w.Len()))).factor.cut(r.span())
		case a.sign != 0:
			r.fail("a lemma may only bound, split and advise")
		case step == Sweep:
			w.sweep(r)
		case step == Lemma:
			l := aim{value: graph.Value(r.index(w.Len())), sign: r.sign()}
			w.prove([]aim{l}, []*reader{r.block()})
		case step == Clauses:
			w.clauses(r)
		case step == Reduce:
			w.reduce(r)
		case step == Refute, step == Clip:
			w.byCases(r, step == Refute)
		case step == Assert:
			w.assert(r)
		case step == Plant:
			w.plant(r)
		case step == BoundTrees:
			w.boundTrees(r)
		default:
			r.fail("there is no step %d", step)
		}
	}
	switch {
	case len(w.open) == 0:
		return -inf
	case a.closing && w.doubt != "":
		r.fail("a block ends with case %d still open, and its ranges do not show that %s", w.open[0], w.doubt)
	case a.closing:
		r.fail("a block ends with case %d still open; its last bound is %.6g, not below 0", w.open[0], w.last)
	}
	return upper
}

// split goes through two halves of a range, which cover it. The lower half has a block, and the upper half has the rest
// of this one.
func (w *worker) split(r *reader, a aim, assume func(w *worker, side int)) float64 {
	blocks := []*reader{r.block(), r.rest()}
	var uppers [2]float64
	w.each(blocks, func(w *worker, i int) {
		assume(w, i)
		uppers[i] = w.block(blocks[i], a)
	})
	if uppers == [2]float64{-inf, -inf} {
		w.open = nil
	}
	return max(uppers[0], uppers[1])
}

// prove narrows some values by the bounds that their blocks give. An empty block stands for one plain
// pass in the last frame.
func (w *worker) prove(lemmas []aim, blocks []*reader) {
	uppers := make([]float64, len(lemmas))
	w.each(blocks, func(w *worker, i int) {
		if blocks[i].more() || len(w.frames) == 0 {
			uppers[i] = w.block(blocks[i], lemmas[i])
			return
		}
		w.add(lemmas[i].value, lemmas[i].sign)
		w.pass(w.frames[len(w.frames)-1], Plain)
		uppers[i] = w.finish(false)
	})
	for i, l := range lemmas {
		if l.sign > 0 {
			w.narrow(l.value, -inf, uppers[i])
		} else {
			w.narrow(l.value, -uppers[i], inf)
		}
	}
}

// byCases runs a block for each group of cases, with only those open, and the inputs in their boxes.
// A group whose block closes it is refuted. Then the inputs narrow to where some case may still be met.
func (w *worker) byCases(r *reader, closing bool) {
	groups, blocks := w.readGroups(r)
	var left hull
	refuted := make([]bool, len(groups))
	w.each(blocks, func(w *worker, i int) {
		w.open = groups[i]
		w.claim.HullInto(w.lower, w.upper, w.open)
		for v := range w.Inputs {
			w.narrow(graph.Value(v), w.lower[v], w.upper[v])
		}
		w.block(blocks[i], aim{closing: closing})
		if refuted[i] = len(w.open) == 0; !refuted[i] {
			w.reserve(blocks[i], left.include(w))
		}
	})

	w.reserve(r, -rangeBytes*len(left.ranges))
	closed := map[int]bool{} // of each case that is in a group
	for i, group := range groups {
		for _, c := range group {
			closed[c] = closed[c] || refuted[i]
		}
	}
	if len(closed) == len(w.open) {
		for v, s := range left.ranges {
			w.narrow(v, s.lo, s.hi)
		}
	}
	w.close(r, func(c int) bool { return closed[c] })
}

// readGroups leaves out the cases that are closed already.
func (w *worker) readGroups(r *reader) (groups [][]int, blocks []*reader) {
	for range r.count(len(w.goals)) {
		group := slices.DeleteFunc(r.ascending(len(w.goals)), func(c int) bool {
			_, open := slices.BinarySearch(w.open, c)
			return !open
		})
		w.hold(r, 2*blockBytes+8*cap(group))
		groups, blocks = append(groups, group), append(blocks, r.block())
	}
	return groups, blocks
}

// close closes some of the open cases.
func (w *worker) close(r *reader, refuted func(c int) bool) {
	if slices.ContainsFunc(w.open, refuted) {
		w.hold(r, 8*len(w.open))
		w.open = slices.DeleteFunc(slices.Clone(w.open), refuted)
	}
}

// hull is the least box around those that some blocks have ended with. It lists only the inputs that
// the first of them has changed, since the others cannot narrow.
type hull struct {
	sync.Mutex
	ranges map[graph.Value]span
}

// include widens the hull to the ranges of a block that is about to end, and returns the bytes that it has grown by.
func (h *hull) include(w *worker) (bytes int) {
	h.Lock()
	defer h.Unlock()
	if h.ranges == nil {
		h.ranges = map[graph.Value]span{}
		for _, c := range w.trail[w.mark:] {
			if int(c.value) < w.Inputs {
				h.ranges[c.value] = span{inf, -inf}
			}
		}
		bytes = rangeBytes * len(h.ranges)
	}
	for v, s := range h.ranges {
		h.ranges[v] = span{min(s.lo, w.facts[v].lo), max(s.hi, w.facts[v].hi)}
	}
	return bytes
}
