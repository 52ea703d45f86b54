package engine

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/network"
)

// wideNetwork has one output, and a box in which about a hundred of its 1,200 ReLUs are unstable.
func wideNetwork() Problem {
	const inputs, width, radius = 50, 400, 0.025
	r, g := rand.New(rand.NewPCG(1, 2)), &graph.Graph{Inputs: inputs}
	last := graph.Span(0, inputs)
	for range 3 {
		sums := g.Add(graph.Dense(randomWeights(r, width*len(last), len(last)), last, randomWeights(r, width, 1)))
		last = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: sums})
	}
	g.Outputs = g.Add(graph.Dense(randomWeights(r, width, width), last, []float64{0}))
	model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
	return Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []Region{{Lower: slices.Repeat([]float64{-radius}, inputs), Upper: slices.Repeat([]float64{radius}, inputs)}},
	}
}

func TestLargeNetworkIsReduced(t *testing.T) {
	p := wideNetwork()
	centre, top := highest(t, p)

	// search returns the verdict, and the nodes that were bounded by the last step on a reduced network.
	search := func(p Problem, mostNodes int64) (verdict Verdict, nodes int64) {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		result, err := Verify(ctx, p, Options{NoAttack: true, Threads: 1, Progress: func(at Progress) {
			if at.Stage == run.StageReduced {
				nodes = at.Nodes
			}
			if at.Nodes > mostNodes {
				cancel()
			}
		}})
		if err != nil {
			t.Fatal(err)
		}
		return result.Verdict, nodes
	}

	met := reaching(p, top-1e-9)
	met.Accept = func(_, _ []float64) bool { return false }
	if verdict, nodes := search(met, 3000); verdict == Unsat || nodes == 0 {
		t.Errorf("the output reaches %v: got %v, with %d nodes by the last reduced network", top, verdict, nodes)
	}
	if verdict, nodes := search(reaching(p, top+(top-centre)/4), 1e6); verdict != Unsat || nodes == 0 {
		t.Errorf("a little beyond %v: got %v, with %d nodes by the last reduced network", top, verdict, nodes)
	}
}
