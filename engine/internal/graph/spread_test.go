package graph

import (
	"math"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/relax"
)

func inSingle(g *Graph) *Graph {
	for i := range g.Layers {
		g.SetRounding(i, Rounding{Format: Single})
	}
	return g
}

func TestSpreadOfACastAndOfAGuard(t *testing.T) {
	g := &Graph{Inputs: 1, Guards: []Guard{{Value: 0, Lower: 0, Upper: 1e6}}}
	g.Outputs = g.Add(Sum([]float64{1}, Span(0, 1)))
	g.SetRounding(0, Rounding{Format: Half, Result: &Error{Relative: 1}})
	inf := math.Inf(1)
	for x, want := range map[float64][2]float64{0.5: {0, 0}, 0.1: {1e-4, 1e-3}, 7e4: {inf, inf}, -1: {inf, inf}} {
		if got := Spread(g, []float64{x})[0]; got < want[0] || got > want[1] {
			t.Errorf("at %v the spread is %v, want it within %v", x, got, want)
		}
	}
}

func TestSpreadIsZeroWhereNothingRounds(t *testing.T) {
	g := &Graph{Inputs: 2}
	sums := g.Add(Dense([]float64{1, -2, 3, 0.5}, Span(0, 2), []float64{1, 0}))
	g.Outputs = g.Add(&Product{A: sums[:1], B: sums[1:]})
	if got := Spread(inSingle(g), []float64{3, 0.25}); got[0] != 0 {
		t.Errorf("exact arithmetic has the spread %v", got)
	}
	if got := Spread(inSingle(g), []float64{3, 0x1p-30}); got[0] < 0x1p-24 || got[0] > 1e-3 {
		t.Errorf("sums that round have the spread %v", got)
	}
}

func TestSpreadCrossesANearStep(t *testing.T) {
	g := &Graph{Inputs: 2}
	sum := g.Add(Dense([]float64{1, 1}, Span(0, 2), []float64{-1}))
	g.Outputs = g.Add(&Apply{F: relax.Func{Kind: relax.Sign}, In: sum})
	for x, crosses := range map[float64]bool{1e-9: true, -1e-9: true, 1e-3: false} {
		if got := Spread(inSingle(g), []float64{1, x}); got[0] >= 2 != crosses {
			t.Errorf("%v from the step, the spread is %v", x, got)
		}
	}
}

func TestSpreadCoversFloat32WithoutGrowingWithDepth(t *testing.T) {
	const width, depth = 30, 12
	random := rand.New(rand.NewPCG(1, 2))
	numbers := func(n int, scale float64) []float64 {
		list := make([]float64, n)
		for i := range list {
			list[i] = float64(float32(scale * random.NormFloat64()))
		}
		return list
	}
	g := &Graph{Inputs: width}
	values := Span(0, width)
	for range depth {
		g.Outputs = g.Add(Dense(numbers(width*width, math.Sqrt(2.0/width)), values, numbers(width, 0.1)))
		values = g.Add(&Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Outputs})
	}
	for range 20 {
		x := numbers(width, 1)
		single, double := Eval[float32](g, x), Eval[float64](g, x)
		for i, spread := range Spread(inSingle(g), x) {
			v := g.Outputs[i]
			if seen := math.Abs(float64(single[v]) - double[v]); seen > spread || spread > 1e-2 {
				t.Fatalf("output %d is off by %v, and its spread is %v", i, seen, spread)
			}
		}
	}
}
