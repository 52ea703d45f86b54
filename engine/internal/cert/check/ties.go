package check

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// tie says that the argument z of a ReLU is Σ slope·input plus a rest. So whatever point is taken as
// the anchor, z is within Σ |slope|·|input - anchor| of the range that the sum has there.
type tie struct {
	inputs []graph.Value
	slopes []float64
	rest   span // also allows for the rounding of the sum at an anchor
}

// cut is a ReLU that pays for s·relu(z) - λ·z, less η times the distance of z from its range at the anchor.
type cut struct {
	*tie
	z              *fact
	s, lambda, eta float64
}

// newTie takes its slopes from a pass with lines that all run with their chords.
func (w *worker) newTie(f *frame, z graph.Value) *tie {
	t, size := &tie{}, 0.0
	w.add(z, 1)
	w.pass(f, true)
	for _, v := range w.inputTerms() {
		t.inputs, t.slopes = append(t.inputs, v), append(t.slopes, w.coef[v])
		size += math.Abs(w.coef[v]) * w.facts[v].size
		w.coef[v], w.delta[v] = 0, 0
	}
	rounding := up(float64(len(t.inputs)+2) * 0x1p-51 * size)
	t.rest.hi = up(w.finish(false) + rounding)
	w.add(z, -1)
	w.pass(f, true)
	for i, v := range t.inputs {
		w.add(v, t.slopes[i])
	}
	t.rest.lo = -up(w.finish(false) + rounding)
	return t
}

//go:noinline
func (t *tie) addPulls(pulls []float64, eta float64) {
	slopes := t.slopes[:len(t.inputs)]
	for i, v := range t.inputs {
		pulls[v] += eta * math.Abs(slopes[i])
	}
}

// sumAt keeps two sums, so that each addition need not wait for the last.
//
//go:noinline
func (t *tie) sumAt(x []float64) float64 {
	slopes, this, other := t.slopes[:len(t.inputs)], 0.0, 0.0
	for i, v := range t.inputs {
		this, other = other, this+slopes[i]*x[v]
	}
	return this + other
}

// anchor ends a sum that has cuts. Each input pays for itself and for its part of the distances, at the
// worse of its ends. The anchor is where both ends cost the same, but any would do.
func (w *worker) anchor() {
	pulls, anchor := make([]float64, w.Inputs), make([]float64, w.Inputs)
	for _, c := range w.cuts {
		c.addPulls(pulls, c.eta)
	}
	for v, pull := range pulls {
		x, s := &w.facts[v], w.coef[v]
		pull = up(pull * (1 + float64(len(w.cuts))*0x1p-51))
		anchor[v] = mix(x.lo, x.hi, 0.5+0.5*min(max(s/pull*(1-0x1p-16), -1), 1))
		cost := max(s*x.lo+pull*math.Abs(x.lo-anchor[v]), s*x.hi+pull*math.Abs(x.hi-anchor[v]))
		w.charge(cost + 0x1p-48*(math.Abs(s)+pull)*x.size)
		w.coef[v] = 0
	}
	for _, c := range w.cuts {
		at, cost := c.sumAt(anchor), -inf
		a, b := down(at+c.rest.lo), up(at+c.rest.hi)
		for _, kink := range [...]float64{c.z.lo, c.z.hi, 0, a, b} {
			z := min(max(kink, c.z.lo), c.z.hi)
			cost = max(cost, c.s*max(z, 0)-c.lambda*z-c.eta*max(a-z, z-b, 0))
		}
		w.charge(cost + 0x1p-48*(c.s+math.Abs(c.lambda)+c.eta)*(c.z.size+math.Abs(a)+math.Abs(b)))
	}
	w.cuts = w.cuts[:0]
}
