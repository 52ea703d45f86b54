package reduce

import (
	"context"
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
	"deepmip/engine/internal/tighten"
)

// residual is a random network with two outputs. Each layer reads the two before it, but the first reads
// only a few inputs for each neuron, as a convolution does. Each output may be off by slop.
func residual(r *rand.Rand, inputs, width, depth int, slop float64) *graph.Graph {
	g := &graph.Graph{Inputs: inputs}
	dense := func(rows int, in []graph.Value) *graph.Affine {
		numbers := make([]float64, rows*len(in)+rows)
		for i := range numbers {
			numbers[i] = r.NormFloat64() / math.Sqrt(float64(len(in)))
		}
		return graph.Dense(numbers[rows:], in, numbers[:rows])
	}
	var older []graph.Value
	last := graph.Span(0, inputs)
	for k := range depth {
		layer := dense(width, slices.Concat(older, last))
		for i := range layer.Blocks[0].W.Data() {
			if row, col := i/len(layer.Blocks[0].Cols), i%len(layer.Blocks[0].Cols); k == 0 && row/4%3 != col%3 {
				layer.Blocks[0].W.Data()[i] = 0
			}
		}
		sums := g.Add(layer)
		older = last
		kind := [...]relax.Kind{relax.ReLU, relax.ReLU, relax.ReLU, relax.Tanh}[r.IntN(4)]
		last = g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: sums})
	}
	top := dense(2, slices.Concat(older, last))
	top.BiasErr = []float64{slop, slop}
	g.Outputs = g.Add(top)
	return g
}

// subject is a random network within a box, of which the second output is always wanted.
type subject[T cpu.Float] struct {
	Source[T]
	graph        *graph.Graph
	radius, slop float64
}

func newSubject[T cpu.Float](t *testing.T, r *rand.Rand) subject[T] {
	t.Helper()
	inputs, slop := 4+r.IntN(40), float64(r.IntN(2))/50
	s := subject[T]{graph: residual(r, inputs, 6+r.IntN(90), 1+r.IntN(4), slop), radius: r.Float64() / float64(inputs), slop: slop}
	p, rows, err := plan.Compile[T](t.Context(), s.graph)
	if err != nil {
		t.Fatal(err)
	}
	bounds := crown.NewBounds(p, slices.Repeat([]float64{-s.radius}, inputs), slices.Repeat([]float64{s.radius}, inputs), nil)
	outputs := []int32{rows[s.graph.Outputs[0]], rows[s.graph.Outputs[1]]}
	s.Source = Source[T]{Space: crown.NewWorkspace(p), Bounds: bounds, Inputs: inputs, Outputs: outputs[r.IntN(2):]}
	tightener := &tighten.Tightener[T]{Space: s.Space, Bounds: bounds, Limits: &bab.Limits{}}
	tightener.Sweep(t.Context(), tightener.DeepPoly(), nil)
	return s
}

func TestAReducedNetworkComputesTheSameOutputs(t *testing.T) {
	t.Run("float32", func(t *testing.T) { sameOutputs[float32](t, 1e-3) })
	t.Run("float64", func(t *testing.T) { sameOutputs[float64](t, 1e-10) })
}

func sameOutputs[T cpu.Float](t *testing.T, rounding float64) {
	t.Helper()
	var before, after int
	for seed := range uint64(40) {
		r := rand.New(rand.NewPCG(seed, 7))
		s := newSubject[T](t, r)
		reduced := s.Reduce(t.Context())
		before, after = before+s.graph.Len(), after+reduced.Len()
		allowed := reduced.Layers[len(reduced.Layers)-1].(*graph.Affine).BiasErr[1]
		if allowed < s.slop || allowed > s.slop+rounding {
			t.Fatalf("seed %d: an error of %g became %g", seed, s.slop, allowed)
		}
		for range 20 {
			x := make([]float64, s.Inputs)
			for i := range x {
				x[i] = min(max(r.NormFloat64(), -1), 1) * s.radius
			}
			want, got := graph.Eval[float64](s.graph, x)[s.graph.Outputs[1]], graph.Eval[float64](reduced, x)[reduced.Outputs[1]]
			if !(math.Abs(want-got) <= allowed) {
				t.Fatalf("seed %d: got %g for %g, with an error of %g", seed, got, want, allowed)
			}
		}
	}
	if after > before*2/3 {
		t.Errorf("%d values became %d", before, after)
	}
}

func TestReduceStopsWithTheContext(t *testing.T) {
	s := newSubject[float32](t, rand.New(rand.NewPCG(1, 7)))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if s.Reduce(ctx) != nil {
		t.Error("got a network whose weights were never written")
	}
}
