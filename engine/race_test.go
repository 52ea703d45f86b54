package engine

import (
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// denseNetwork has one output, and inputs between -1 and 1.
func denseNetwork(inputs int, widths ...int) Problem {
	r, g := rand.New(rand.NewPCG(1, 2)), &graph.Graph{Inputs: inputs}
	last := graph.Span(0, inputs)
	for _, width := range widths {
		sums := g.Add(graph.Dense(randomWeights(r, width*len(last), len(last)), last, randomWeights(r, width, 4)))
		last = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: sums})
	}
	g.Outputs = g.Add(graph.Dense(randomWeights(r, len(last), len(last)), last, []float64{0}))
	return onBox(g, spec.Box{Lower: slices.Repeat([]float64{-1}, inputs), Upper: slices.Repeat([]float64{1}, inputs)})
}

func TestTheRaceCostsAFewTimesItsBestSearchAtMost(t *testing.T) {
	for _, c := range []struct {
		network       Problem
		winner, loser string
	}{
		{denseNetwork(4, 50, 50, 50, 50, 50), "inputs", "neurons"},
		{denseNetwork(30, 60), "neurons", "inputs"},
	} {
		centre, top := highest(t, c.network)
		verify := func(only string, limit work.Amount) Result {
			thresholds := tuning.Default()
			thresholds.Only = only
			ctx, cancel := work.Allow(tuning.With(t.Context(), thresholds), limit)
			defer cancel()
			result, err := Verify(ctx, reaching(c.network, top+(top-centre)/10), Options{Threads: 1})
			if err != nil {
				t.Fatal(err)
			}
			return result
		}
		alone := verify(c.winner, work.Second)
		if alone.Verdict != Unsat || verify(c.loser, work.Amount(6*alone.Work)).Verdict != Timeout {
			t.Fatalf("the search on %s says %v, and is not much the faster", c.winner, alone.Verdict)
		}
		if both := verify("", work.Amount(4*alone.Work)); both.Verdict != Unsat {
			t.Errorf("the race has not ended after four times the work of the search on %s", c.winner)
		}
	}
}
