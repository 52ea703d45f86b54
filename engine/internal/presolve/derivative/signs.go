package derivative

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The derivative of a monotone network is often exactly 0 somewhere, as where all its ReLUs are off. A bound that
// allows for its own rounding then cannot show that it is never negative, but the signs of the weights can.

// Sign is the set of the signs other than 0 that a number may have.
type Sign uint8

// The sets. The empty one says that the number is 0.
const (
	Positive Sign = 1 << iota
	Negative
	Either = Positive | Negative
)

// SignOf is the Sign of the numbers in a range.
func SignOf(lo, hi float64) (s Sign) {
	if !(hi <= 0) {
		s |= Positive
	}
	if !(lo >= 0) {
		s |= Negative
	}
	return s
}

// Times is the Sign of a multiple.
func (s Sign) Times(w float64) Sign { return s.Product(SignOf(w, w)) }

// Product is the Sign of a product.
func (s Sign) Product(t Sign) (p Sign) {
	if s&t != 0 {
		p |= Positive
	}
	if s&Positive != 0 && t&Negative != 0 || s&Negative != 0 && t&Positive != 0 {
		p |= Negative
	}
	return p
}

// addTerms adds the signs of a layer's terms to those of its results.
func addTerms(results []Sign, a *graph.Affine, signs []Sign) {
	a.Each(func(e graph.Entry) {
		if results[e.Row] |= signs[e.Col].Times(e.W); !(a.WeightErr < 1) && signs[e.Col] != 0 {
			results[e.Row] = Either
		}
	})
}

// Signs finds the sign of each value of a graph over a box, in exact arithmetic.
func Signs(g *graph.Graph, lower, upper []float64) []Sign {
	lo, hi := graph.Intervals(g, lower, upper)
	signs := make([]Sign, g.Len())
	for v := range g.Inputs {
		signs[v] = SignOf(lo[v], hi[v])
	}
	for i, layer := range g.Layers {
		start := int(g.Start(i))
		results := signs[start:][:layer.Len()]
		switch l := layer.(type) {
		case *graph.Affine:
			for row, bias := range l.Bias {
				results[row] = SignOf(bias-l.BiasErrOf(row), bias+l.BiasErrOf(row))
			}
			addTerms(results, l, signs)
		case *graph.Apply:
			for row := range results {
				results[row] = Either
			}
		case *graph.Product:
			for row, a := range l.A {
				results[row] = signs[a].Product(signs[l.B[row]])
			}
		}
		for row := range results {
			results[row] &= SignOf(lo[start+row], hi[start+row])
		}
	}
	return signs
}

// Changes finds the sign of each value's change, given those of the inputs. It holds in exact arithmetic, and for
// a runtime that computes both points in the same way: rounding never reverses an order, so a sum whose terms all
// rise does not fall. The same cannot be said of a runtime's smooth functions, so only ReLU keeps a sign.
func Changes(g *graph.Graph, inputs []Sign) []Sign {
	changes := make([]Sign, g.Len())
	copy(changes, inputs)
	for i, layer := range g.Layers {
		results, rounding := changes[g.Start(i):g.Start(i+1)], g.Rounding(i)
		keepsOrder := g.Unstated == "" && rounding.Result == nil && rounding.Means == nil && rounding.Limits == nil
		switch l := layer.(type) {
		case *graph.Affine:
			addTerms(results, l, changes)
		case *graph.Apply:
			keepsOrder = keepsOrder && l.F.Kind == relax.ReLU
			for row, v := range l.In {
				results[row] = changes[v]
			}
		case *graph.Product:
			keepsOrder = false
			for row, a := range l.A {
				results[row] = changes[a] | changes[l.B[row]]
			}
		}
		for row, change := range results {
			if change != 0 && !keepsOrder {
				results[row] = Either
			}
		}
	}
	return changes
}
