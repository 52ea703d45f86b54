package tester

import (
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// An explanation must hold at every corner of its free features, and each witness must move only its own feature besides.
func TestExplanationsHoldAtEveryCorner(t *testing.T) {
	const inputs, hidden, seeds = 8, 6, 60
	needed := 0
	for seed := range uint64(seeds) {
		r, g := rand.New(rand.NewPCG(seed, 2)), &graph.Graph{Inputs: inputs}
		arguments := g.Add(graph.Dense(eighths(r, hidden*inputs), graph.Span(0, inputs), eighths(r, hidden)))
		g.Outputs = g.Add(graph.Dense(eighths(r, hidden), g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: arguments}), []float64{0}))
		output := func(x []float64) float64 { return graph.Eval[float64](g, x)[g.Outputs[0]] }
		sample := eighths(r, inputs)
		level := output(sample) + 0.1 + r.Float64()
		region := engine.Region{
			Lower: slices.Repeat([]float64{-1}, inputs), Upper: slices.Repeat([]float64{1}, inputs),
			Cases: []engine.Case{{{Linear: engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: level}}}},
		}
		p := engine.Problem{Networks: networksOf(g), Regions: []engine.Region{region}}
		e, err := engine.Explain(t.Context(), p, sample, nil, engine.Options{Threads: 1})
		if err != nil || e.Verdict != engine.Unsat || len(e.Free)+len(e.Needed) != inputs {
			t.Fatalf("seed %d: got %+v, %v", seed, e, err)
		}
		for corner := range 1 << len(e.Free) {
			x := slices.Clone(sample)
			for bit, i := range e.Free {
				x[i] = float64(corner>>bit&1*2 - 1)
			}
			if output(x) >= level {
				t.Errorf("seed %d: the features %v are not free, as %v shows", seed, e.Free, x)
			}
		}
		for _, n := range e.Needed {
			needed++
			for i, x := range n.Inputs {
				if x != sample[i] && i != n.Feature && !slices.Contains(e.Free, i) || output(n.Inputs) < level {
					t.Errorf("seed %d: %v is no witness for the feature %d", seed, n.Inputs, n.Feature)
				}
			}
		}
	}
	if needed < seeds/2 {
		t.Errorf("only %d features were needed", needed)
	}
}
