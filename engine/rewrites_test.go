package engine

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// In each of these graphs the output is 0, or next to it, and separate relaxations see nothing of that.

func rectified(g *graph.Graph, in []graph.Value) []graph.Value {
	return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
}

// splitNeurons is Σ relu(3z)/3 - relu(z), over some sums z of the inputs.
func splitNeurons(g *graph.Graph) []graph.Value {
	const n = 40
	weights := randomWeights(rand.New(rand.NewPCG(1, 2)), n*g.Inputs, g.Inputs)
	for _, w := range weights[:n*g.Inputs] {
		weights = append(weights, 3*w)
	}
	results := rectified(g, g.Add(graph.Dense(weights, graph.Span(0, g.Inputs), make([]float64, 2*n))))
	joined := slices.Concat(slices.Repeat([]float64{-1}, n), slices.Repeat([]float64{1.0 / 3}, n))
	return g.Add(graph.Dense(joined, results, []float64{0}))
}

// narrowDents sums, for each input x, -relu(x+h) + 2·relu(x) - relu(x-h) and another such dent.
func narrowDents(g *graph.Graph) []graph.Value {
	const h = 0x1p-10
	hinges := &graph.Affine{}
	var weights []float64
	for x := range graph.Value(g.Inputs) {
		for i, shift := range []float64{h, 0, -h, 0.5 + h, 0.5, 0.5 - h} {
			hinges.Entries = append(hinges.Entries, graph.Entry{Row: int32(hinges.Len()), Col: x, W: 1})
			hinges.Bias = append(hinges.Bias, shift)
			weights = append(weights, []float64{-1, 2, -1}[i%3])
		}
	}
	return g.Add(graph.Dense(weights, rectified(g, g.Add(hinges)), []float64{0}))
}

// smallStep is Σ (x + h·x)·(x + h·x) - x·x.
func smallStep(g *graph.Graph) []graph.Value {
	x := graph.Span(0, g.Inputs)
	next := g.Add(graph.Sum([]float64{1 + 0x1p-14}, x))
	products := g.Add(&graph.Product{A: slices.Concat(next, x), B: slices.Concat(next, x)})
	signs := slices.Concat(slices.Repeat([]float64{1}, len(x)), slices.Repeat([]float64{-1}, len(x)))
	return g.Add(graph.Dense(signs, products, []float64{0}))
}

func TestAutoSeesThroughDisguises(t *testing.T) {
	const inputs, fewNodes = 20, 10
	box := spec.Box{Lower: slices.Repeat([]float64{-1}, inputs), Upper: slices.Repeat([]float64{1}, inputs)}
	for name, build := range map[string]func(*graph.Graph) []graph.Value{
		"multiples": splitNeurons, "a table": narrowDents, "products": smallStep,
	} {
		t.Run(name, func(t *testing.T) {
			g := &graph.Graph{Inputs: inputs}
			g.Outputs = build(g)
			p := reaching(onBox(g, box), 0.1)
			plain, err := Verify(t.Context(), p, Options{Method: AlphaCROWN})
			if err != nil || plain.Verdict != Unknown {
				t.Errorf("without the rewrites: got %v, %v", plain.Verdict, err)
			}
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			result, err := Verify(ctx, p, Options{Progress: func(at Progress) {
				if at.Nodes > fewNodes {
					cancel()
				}
			}})
			if err != nil || result.Verdict != Unsat {
				t.Errorf("got %v after %d nodes, %v", result.Verdict, result.Nodes, err)
			}
		})
	}
}
