package forward

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/work"
)

func prepared(t *testing.T, g *graph.Graph) *Net {
	t.Helper()
	n, err := New(t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func enclosed(t *testing.T, g *graph.Graph, box spec.Box, generators bool, tolerance float64) *Zonotope {
	t.Helper()
	ctx := work.Start(t.Context(), 3)
	z := prepared(t, g).NewZonotope(ctx)
	if !z.Enclose(ctx, box, Limits{Generators: generators, Memory: 1 << 30, Tolerance: tolerance, Persist: true}) {
		t.Fatal("the pass gave up")
	}
	return z
}

// covers checks that every value of a point is within its range.
func covers(t *testing.T, z *Zonotope, values []float64) {
	t.Helper()
	for v, value := range values {
		if lo, hi := z.Range(graph.Value(v)); !(lo-1e-12 <= value && value <= hi+1e-12) {
			t.Fatalf("value %d is %v, which is not between %v and %v", v, value, lo, hi)
		}
	}
}

func TestPoolsBecomeMaxima(t *testing.T) {
	count := func(g *graph.Graph) int {
		return len(slices.DeleteFunc(prepared(t, g).steps, func(s *step) bool { return s.second == nil }))
	}
	g := pooled()
	if got := count(g); got != 2 {
		t.Errorf("got %d steps of maxima, want 2", got)
	}
	g.Layers[2].(*graph.Affine).WeightErr = 1e-9
	if got := count(g); got != 1 {
		t.Errorf("with an inexact difference, got %d steps of maxima, want 1", got)
	}
}

func TestBoundsHoldAtPlantedPoints(t *testing.T) {
	type example struct {
		g       *graph.Graph
		varying int
		radius  float64
		loosest float64 // relative to what the attack reaches
	}
	examples := []example{
		{pooled(), 1, 0.001, 2}, {pooled(), 2, 0.5, 1e9}, {pooled(), 40, 0.01, 2}, {pooled(), 432, 1e-5, 1.1},
		{pooled(), 432, 0.1, 1e9}, {cropped(), 40, 0.01, 2}, {cropped(), 432, 1e-5, 1.1}, {curved(), 72, 0.05, 1e9},
	}
	for seed := range uint64(12) {
		examples = append(examples, example{tangled(seed), 50, []float64{1e-7, 0.05, 0.5}[seed%3], []float64{1.1, 1e9, 1e9}[seed%3]})
	}
	for i, c := range examples {
		box, p := seeded.Box(3, c.g.Inputs, c.varying, c.radius), eval.NewPoint[float64](eval.New(nil, c.g))
		forms, passes, intervals := enclosed(t, c.g, box, true, 1e-2), enclosed(t, c.g, box, false, 1e-6), enclosed(t, c.g, box, false, 0)
		passes.TightenOutputs(t.Context())
		for _, a := range atoms {
			x, opposite := corner(t, p, box, a), spec.Atom{Row: a.Row, Sign: -a.Sign, Offset: -a.Offset}
			top, bottom := valueOf(c.g, x, a), valueOf(c.g, corner(t, p, box, opposite), a)
			for way, z := range []*Zonotope{forms, passes, intervals} {
				covers(t, z, graph.Eval[float64](c.g, x))
				tight := z == forms || z == passes && c.varying == c.g.Inputs
				if upper := z.Upper(a); upper < top || tight && upper-bottom > c.loosest*(top-bottom)+1e-6*c.radius && top > bottom {
					t.Errorf("example %d, way %d: %v goes from %v to %v, but its bound is %v", i, way, a, bottom, top, upper)
				}
			}
		}
	}
}

// TestRelaxationsAreReached needs every term of the relaxation: |x| + 1 touches its chord at both ends.
func TestRelaxationsAreReached(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	relu := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: graph.Span(0, 1)})
	g.Outputs = g.Add(graph.Dense([]float64{2, -1}, []graph.Value{relu[0], 0}, []float64{1}))
	for _, box := range []spec.Box{{Lower: []float64{-1}, Upper: []float64{3}}, {Lower: []float64{-3}, Upper: []float64{1}}} {
		if got := enclosed(t, g, box, true, 0).Upper(atoms[0]); got < 4 || got > 4+1e-9 {
			t.Errorf("%v: the forms give %v, want 4", box, got)
		}
		z := enclosed(t, g, box, false, 0)
		z.TightenOutputs(t.Context())
		if got := z.Upper(atoms[0]); got < 4 || got > 6.01 {
			t.Errorf("%v: a backward pass gives %v, want 4 to 6", box, got)
		}
	}
}

// coversExactly checks every value at a point against arithmetic without rounding.
func coversExactly(t *testing.T, z *Zonotope, x []float64) {
	t.Helper()
	for v, value := range exactly(z.net.graph, x) {
		if off, _ := new(big.Float).Sub(value, big.NewFloat(z.mid[v])).Float64(); !(math.Abs(off) <= z.rad[v]+z.reach[v]) {
			t.Fatalf("value %d is off by %v, but its radius is %v", v, off, z.rad[v]+z.reach[v])
		}
	}
}

func TestRoundingIsCoveredAndPassesKeepItSmall(t *testing.T) {
	g := deep(36, 40) // whose radii would grow by 10²⁰
	box := seeded.Box(1, g.Inputs, 0, 0)
	passes, intervals := enclosed(t, g, box, true, 1e-6), enclosed(t, g, box, true, 0)
	passes.TightenOutputs(t.Context())
	coversExactly(t, passes, box.Lower)
	coversExactly(t, intervals, box.Lower)
	if v := g.Outputs[0]; !(passes.rad[v] < 1e-4 && intervals.rad[v] > 100) {
		t.Errorf("the passes leave a radius of %v, and intervals of %v", passes.rad[v], intervals.rad[v])
	}
}

