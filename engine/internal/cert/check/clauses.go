package check

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// halving is a value with a point. Exactly one of its two literals holds: the even one says that the input,
// or the function's argument, is at most the point, and the odd one that it is above.
type halving struct {
	value, argument graph.Value
	point           float64
}

func (w *worker) readHalving(r *reader) halving {
	v := graph.Value(r.index(w.Len()))
	h := halving{v, v, r.real()}
	if int(v) >= w.Inputs {
		_, h.argument = applied(r, w.Graph, v)
	}
	return h
}

// applied returns the function whose result is v, and its argument.
func applied(r *reader, g *graph.Graph, v graph.Value) (*graph.Apply, graph.Value) {
	l, argument := claim.Applied(g, v)
	if l == nil {
		r.fail("value %d is not the result of a function", v)
	}
	return l, argument
}

// assume narrows to the lower side, 0, or to the upper, 1. Both keep the point.
func (w *worker) assume(h halving, side int) {
	half := [2]span{{-inf, h.point}, {h.point, inf}}[side]
	w.narrow(h.argument, half.lo, half.hi)
	w.edit(h.value).advice.cut(half)
}

// clauses derives disjunctions of literals, each from a block or from earlier ones. An empty one closes every case.
func (w *worker) clauses(r *reader) {
	variables := make([]halving, r.count(w.Len()))
	w.hold(r, 16*len(variables))
	for i := range variables {
		variables[i] = w.readHalving(r)
	}
	var known, axioms [][]int
	var blocks []*reader
	for range r.count(math.MaxInt32) {
		n := r.count(2 * len(variables))
		w.hold(r, 2*blockBytes+8*n)
		w.poll(r)
		clause := make([]int, n)
		for i := range clause {
			clause[i] = r.index(2 * len(variables))
		}
		if hints := r.count(math.MaxInt32); hints > 0 {
			propagate(r, clause, hints, known, make([]bool, 2*len(variables)))
		} else {
			axioms, blocks = append(axioms, clause), append(blocks, r.block())
		}
		known = append(known, clause)
	}
	w.each(blocks, func(w *worker, i int) {
		for _, literal := range axioms[i] {
			w.assume(variables[literal/2], 1-literal%2)
		}
		w.block(blocks[i], aim{closing: true})
	})
	if slices.ContainsFunc(known, func(clause []int) bool { return len(clause) == 0 }) {
		w.open = nil
	}
}

// propagate takes a clause to be false. Each clause hinted at must then force one literal, but the last must fail.
func propagate(r *reader, clause []int, hints int, known [][]int, fails []bool) {
	for _, literal := range clause {
		fails[literal] = true
	}
	for ; hints > 0; hints-- {
		left, forced := 0, 0
		for _, literal := range known[len(known)-1-r.index(len(known))] {
			if !fails[literal] {
				left, forced = left+1, literal
			}
		}
		if left != min(hints-1, 1) {
			r.fail("clause %d does not follow by unit propagation", len(known))
		}
		if left == 1 {
			fails[forced^1] = true
		}
	}
}
