package network

import (
	"math"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

func inSingle(g *graph.Graph) *graph.Graph {
	for i := range g.Layers {
		g.SetRounding(i, graph.Rounding{Format: graph.Single})
	}
	return g
}

func TestSpreadOfACastAndOfAGuard(t *testing.T) {
	g := &graph.Graph{Inputs: 1, Guards: []graph.Guard{{Value: 0, Lower: 0, Upper: 1e6}}}
	g.Outputs = g.Add(graph.Sum([]float64{1}, graph.Span(0, 1)))
	g.SetRounding(0, graph.Rounding{Format: graph.Half, Result: &graph.Error{Relative: 1}})
	inf := math.Inf(1)
	for x, want := range map[float64][2]float64{0.5: {0, 0}, 0.1: {1e-4, 1e-3}, 7e4: {inf, inf}, -1: {inf, inf}} {
		if got := spreadAt(g, []float64{x})[0]; got < want[0] || got > want[1] {
			t.Errorf("at %v the spread is %v, want it within %v", x, got, want)
		}
	}
}

func TestSpreadIsZeroWhereNothingRounds(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	sums := g.Add(graph.Dense([]float64{1, -2, 3, 0.5}, graph.Span(0, 2), []float64{1, 0}))
	g.Outputs = g.Add(&graph.Product{A: sums[:1], B: sums[1:]})
	if got := spreadAt(inSingle(g), []float64{3, 0.25}); got[0] != 0 {
		t.Errorf("exact arithmetic has the spread %v", got)
	}
	if got := spreadAt(inSingle(g), []float64{3, 0x1p-30}); got[0] < 0x1p-24 || got[0] > 1e-3 {
		t.Errorf("sums that round have the spread %v", got)
	}
}

func TestSpreadCrossesANearStep(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	sum := g.Add(graph.Dense([]float64{1, 1}, graph.Span(0, 2), []float64{-1}))
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.Sign}, In: sum})
	for x, crosses := range map[float64]bool{1e-9: true, -1e-9: true, 1e-3: false} {
		if got := spreadAt(inSingle(g), []float64{1, x}); got[0] >= 2 != crosses {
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
	g := &graph.Graph{Inputs: width}
	values := graph.Span(0, width)
	for range depth {
		g.Outputs = g.Add(graph.Dense(numbers(width*width, math.Sqrt(2.0/width)), values, numbers(width, 0.1)))
		values = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Outputs})
	}
	for range 20 {
		x := numbers(width, 1)
		single, double := graph.Eval[float32](g, x), graph.Eval[float64](g, x)
		for i, spread := range spreadAt(inSingle(g), x) {
			v := g.Outputs[i]
			if seen := math.Abs(float64(single[v]) - double[v]); seen > spread || spread > 1e-2 {
				t.Fatalf("output %d is off by %v, and its spread is %v", i, seen, spread)
			}
		}
	}
}

func spreadAt(g *graph.Graph, x []float64) []float64 {
	_, spread := spreadOf(g, x, 1)
	return spread
}

func TestSpreadOfAWaveThatRoundingTurnsRightRound(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	sum := g.Add(graph.Dense([]float64{1, 1}, graph.Span(0, 2), []float64{0}))
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.Sin}, In: sum})
	if got := spreadAt(inSingle(g), []float64{1e8, 0.1})[0]; got < 2 {
		t.Errorf("the sine may move by %v, want 2", got)
	}
}

func TestSpreadCoversTheVariants(t *testing.T) {
	times := func(w float64) *graph.Graph {
		g := &graph.Graph{Inputs: 1}
		g.Outputs = g.Add(graph.Sum([]float64{w}, graph.Span(0, 1)))
		return g
	}
	port := []graph.Port{{Shape: []int{1}}}
	for want, variant := range map[float64]*graph.Graph{3: times(2), math.Inf(1): nil} {
		n := (*Network)(graph.NewModel(times(1), port, port, graph.Variant{Graph: variant}))
		if got, err := n.Spread([]float64{3}); err != nil || got[0] != want || n.Plain() {
			t.Errorf("got %v, %v, want %v", got, err, want)
		}
	}
}