func TestFirstSumsAreAllButExact(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	g := seeded.New(6, 16, 4).Conv(8, 1).Done()
	weights := g.Layers[0].(*graph.Affine).Blocks[0].W.Data()
	for i := range weights {
		weights[i] = math.Ldexp(random.NormFloat64(), -random.IntN(30))
	}
	box := seeded.Box(1, g.Inputs, 0, 0)
	z := enclosed(t, g, box, true, 1e-2)
	coversExactly(t, z, box.Lower)
	if relative := total(z.rad) / total(z.mid[g.Inputs:]); relative > 1e-15 {
		t.Errorf("the radii are %v of the values", relative)
	}
}

// TestPassesCoverTheirOwnRounding has weights that cancel in float32, but not in the reals.
func TestPassesCoverTheirOwnRounding(t *testing.T) {
	const excess = 1e-9
	g := &graph.Graph{Inputs: 1}
	copies := g.Add(graph.Dense([]float64{1 + excess, 1}, graph.Span(0, 1), []float64{0, 0}))
	g.Outputs = g.Add(graph.Dense([]float64{1, -1}, copies, []float64{0}))
	z := enclosed(t, g, spec.Box{Lower: []float64{-1}, Upper: []float64{1}}, false, 0)
	z.TightenOutputs(t.Context())
	if got := z.Upper(atoms[0]); got < excess || got > 1e-3 {
		t.Errorf("got %v, want at least %v and little more", got, excess)
	}
}

func TestErrorsOfWeightsAndBiasesAreCovered(t *testing.T) {
	for _, build := range []func() *graph.Graph{pooled, func() *graph.Graph { return deep(12, 40) }, func() *graph.Graph { return deep(0, 40) }} {
		for _, ofWeights := range []bool{false, true} {
			g := build()
			if first := g.Layers[0].(*graph.Affine); ofWeights {
				first.WeightErr = 1e-8
			} else {
				first.BiasErr = slices.Repeat([]float64{1e-8}, first.Len())
			}
			box := seeded.Box(1, g.Inputs, 0, 0)
			z := enclosed(t, g, box, true, 1e-6)
			z.TightenOutputs(t.Context())
			for _, a := range atoms {
				covers(t, z, graph.Eval[float64](worst(t, g, box.Lower, a), box.Lower))
			}
		}
	}
}

func TestTheReducedNetworkComputesTheSame(t *testing.T) {
	for i, g := range []*graph.Graph{pooled(), tangled(1), tangled(2)} {
		box, random := seeded.Box(3, g.Inputs, 5, 0.5), rand.New(rand.NewPCG(1, 2))
		z := enclosed(t, g, box, true, 1e-6)
		reduced := z.Reduced(1 << 30)
		if len(z.generators) <= 5 || reduced.Len() >= g.Len() || z.Reduced(10) != nil {
			t.Fatalf("graph %d: %d generators leave %d of %d values", i, len(z.generators), reduced.Len(), g.Len())
		}
		for range 20 {
			x := box.RandomPoint(random, false)
			for _, a := range atoms {
				if got, want := valueOf(reduced, x, a), valueOf(g, x, a); math.Abs(got-want) > 1e-9 {
					t.Fatalf("graph %d: %v is %v, want %v", i, a, got, want)
				}
			}
		}
	}
}

func TestTheReducedNetworkKeepsTheResiduals(t *testing.T) {
	const err = 1e-3
	g := &graph.Graph{Inputs: 1}
	first := graph.Sum([]float64{1}, graph.Span(0, 1))
	first.BiasErr = []float64{err}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(first)})
	reduced := enclosed(t, g, spec.Box{Lower: []float64{-1}, Upper: []float64{1}}, true, 0).Reduced(100)
	if got := valueOf(worst(t, reduced, []float64{1}, atoms[0]), []float64{1}, atoms[0]); got < 1+err {
		t.Errorf("the reduced network reaches %v, and the graph %v", got, 1+err)
	}
}

func TestAPassKeepsToItsLimits(t *testing.T) {
	g := pooled()
	z := prepared(t, g).NewZonotope(t.Context())
	if z.Enclose(t.Context(), seeded.Box(3, g.Inputs, 100, 0.1), Limits{Generators: true, Memory: 10_000}) {
		t.Error("the forms took more than their memory")
	}
	if z.Enclose(t.Context(), seeded.Box(3, g.Inputs, g.Inputs, 0.5), Limits{Tolerance: 1e-2}) {
		t.Error("a wide box was enclosed within a narrow tolerance")
	}
}

func TestAHugeDenseLayerIsConvertedAsItIsRead(t *testing.T) {
	n := seeded.New(8, 2, 1).Dense(4200).Dense(2000)
	if n.Layers[1].(*graph.Affine).Size() <= mostKept {
		t.Fatal("the layer is too small")
	}
	g := n.Dense(3).Done()
	box := seeded.Box(1, 2, 2, 1)
	z, p := enclosed(t, g, box, false, 0), eval.NewPoint[float64](eval.New(nil, g))
	z.TightenOutputs(t.Context())
	ranges, v := z.Ranges(), g.Outputs[0]
	lo, hi := ranges(v)
	top := valueOf(g, corner(t, p, box, atoms[0]), atoms[0])
	if hi < top || hi-top > 0.1*(hi-lo) {
		t.Errorf("a linear function reaches %v, but its range is from %v to %v", top, lo, hi)
	}
}
