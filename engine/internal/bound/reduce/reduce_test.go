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
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

var steps = crown.Schedule{Steps: 20, Rate: 0.4, Decay: 0.88}

// residual is a random network with two outputs. Each layer reads the two before it, and each output
// may be off by slop.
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
	for range depth {
		sums := g.Add(dense(width, slices.Concat(older, last)))
		older = last
		last = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: sums})
	}
	top := dense(2, slices.Concat(older, last))
	top.BiasErr = []float64{slop, slop}
	g.Outputs = g.Add(top)
	return g
}

// subject is a goal on a random network, shifted so that a known input reaches exactly 0.
type subject[T cpu.Float] struct {
	space *crown.Workspace[T]
	lines *Relaxation[T]
}

func newSubject[T cpu.Float](t *testing.T, seed uint64) subject[T] {
	t.Helper()
	r := rand.New(rand.NewPCG(seed, 7))
	inputs := 4 + r.IntN(40)
	slop := float64(r.IntN(2)) / 50
	g := residual(r, inputs, 6+r.IntN(10), 1+r.IntN(4), slop)
	p, rows, err := plan.Compile[T](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	radius := 1.5 / math.Sqrt(float64(inputs))
	box := spec.Box{Lower: slices.Repeat([]float64{-radius}, inputs), Upper: slices.Repeat([]float64{radius}, inputs)}
	target := spec.Goal{{Row: rows[g.Outputs[0]], Sign: 1}, {Row: rows[g.Outputs[1]], Sign: -1}}[:1+r.IntN(2)]

	reached := math.Inf(-1)
	note := func(_ *spec.Case, x []float64) bool {
		y := graph.Pick(graph.Eval[float64](g, x), g.Outputs)
		reached = max(reached, slices.Min([]float64{y[0], -y[1]}[:len(target)]))
		return false
	}
	a := attack.New(p, note)
	for _, end := range a.Ends(t.Context(), []*spec.Case{{Goal: target, Box: box}}, attack.Schedule{Steps: 60, First: 0.25, Last: 1e-3}) {
		note(nil, end.X)
	}
	for i := range target {
		target[i].Offset = -reached - slop + 1e-12
	}

	space := crown.NewWorkspace(p)
	bounds := crown.NewBounds(p, box.Lower, box.Upper, nil)
	tightener := &tighten.Tightener[T]{Space: space, Bounds: bounds, Limits: &bab.Limits{}}
	tightener.Sweep(t.Context(), tightener.DeepPoly(), nil)
	s := subject[T]{space: space}
	keep := func(_ *spec.Case, r crown.Relaxation[T]) { s.lines = NewRelaxation(bounds, r) }
	bounder := &crown.NodeBounder[T]{Space: space, Bounds: bounds, Top: p.Top(), OnRoot: keep}
	root := &bab.Neurons{Bounder: bounder, Limits: &bab.Limits{}, Root: steps}
	root.BoundRoots(t.Context(), bab.NewTrees([]spec.Goal{target}), false)
	return s
}

// bounds returns a reduced network's root bound, and that after a search.
func (s subject[T]) bounds(t *testing.T, kept int) (root, searched float64) {
	t.Helper()
	reduced := s.lines.Reduce(t.Context(), s.space, kept)
	if reduced == nil {
		t.Fatalf("no network with %d kept ReLUs", kept)
	}
	n := &bab.Neurons{
		Bounder: &crown.NodeBounder[T]{Space: reduced.Space, Bounds: reduced.Bounds, Top: reduced.Space.Plan.Top()},
		Limits:  &bab.Limits{Memory: 1 << 24}, Root: steps, Child: crown.Schedule{Steps: 6, Rate: 0.25, Decay: 0.9},
	}
	trees := []*bab.Tree{{Goal: reduced.Case.Goal, Case: reduced.Case}}
	n.BoundRoots(t.Context(), trees, true)
	root = trees[0].Upper()
	trees[0].Limit(600)
	n.Branch(t.Context(), trees, work.Never)
	return root, trees[0].Upper()
}

func TestCutsEncloseTheNetwork(t *testing.T) {
	t.Run("float32", enclose[float32])
	t.Run("float64", enclose[float64])
}

func enclose[T cpu.Float](t *testing.T) {
	seeds := uint64(40)
	if testing.Short() {
		seeds = 6
	}
	var whole, roots, searches float64
	for seed := range seeds {
		s := newSubject[T](t, seed)
		if s.lines == nil {
			t.Fatalf("seed %d: the whole network's bound is below a point", seed)
		}
		for _, kept := range []int{0, 3, s.lines.Len() / 2, s.lines.Len()} {
			root, searched := s.bounds(t, kept)
			if !(searched >= 0) {
				t.Fatalf("seed %d, %d kept: a point reaches 0, but the bound is %g", seed, kept, searched)
			}
			if kept == s.lines.Len()/2 {
				whole += s.lines.Upper()
				roots += root
				searches += searched
			}
		}
	}
	if roots > 1.1*whole || searches > whole/2 {
		t.Errorf("the bounds add up to %g on the whole, %g on reduced networks, and %g after a search", whole, roots, searches)
	}
}

func TestCutStopsWithTheContext(t *testing.T) {
	s := newSubject[float32](t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if s.lines.Reduce(ctx, s.space, 4) != nil {
		t.Error("got a network whose forms were never written")
	}
}
