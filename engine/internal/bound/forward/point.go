package forward

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Point is the net's values at one input. It allows for no rounding, and so proves nothing.
type Point struct {
	net           *Net
	values, coefs []float64
}

// NewPoint allocates a point.
func (n *Net) NewPoint() *Point { return &Point{net: n, values: make([]float64, n.graph.Len())} }

// Move evaluates the net at x. If the context ends first, the values mean nothing.
func (p *Point) Move(ctx context.Context, x []float64) {
	copy(p.values, x)
	for _, s := range p.net.steps[1:] {
		if ctx.Err() != nil {
			return
		}
		out := of(s, p.values)
		if s.affine != nil {
			p.net.centre(s, p.values)
		}
		for i := range s.first {
			a, b := s.operands(i)
			out[i] = max(p.values[a], at(p.values, b))
		}
		if s.other != nil {
			graph.EvalLayer(out, s.other, p.values)
		}
	}
}

// centre runs some values through an affine step, in place.
func (n *Net) centre(s *step, values []float64) {
	out := of(s, values)
	n.multiply(s, signed, product{out, values})
	for i, bias := range s.affine.Bias {
		out[i] += bias
	}
}

// Value is that of an atom on the graph's outputs.
func (p *Point) Value(a spec.Atom) float64 {
	return a.Sign*p.values[p.net.graph.Outputs[a.Row]] + a.Offset
}

// Gradient is that of the sum of some atoms, for each input. It is valid until the next call.
func (p *Point) Gradient(ctx context.Context, atoms []spec.Atom) []float64 {
	if p.coefs == nil {
		p.coefs = make([]float64, len(p.values))
	}
	for _, s := range p.net.steps {
		clear(of(s, p.coefs))
	}
	for _, a := range atoms {
		p.coefs[p.net.graph.Outputs[a.Row]] += a.Sign
	}
	for _, s := range slices.Backward(p.net.steps[1:]) {
		if ctx.Err() == nil {
			p.passBack(s)
		}
	}
	return of(p.net.steps[0], p.coefs)
}

func (p *Point) passBack(s *step) {
	own := of(s, p.coefs)
	if s.affine != nil {
		p.net.multiplyBack(s, p.coefs)
	}
	for i := range s.first {
		if a, b := s.operands(i); p.values[a] > at(p.values, b) {
			p.coefs[a] += own[i]
		} else if b != zero {
			p.coefs[b] += own[i]
		}
	}
	switch l := s.other.(type) {
	case *graph.Apply:
		for i, v := range l.In {
			if own[i] != 0 {
				_, slope := l.F.Tangent(p.values[v])
				p.coefs[v] += own[i] * slope
			}
		}
	case *graph.Product:
		for i, c := range own {
			p.coefs[l.A[i]] += c * p.values[l.B[i]]
			p.coefs[l.B[i]] += c * p.values[l.A[i]]
		}
	}
}
