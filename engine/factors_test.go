package engine

import (
	"context"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// hump is relu(a·(1 - a)) for the mean a of too many inputs to halve. Its peak is 1/4, where planes give 1/2.
func hump() Problem {
	const inputs = 64
	g := &graph.Graph{Inputs: inputs}
	weights := slices.Concat(slices.Repeat([]float64{1.0 / inputs}, inputs), slices.Repeat([]float64{-1.0 / inputs}, inputs))
	factors := g.Add(graph.Dense(weights, graph.Span(0, inputs), []float64{0, 1}))
	product := g.Add(&graph.Product{A: factors[:1], B: factors[1:]})
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: product})
	return onBox(g, spec.Box{Lower: make([]float64, inputs), Upper: slices.Repeat([]float64{1}, inputs)})
}

func TestSplittingFactorsClosesInOnAProduct(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	result, err := Verify(ctx, reaching(hump(), 0.26), Options{Threads: 1})
	if err != nil || result.Verdict != Unsat || result.Nodes == 0 || result.Nodes > 1000 {
		t.Errorf("got %v after %d nodes, %v; want unsat after a few splits", result.Verdict, result.Nodes, err)
	}
}

func TestSplittingFactorsLosesNoInput(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	p := reaching(hump(), 0.2499)
	p.Accept = func(_, _ []float64) bool { return false }
	if result, err := Verify(ctx, p, Options{Threads: 1, NoAttack: true}); err != nil || result.Verdict == Unsat {
		t.Errorf("got %v, %v, although the output reaches 1/4", result.Verdict, err)
	}
}
