package simplify

import (
	"math"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// comparedShares is the sign of the difference of a softmax's two results, with an error on that difference.
func comparedShares(err float64, swapped bool) (g *graph.Graph, difference graph.Value) {
	g = &graph.Graph{Inputs: 2}
	apply := func(kind relax.Kind, in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: in})
	}
	plus, minus, x, y := []float64{1, 1}, []float64{1, -1}, graph.Span(0, 1), graph.Span(1, 1)
	total := g.Add(graph.Sum(plus, apply(relax.Softplus, g.Add(graph.Sum(minus, x, y))), y))
	shares := apply(relax.Decay, g.Add(graph.Sum(minus, graph.Span(0, 2), []graph.Value{total[0], total[0]})))
	if swapped {
		shares[0], shares[1] = shares[1], shares[0]
	}
	differences := g.Add(graph.Sum(minus, shares[:1], shares[1:]).Widened([]float64{err}))
	g.Outputs = apply(relax.Sign, differences)
	return g, differences[0]
}

func TestAThresholdOnTwoSharesReadsTheirLogits(t *testing.T) {
	const err = 1e-3
	for _, swapped := range []bool{false, true} {
		g, difference := comparedShares(err, swapped)
		simple, numbers, _ := Undisguised(t.Context(), g, []float64{-9, -9}, []float64{9, 9})
		if uses, _ := simple.Uses(); uses[difference-1] > 0 || numbers(difference) != Unknown || numbers(0) != 0 {
			t.Fatal("the softmax is still read, or its difference still has a number")
		}
		newErr := simple.Layers[simple.LayerOf(difference)].(*graph.Affine).BiasErrOf(0)
		for _, lead := range []float64{-5, -0.0022, -0.0019, 0, 0.0019, 0.0022, 5} {
			x := []float64{1 + lead, 1}
			was, is := graph.Eval[float64](g, x)[difference], graph.Eval[float64](simple, x)[difference]
			if was*is < 0 || (math.Abs(was) <= err) != (math.Abs(is) <= newErr) {
				t.Errorf("at a lead of %v, %v ± %v became %v ± %v", lead, was, err, is, newErr)
			}
		}
	}
	large, _ := comparedShares(0.5, false)
	if _, changed := compareLogits(large); len(changed) > 0 {
		t.Error("a large error was carried through tanh as if that were straight")
	}
}
