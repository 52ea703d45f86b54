package device_test

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/tuning"
)

const radius = 0.125

// swept is what the rounds of tightening find out about a network, each after the one before.
type swept struct {
	rowOf                []int32
	plain, branched      *crown.Bounds[float32]
	weights, sensitivity []float64
	reduced              *graph.Graph
}

func sweep(ctx context.Context, t *testing.T, g *graph.Graph) (s swept) {
	t.Helper()
	thresholds := tuning.Default()
	thresholds.ScreenedSides, thresholds.FewSides = 0, 0
	ctx = tuning.With(ctx, thresholds)
	p, rowOf, err := plan.Compile[float32](ctx, g)
	if err != nil {
		t.Fatal(err)
	}
	bounds := crown.NewBounds(p, slices.Repeat([]float64{-radius}, g.Inputs), slices.Repeat([]float64{radius}, g.Inputs), nil)
	tightener := &tighten.Tightener[float32]{Space: crown.NewWorkspace(p), Bounds: bounds, Limits: &bab.Limits{}}
	tightener.Sweep(ctx, tightener.DeepPoly(), &tighten.Budget{Work: math.MaxInt32, Plain: true})
	s.rowOf, s.plain = rowOf, bounds.Clone()
	goals := []spec.Goal{{{Row: rowOf[g.Outputs[0]], Sign: 1, Offset: 5}}}
	s.weights, s.sensitivity = tightener.Weights(ctx, goals), tightener.Sensitivity(ctx, goals)
	s.reduced = reduce.Source[float32]{Space: tightener.Space, Bounds: bounds, Inputs: g.Inputs, Outputs: p.Full[p.Top()].Rows}.Reduce(ctx)
	tightener.Anchored = true
	tightener.Sweep(ctx, tightener.Branching(4, s.sensitivity), nil)
	s.branched = bounds
	return s
}

// difference is the sum of the differences of two lists, as a share of the second's magnitude.
func difference[T float32 | float64](got, want []T) float64 {
	var sum, size float64
	for i, w := range want {
		if !math.IsInf(float64(w), 0) {
			sum, size = sum+math.Abs(float64(got[i]-w)), size+math.Abs(float64(w))
		}
	}
	return sum / size
}

// The convolutions are so long that a batch of their neurons has only a part of the network.
func TestSweepsAreThoseOfTheCores(t *testing.T) {
	d, r := device.OpenForTest(t), rand.New(rand.NewPCG(3, 30))
	g := device.SampleNetwork(r, 50, 1, 5, 9)
	want, before := sweep(t.Context(), t, g), d.Batches.Load()
	var got swept
	if err := device.Require(t.Context(), device.Best, func(ctx context.Context) { got = sweep(ctx, t, g) }); err != nil || d.Batches.Load() == before {
		t.Fatalf("the device had %d batches, and the fault %v", d.Batches.Load()-before, err)
	}
	for what, off := range map[string]float64{
		"DeepPoly's ranges":       100 * (difference(got.plain.Lo, want.plain.Lo) + difference(got.plain.Hi, want.plain.Hi)),
		"weights":                 10 * difference(got.weights, want.weights),
		"sensitivities":           difference(got.sensitivity, want.sensitivity),
		"ranges after the search": 5 * (difference(got.branched.Lo, want.branched.Lo) + difference(got.branched.Hi, want.branched.Hi)),
	} {
		if !(off < 0.05) {
			t.Errorf("the %s are off by %g times what they may be", what, off/0.05)
		}
	}
	x := make([]float64, g.Inputs)
	for range 50 {
		for i := range x {
			x[i] = radius * float64(2*r.IntN(2)-1)
		}
		got.checkAt(t, g, x)
	}
}

// checkAt requires the neurons to be within their ranges at a point, and the reduced network to have the same outputs.
func (s swept) checkAt(t *testing.T, g *graph.Graph, x []float64) {
	t.Helper()
	values, seen := graph.Eval[float64](g, x), map[int32]bool{}
	for v, row := range s.rowOf { // an argument comes before its result
		if lo, hi := s.branched.Lo[row], s.branched.Hi[row]; !seen[row] && (values[v] < float64(lo) || values[v] > float64(hi)) {
			t.Fatalf("row %d is %g, and its range is from %g to %g", row, values[v], lo, hi)
		}
		seen[row] = true
	}
	reduced, errors := graph.Eval[float64](s.reduced, x), s.reduced.Layers[len(s.reduced.Layers)-1].(*graph.Affine).BiasErr
	for i, v := range s.reduced.Outputs {
		if got, want := reduced[v], values[g.Outputs[i]]; !(math.Abs(got-want) < 1e-5 && errors[i] > 1e-7) {
			t.Fatalf("output %d is %g, and %g ± %g in the reduced network", i, want, got, errors[i])
		}
	}
}
