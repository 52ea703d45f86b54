package engine

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/network"
)

// tailNetwork magnifies the far tail of a sigmoid, and with it a runtime's absolute error there.
func tailNetwork(shift float64) Problem {
	const inputs, width = 30, 40
	r, g := rand.New(rand.NewPCG(3, 4)), &graph.Graph{Inputs: inputs}
	relu := func(in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
	}
	first := g.Add(graph.Dense(randomWeights(r, width*inputs, inputs), graph.Span(0, inputs), slices.Repeat([]float64{-shift}, width)))
	tail := g.Add(&graph.Apply{F: relax.Func{Kind: relax.Sigmoid}, In: first})
	magnified := graph.Sum([]float64{math.Round(math.Exp(shift))}, tail)
	magnified.Bias = slices.Repeat([]float64{-1}, width)
	hidden := g.Add(magnified)
	for range 2 {
		hidden = relu(g.Add(graph.Dense(randomWeights(r, width*width, width), hidden, randomWeights(r, width, 100))))
	}
	g.Outputs = g.Add(graph.Dense(randomWeights(r, width, width), hidden, []float64{0}))
	for i := range g.Layers {
		g.SetRounding(i, graph.Rounding{Format: graph.Single})
	}
	model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
	return Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []Region{{Lower: slices.Repeat([]float64{-0.05}, inputs), Upper: slices.Repeat([]float64{0.05}, inputs)}},
	}
}

func TestDefaultGivesUpACostlyMachineProof(t *testing.T) {
	for shift, want := range map[float64]Arithmetic{3: Machine, 9: Statistical} {
		p := tailNetwork(shift)
		centre, top := highest(t, p)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		result, err := Verify(ctx, reaching(p, 2*top-centre), Options{Threads: 1})
		cancel()
		if err != nil || result.Verdict != Unsat || result.Arithmetic != want {
			t.Errorf("shift %v: got %v in %q arithmetic, %v; want unsat in %q", shift, result.Verdict, result.Arithmetic, err, want)
		}
		if result.Work > 3e8 {
			t.Errorf("shift %v: the proof took %d of work", shift, result.Work)
		}
	}
}

// Only float64 can tell that the step is never taken.
func TestSearchGivesWayToMorePrecision(t *testing.T) {
	const inputs, width = 8, 40
	r, g := rand.New(rand.NewPCG(5, 6)), &graph.Graph{Inputs: inputs}
	first := g.Add(graph.Dense(randomWeights(r, width*inputs, inputs), graph.Span(0, inputs), make([]float64, width)))
	hidden := g.Add(&graph.Apply{F: relax.Func{Kind: relax.Tanh}, In: first})
	nearlyOne := g.Add(graph.Dense(slices.Repeat([]float64{1e-12}, width), hidden, []float64{1 - 1e-9}))
	step := g.Add(&graph.Apply{F: relax.Func{Kind: relax.Floor}, In: nearlyOne})
	smooth := g.Add(graph.Dense(randomWeights(r, width, width), hidden, []float64{0}))
	g.Outputs = g.Add(graph.Sum([]float64{1, 100}, smooth, step))
	model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
	p := Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []Region{{Lower: slices.Repeat([]float64{-1}, inputs), Upper: slices.Repeat([]float64{1}, inputs)}},
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	result, err := Verify(ctx, reaching(p, 99), Options{Threads: 1, Arithmetic: Real})
	if err != nil || result.Verdict != Unsat || result.Work > 3e8 {
		t.Errorf("got %v after %d of work, %v; want unsat soon", result.Verdict, result.Work, err)
	}
}

// An output that overflows is infinite in a runtime, and so is not equal to itself in a difference.
func TestOverflowDoesNotCancelInAWitness(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(graph.Dense([]float64{0x1p100}, graph.Span(0, 1), []float64{0}))
	g.SetRounding(0, graph.Rounding{Format: graph.Single})
	p := onBox(g, spec.Box{Lower: []float64{0x1p40}, Upper: []float64{0x1p41}})
	p.Regions[0].Cases = []Case{{{Linear: Linear{Terms: []Term{{1, Output(0)}, {-1, Output(0)}}}}}}
	if result, err := Verify(t.Context(), p, Options{Threads: 1}); err != nil || result.Verdict != Unknown {
		t.Errorf("got %v, %v", result.Verdict, err)
	}
}
