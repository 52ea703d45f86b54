package check

import (
	"math"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/model/graph"
)

// tie says that the argument z of a ReLU is Σ slope·input plus a rest. So whatever point is taken as
// the anchor, z is within Σ |slope|·|input - anchor| of the range that the sum has there.
type tie struct {
	sum
	sizes []float64 // of the slopes, if the inputs are consecutive
	rest  span      // also allows for the rounding of the sum at an anchor
}

// cut is a ReLU that pays for s·relu(z) - λ·z, less η times the distance of z from its range at the anchor.
type cut struct {
	*tie
	z              *fact
	s, lambda, eta float64
}

// newTie takes the mean slopes of the planes above and below z, in which the lines of a ReLU run with its chord.
func (w *worker) newTie(f *frame, z graph.Value) *tie {
	plane := func(sign float64) (sum, float64) {
		w.add(z, sign)
		w.pass(f, chords)
		return w.takeInputs(), w.finish(false)
	}
	above, top := plane(1)
	below, bottom := plane(-1)
	w.addSum(above, 0.5)
	w.addSum(below, -0.5)
	t, size := &tie{sum: w.takeInputs()}, 0.0
	consecutive := len(t.values) > 0 && graph.IsSpan(t.values, t.values[0])
	for i, v := range t.values {
		size += math.Abs(t.weights[i]) * w.facts[v].size
		if consecutive {
			t.sizes = append(t.sizes, math.Abs(t.weights[i]))
		}
	}
	rest := func(sign float64, plane sum, constant float64) float64 {
		w.charge(up(constant + up(float64(len(t.values)+2)*0x1p-51*size)))
		w.addSum(plane, 1)
		w.addSum(t.sum, -sign)
		return w.finish(false)
	}
	t.rest = span{-rest(-1, below, bottom), rest(1, above, top)}
	return t
}

func (w *worker) addSum(s sum, factor float64) {
	for i, v := range s.values {
		w.add(v, factor*s.weights[i])
	}
}

//go:noinline
func (t *tie) addPulls(pulls []float64, eta float64) {
	if t.sizes != nil {
		floats.AddScaled(pulls[t.values[0]:][:len(t.sizes)], eta, t.sizes)
		return
	}
	slopes := t.weights[:len(t.values)]
	for i, v := range t.values {
		pulls[v] += eta * math.Abs(slopes[i])
	}
}

// sumAt keeps two sums, so that each addition need not wait for the last.
//
//go:noinline
func (t *tie) sumAt(x []float64) float64 {
	if t.sizes != nil {
		return floats.Dot(t.weights, x[t.values[0]:][:len(t.weights)])
	}
	slopes, this, other := t.weights[:len(t.values)], 0.0, 0.0
	for i, v := range t.values {
		this, other = other, this+slopes[i]*x[v]
	}
	return this + other
}

// anchor ends a sum that has cuts. Each input pays for itself and for its part of the distances, at the
// worse of its ends. The anchor is where both ends cost the same, but any would do.
func (w *worker) anchor() {
	pulls, anchor := w.lower, w.upper
	clear(pulls)
	for _, c := range w.cuts {
		c.addPulls(pulls, c.eta)
	}
	raise, facts, coef := 1+float64(len(w.cuts)+2)*0x1p-51, w.facts[:len(pulls)], w.coef[:len(pulls)]
	total, size := 0.0, 0.0
	for v, pull := range pulls {
		x, s, q := &facts[v], coef[v], pull*raise+tiny
		p := min(max(mix(x.lo, x.hi, 0.5+s/q*(0.5-0x1p-17)), x.lo), x.hi)
		total, size = total+max((s-q)*x.lo+q*p, (s+q)*x.hi-q*p), size+(math.Abs(s)+q)*x.size
		anchor[v], coef[v] = p, 0
	}
	w.charge(total + float64(len(pulls)+16)*0x1p-51*size)
	for _, c := range w.cuts {
		at, cost := c.sumAt(anchor), -inf
		a, b := down(at+c.rest.lo), up(at+c.rest.hi)
		for _, kink := range [...]float64{c.z.lo, c.z.hi, 0, a, b} {
			z := min(max(kink, c.z.lo), c.z.hi)
			cost = max(cost, c.s*max(z, 0)-c.lambda*z-c.eta*max(a-z, z-b, 0))
		}
		w.charge(cost + 0x1p-48*((c.s+math.Abs(c.lambda)+c.eta)*(c.z.size+math.Abs(a)+math.Abs(b))))
	}
	w.cuts = w.cuts[:0]
}
