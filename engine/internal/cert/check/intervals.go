package check

import (
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A step function is decided only by a range that ends exactly at its jump, and that says whether it holds that point.
// So an end of a range may be open, and the intervals in this file move an end only where an operation is inexact.

// end is a lower bound. If it is open, then the bound itself is not reached.
type end struct {
	at   float64
	open bool
}

func (e end) plus(other end) end { return end{claim.SumDown(e.at, other.at), e.open || other.open} }

// lower is the lower end of weight times the value.
func (f *fact) lower(weight float64) end {
	if weight < 0 {
		return end{claim.ProductDown(weight, f.hi), f.openHi}
	}
	return end{claim.ProductDown(weight, f.lo), f.openLo && weight > 0}
}

// raise narrows a value by a lower bound on sign times it.
func (w *worker) raise(v graph.Value, sign float64, e end) {
	f := &w.facts[v]
	if sign > 0 {
		w.narrow(v, e.at, inf)
	} else {
		w.narrow(v, -inf, -e.at)
	}
	switch {
	case !e.open:
	case sign > 0 && e.at == f.lo && !f.openLo:
		w.edit(v).openLo, f.settled = true, false
	case sign < 0 && -e.at == f.hi && !f.openHi:
		w.edit(v).openHi, f.settled = true, false
	}
	if f.lo == f.hi && (f.openLo || f.openHi) {
		w.open = nil
	}
}

// inner is the range as a function sees it. A step function has its jumps at multiples of 1/2, so next to such a
// point it has the same value as at the next float64. An open end there moves to that number.
func (f *fact) inner(fn relax.Func) span {
	moves := func(x float64) bool { return fn.Stepwise() && math.Abs(x) < 1<<50 && math.Mod(x, 0.5) == 0 }
	s := span{f.lo, f.hi}
	if f.openLo && moves(s.lo) {
		s.lo = math.Nextafter(s.lo, inf)
	}
	if f.openHi && moves(s.hi) {
		s.hi = math.Nextafter(s.hi, -inf)
	}
	return s
}

// division parts the range of a value at a point, which belongs to only one of the two sides.
type division struct {
	value      graph.Value
	point      float64
	belowLacks bool // whether the lower side lacks the point, rather than the upper
}

func readDivision(r *reader, v graph.Value) division { return division{v, r.real(), r.index(2) == 1} }

// take narrows to the lower side, 0, or to the upper, 1.
func (w *worker) take(d division, side int) {
	sign := float64(2*side - 1)
	w.raise(d.value, sign, end{sign * d.point, d.belowLacks == (side == 0)})
}

// intervals narrows each value to what the ranges of its operands allow, and then closes the cases that the ranges
// refute. It leaves out what cannot change, because its operands are as they were when it last ran.
func (w *worker) intervals(r *reader, a aim) (upper float64) {
	changed, layers := make([]bool, w.Len()), len(w.Layers)
	if a.sign != 0 {
		layers = int(w.layerOf[a.value])
	}
	settle := func(from, to graph.Value) {
		for v := from; v < to; v++ {
			if changed[v] = !w.facts[v].settled; changed[v] {
				w.edit(v).settled = true
			}
		}
	}
	settle(0, graph.Value(w.Inputs))
	for k := 0; k < layers && len(w.open) > 0; k++ {
		start := w.Start(k)
		for i, stale := range staleIn(w.Layers[k], changed) {
			if v := start + graph.Value(i); w.live[k] && (stale || !w.facts[v].settled) {
				w.evaluate(v)
			}
		}
		settle(start, w.Start(k+1))
		w.poll(r)
	}
	if w.doubt != "" && w.conditions.PlainlyShown(w.Graph, w.rangeOf) {
		w.doubt = ""
	}
	w.closeByRanges(r)
	if a.sign == 0 {
		return inf
	}
	return -w.facts[a.value].lower(-a.sign).at
}

// staleIn marks the results of a layer that may read a value which has changed.
func staleIn(layer graph.Layer, changed []bool) []bool {
	stale := make([]bool, layer.Len())
	switch l := layer.(type) {
	case *graph.Affine:
		for _, b := range l.Blocks {
			if slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return changed[v] }) {
				for _, row := range b.Rows {
					stale[row] = true
				}
			}
		}
		for _, e := range l.Entries {
			stale[e.Row] = stale[e.Row] || changed[e.Col]
		}
	case *graph.Apply:
		for i, v := range l.In {
			stale[i] = changed[v]
		}
	case *graph.Product:
		for i, v := range l.A {
			stale[i] = changed[v] || changed[l.B[i]]
		}
	}
	return stale
}

