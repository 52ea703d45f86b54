// Package simplify rewrites a graph into a cheaper one that computes the same outputs in a box.
//
// Values keep their numbers. A layer that has been folded into its readers stays in the graph
// unread, and planning leaves it out. Every rounding is carried in WeightErr and BiasErr.
package simplify

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// unit bounds the relative error of one float64 operation, with room for second-order terms.
const unit = 0x1p-52

// Graph simplifies g for inputs between lo and hi. If the context ends it returns g.
func Graph(ctx context.Context, g *graph.Graph, lo, hi []float64) *graph.Graph {
	s := &simplifier{Graph: g.Rewritten()}
	s.saturate()
	s.substitute(ctx, lo, hi)
	s.merge(ctx)
	if s.outOfRange || ctx.Err() != nil {
		return g
	}
	return s.Graph
}

// Numbers gives the number that a value has in a rewritten graph, where it means the same if it is still computed.
type Numbers func(graph.Value) graph.Value

// Same is the Numbers of a graph whose values have kept theirs.
func Same(v graph.Value) graph.Value { return v }

// Undisguised is Graph with the rewrites of terms that cancel. The inputs keep their numbers. Those of the
// other values are nil if some have changed their meaning. It also reports whether it has made any of those rewrites.
func Undisguised(ctx context.Context, g *graph.Graph, lo, hi []float64) (simple *graph.Graph, numbers Numbers, rewritten bool) {
	folded := Fold(ctx, g, lo, hi)
	tabulated, moved := Tables(Untwin(ctx, folded))
	simple, rewritten = Graph(ctx, tabulated, lo, hi), !slices.Equal(tabulated.Layers, g.Layers)
	if squares := Quadratics(simple, lo, hi); squares != simple {
		simple, rewritten = Graph(ctx, squares, lo, hi), true
	}
	simple, changed := compareLogits(simple)
	if !slices.Equal(folded.Layers, g.Layers) {
		return simple, nil, true
	}
	return simple, func(v graph.Value) graph.Value {
		if moved != nil {
			v = moved[v]
		}
		if len(changed) > 0 && slices.Contains(changed, simple.LayerOf(v)) {
			return Unknown
		}
		return v
	}, rewritten || len(changed) > 0
}

// Fixed reports whether a range is no wider than the rounding of a decimal point. Such an input
// becomes a constant whose error covers the range.
func Fixed(lo, hi float64) bool { return hi-lo <= 4*unit*math.Abs(lo) && !math.IsInf(lo, 0) }

type simplifier struct {
	*graph.Graph
	scalars    scalars
	place      []int32 // scratch: one more than each value's column, or 0
	outOfRange bool    // a product left the range in which its relative error is bounded
}

// pools reports whether a layer holds the maxima of a pooling layer. The rewrites leave those and their ReLUs alone:
// searching them takes long, and the bounds do better with maxima than with what they would become.
func (s *simplifier) pools(layer int) bool {
	const fewest = 1 << 10
	if layer >= len(s.Layers) || s.Layers[layer].Len() < fewest {
		return false
	}
	m, ok := s.Maximum(layer)
	return ok && !m.Smooth
}

func (s *simplifier) mul(a, b float64) float64 {
	p := float64(a * b) // not fused into what follows
	if m := math.Abs(p); a != 0 && b != 0 && !(m > 1e-280 && m < 1e280) {
		s.outOfRange = true
	}
	return p
}

// compound is the relative error of a rounded product whose factors have the given errors.
func compound(a, b float64) float64 { return (a + b + a*b + unit) * (1 + 4*unit) }

// biases builds the biases of a layer, with their errors.
type biases struct{ value, err []float64 }

func biasesOf(a *graph.Affine) biases {
	b := biases{append([]float64(nil), a.Bias...), make([]float64, a.Len())}
	copy(b.err, a.BiasErr)
	return b
}

// addProduct adds w·c to a bias, given the relative error of w and the absolute error of c.
// What is exact stays exact, as a step function of it may need.
func (s *simplifier) addProduct(b biases, row int32, w, wErr, c, cErr float64) {
	if c == 0 && cErr == 0 {
		return
	}
	p := s.mul(w, c)
	b.add(row, p, math.Abs(math.FMA(w, c, -p))+math.Abs(p)*wErr+s.mul(math.Abs(w), cErr)*(1+wErr))
}

func (b biases) add(row int32, c, err float64) {
	b.err[row] = (b.err[row] + err + graph.SumErr(b.value[row], c)) * (1 + 4*unit)
	b.value[row] += c
}
