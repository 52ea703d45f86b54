package tighten

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/search/bab"
)

// sample is a network on a box, with the extremes of its outputs at the corners and some other points.
type sample struct {
	graph       *graph.Graph
	lo, hi      []float64
	least, most []float64
}

// newSample draws a network with ReLU layers of the widths between the first and the last.
func newSample(seed uint64, radius float64, widths ...int) sample {
	r := rand.New(rand.NewPCG(seed, 1))
	draw := func(n int, scale float64) []float64 {
		numbers := make([]float64, n)
		for i := range numbers {
			numbers[i] = scale * r.NormFloat64()
		}
		return numbers
	}
	n := widths[0]
	s := sample{graph: &graph.Graph{Inputs: n}}
	values := graph.Span(0, n)
	for k, width := range widths[1:] {
		if k > 0 {
			values = s.graph.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: values})
		}
		values = s.graph.Add(graph.Dense(draw(width*len(values), 1/math.Sqrt(float64(len(values)))), values, draw(width, 0.3)))
	}
	s.graph.Outputs = values
	for _, centre := range draw(n, 0.5) {
		s.lo, s.hi = append(s.lo, centre-radius*r.Float64()), append(s.hi, centre+radius*r.Float64())
	}
	s.least, s.most = slices.Repeat([]float64{math.Inf(1)}, len(values)), slices.Repeat([]float64{math.Inf(-1)}, len(values))
	for corner := range 2 << n {
		x := slices.Clone(s.lo)
		for i := range x {
			if corner>>n == 1 && r.IntN(3) == 0 {
				x[i] += r.Float64() * (s.hi[i] - s.lo[i])
			} else if corner>>i&1 == 1 {
				x[i] = s.hi[i]
			}
		}
		for i, y := range graph.Pick(graph.Eval[float64](s.graph, x), values) {
			s.least[i], s.most[i] = min(s.least[i], y), max(s.most[i], y)
		}
	}
	return s
}

// excess bounds the outputs, and returns by how much the ranges are wider than the values seen.
func excess[T cpu.Float](t *testing.T, s sample, settings Tightener[T], nodes int) (sum float64) {
	t.Helper()
	p, _, err := plan.Compile[T](t.Context(), s.graph)
	if err != nil {
		t.Fatal(err)
	}
	settings.Space, settings.Bounds = crown.NewWorkspace(p), crown.NewBounds(p, s.lo, s.hi, nil)
	settings.Limits, settings.All = &bab.Limits{Memory: 1 << 20}, true
	settings.Sweep(t.Context(), settings.Optimized(), nil)
	if nodes > 0 {
		settings.Sweep(t.Context(), settings.Branching(nodes, nil), nil)
	}
	for i, row := range p.Full[p.Top()].Rows {
		lo, hi := float64(settings.Bounds.Lo[row]), float64(settings.Bounds.Hi[row])
		if !(lo <= s.least[i] && s.most[i] <= hi) {
			t.Fatalf("output %d is bounded by [%v, %v], but reaches %v and %v", i, lo, hi, s.least[i], s.most[i])
		}
		sum += hi - s.most[i] + s.least[i] - lo
	}
	return sum
}

func testCuts[T cpu.Float](t *testing.T) {
	for _, c := range []struct {
		name              string
		radius            float64
		widths            []int
		anchored, coupled float64 // the most excess that each may leave of the one before
	}{
		{"one layer", 0.5, []int{8, 10, 8}, 0.3, 1},
		{"a small box", 0.15, []int{8, 12, 12, 12, 8}, 0.5, 1},
		{"behind a narrow layer", 2, []int{6, 3, 16, 16, 8}, 1.05, 0.8},
	} {
		var plain, anchored, coupled float64
		for seed := range uint64(6) {
			s := newSample(seed, c.radius, c.widths...)
			plain += excess(t, s, Tightener[T]{}, 0)
			anchored += excess(t, s, Tightener[T]{Anchored: true}, 0)
			coupled += excess(t, s, Tightener[T]{Coupled: true}, 0)
			excess(t, s, Tightener[T]{Anchored: true}, 8)
		}
		t.Logf("%s: excess %.3f without cuts, %.3f anchored, %.3f coupled", c.name, plain, anchored, coupled)
		if anchored > c.anchored*plain || coupled > c.coupled*anchored {
			t.Errorf("%s: the cuts gain too little", c.name)
		}
	}
}

func TestCutsHoldAndGain(t *testing.T) {
	t.Run("float32", testCuts[float32])
	t.Run("float64", testCuts[float64])
}