// evaluate narrows the result of a layer to what the ranges of its operands allow.
func (w *worker) evaluate(v graph.Value) {
	k := int(w.layerOf[v]) - 1
	i := int(v - w.Start(k))
	switch l := w.Layers[k].(type) {
	case *graph.Affine:
		for _, sign := range [...]float64{1, -1} {
			bias := end{at: claim.SumDown(sign*l.Bias[i], -l.BiasErrOf(i))}
			w.raise(v, sign, bias.plus(w.least(w.rows()[k][i], sign, l.WeightErr)))
		}
	case *graph.Apply:
		if z := &w.facts[l.In[i]]; l.F.Kind == relax.ReLU {
			w.raise(v, 1, end{max(z.lo, 0), z.openLo && z.lo >= 0})
			w.raise(v, -1, end{-max(z.hi, 0), z.openHi && z.hi > 0})
		} else if on := z.inner(l.F); claim.Defined(l.F, on.lo, on.hi) {
			lo, hi := l.F.Range(on.lo, on.hi)
			w.narrow(v, lo, hi)
		}
	case *graph.Product:
		a, b := &w.facts[l.A[i]], &w.facts[l.B[i]]
		w.narrow(v, min(a.lower(b.lo).at, a.lower(b.hi).at), -min(a.lower(-b.lo).at, a.lower(-b.hi).at))
	}
}

// least is the lower end of sign times a sum, whose weights have a relative error.
func (w *worker) least(runs []graph.Run, sign, weightErr float64) (sum end) {
	if !(weightErr < 1) { // a weight may then change its sign
		return end{at: -inf}
	}
	smaller, larger := claim.SumDown(1, -weightErr), -claim.SumDown(-1, -weightErr)
	for _, run := range runs {
		if at, ok := w.roughly(run, sign, weightErr); ok {
			sum = sum.plus(end{at: at})
			continue
		}
		for i, v := range run.Cols {
			term := w.facts[v].lower(sign * run.Weights[i])
			if weightErr > 0 {
				term.at = min(claim.ProductDown(term.at, smaller), claim.ProductDown(term.at, larger))
			}
			sum = sum.plus(term)
		}
	}
	return sum
}

// exactTerms is how many terms of a run may be other than 0 for it to be summed exactly, which takes several times as long.
const exactTerms = 16

// roughly is least for a run with more terms than that, with the usual allowance for rounding. It reports false for any other.
func (w *worker) roughly(run graph.Run, sign, weightErr float64) (at float64, ok bool) {
	size, terms := 0.0, 0
	for i, v := range run.Cols {
		weight, f := sign*run.Weights[i], &w.facts[v]
		term := min(weight*f.lo, weight*f.hi)
		if at, size = at+term, size+math.Abs(term); term != 0 {
			terms++
		}
	}
	unit := float64(len(run.Cols)) * 0x1p-52
	return down(at - up((weightErr+unit)*(1+unit)*size)), terms > exactTerms && size < inf
}

// closeByRanges closes each case that has an atom which its range keeps below 0, or at most 0 if the atom is strict.
func (w *worker) closeByRanges(r *reader) {
	w.close(r, func(c int) bool {
		return slices.ContainsFunc(w.goals[c], func(a atom) bool {
			f := &w.facts[w.Outputs[a.output]]
			w.last = f.hi + a.offset // a rounded sum keeps its sign
			return (w.last < 0 || w.last == 0 && (a.strict || f.openHi)) && w.trusts(a)
		})
	})
}
