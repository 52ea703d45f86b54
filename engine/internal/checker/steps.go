package checker

import (
	"slices"

	"deepmip/engine/internal/graph"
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
	steps
)

// aim is what a block is for: to bound sign times a value, if sign is not 0, or to close every open case.
type aim struct {
	value   graph.Value
	sign    float64
	closing bool
}

// block runs steps until no case is open. It returns an upper bound on its aim, which is -Inf if none is.
func (w *worker) block(r *reader, a aim) float64 {
	upper := inf
	for r.more() && len(w.open) > 0 {
		if err := w.ctx.Err(); err != nil {
			panic(abort{err})
		}
		switch step := r.index(steps); {
		case step == Bound:
			upper = min(upper, w.bound(r, a))
		case step == Split:
			upper = min(upper, w.split(r, a))
		case a.sign != 0:
			r.fail("a lemma may only bound and split")
		case step == Sweep:
			w.sweep(r)
		case step == Lemma:
			l := aim{value: graph.Value(r.index(w.Len())), sign: r.sign()}
			w.prove([]aim{l}, []*reader{r.block()})
		case step == Advise:
			w.advise(graph.Value(r.index(w.Len())), r.span())
		case step == Clauses:
			w.clauses(r)
		default:
			w.byCases(r, step == Refute)
		}
		if len(w.trail) > maxChanges {
			r.fail("more than %d changes to ranges are in force", maxChanges)
		}
	}
	switch {
	case len(w.open) == 0:
		return -inf
	case a.closing:
		r.fail("a block ends with case %d still open; its last bound is %.6g, not below 0", w.open[0], w.last)
	}
	return upper
}

// split divides the range of an input, or of a function's argument. The halves share the point, so they
// cover the range. The lower half has a block, and the upper half has the rest of this one.
func (w *worker) split(r *reader, a aim) float64 {
	h := w.readHalving(r)
	blocks := []*reader{r.block(), r.rest()}
	var uppers [2]float64
	w.each(blocks, func(w *worker, i int) {
		w.assume(h, i)
		uppers[i] = w.block(blocks[i], a)
	})
	if uppers == [2]float64{-inf, -inf} {
		w.open = nil
	}
	return max(uppers[0], uppers[1])
}

func (w *worker) advise(v graph.Value, s span) {
	f := w.edit(v)
	f.advice = span{max(f.advice.lo, s.lo), min(f.advice.hi, s.hi)}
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
		w.pass(w.frames[len(w.frames)-1], false)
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
	var groups [][]int
	var blocks []*reader
	for range r.count(len(w.goals)) {
		group := slices.DeleteFunc(r.ascending(len(w.goals)), func(c int) bool {
			_, open := slices.BinarySearch(w.open, c)
			return !open
		})
		groups, blocks = append(groups, group), append(blocks, r.block())
	}
	boxes := make([][]fact, len(groups)) // nil for a group that is refuted
	w.each(blocks, func(w *worker, i int) {
		w.open = groups[i]
		lower, upper := w.claim.Hull(w.open)
		for v := range lower {
			w.narrow(graph.Value(v), lower[v], upper[v])
		}
		if w.block(blocks[i], aim{closing: closing}); len(w.open) > 0 {
			boxes[i] = slices.Clone(w.facts[:w.Inputs])
		}
	})

	boxOf := map[int][]fact{}
	for i, group := range groups {
		for _, c := range group {
			boxOf[c] = boxes[i]
		}
	}
	var open []int
	hull := slices.Repeat([]span{{inf, -inf}}, w.Inputs)
	for _, c := range w.open {
		box, listed := boxOf[c]
		if !listed {
			box = w.facts[:w.Inputs]
		} else if box == nil {
			continue
		}
		open = append(open, c)
		for v, f := range box {
			hull[v] = span{min(hull[v].lo, f.lo), max(hull[v].hi, f.hi)}
		}
	}
	w.open = open
	for v, s := range hull {
		w.narrow(graph.Value(v), s.lo, s.hi)
	}
}
