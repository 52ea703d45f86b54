package mip

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// count returns a graph that adds up a step function of each of some lines a·x + b·y + c.
func count(kind relax.Kind, lines ...[3]float64) *graph.Graph {
	g := &graph.Graph{Inputs: 2}
	var weights, bias []float64
	for _, l := range lines {
		weights, bias = append(weights, l[0], l[1]), append(bias, l[2])
	}
	steps := g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: g.Add(graph.Dense(weights, graph.Span(0, 2), bias))})
	g.Outputs = g.Add(graph.Dense(slices.Repeat([]float64{1}, len(lines)), steps, []float64{0}))
	return g
}

// The search must find a point with the greatest count, and refute any more. The points that it finds show how far to go.
func TestCountsOfStepsAreDecided(t *testing.T) {
	for _, kind := range []relax.Kind{relax.Step, relax.Sign, relax.Floor, relax.Round, relax.Trunc} {
		for seed := range uint64(6) {
			r, lines := rand.New(rand.NewPCG(seed, 0)), make([][3]float64, 7)
			for i := range lines {
				lines[i] = [3]float64{r.NormFloat64(), r.NormFloat64(), r.NormFloat64() / 2}
			}
			g := count(kind, lines...)
			reached := math.Inf(-1)
			offer := func(x []float64) { reached = max(reached, graph.Eval[float64](g, x)[g.Outputs[0]]) }
			for target := largestOnGrid(g); ; target++ {
				outcome := search(t, g, spec.Goal{{Sign: 1, Offset: 0.5 - target}}, offer).Outcome
				if outcome == Refuted && target > largestOnGrid(g) {
					break
				}
				if outcome != Met || reached < target {
					t.Fatalf("%v, seed %d: the outcome for %v is %v, and the best point has %v", relax.Func{Kind: kind}, seed, target, outcome, reached)
				}
			}
		}
	}
}

// Neither of two opposite steps is on where their argument is 0.
func TestTheJumpItselfIsKept(t *testing.T) {
	g := count(relax.Step, [3]float64{1, -1, 0}, [3]float64{-1, 1, 0})
	if s := search(t, g, spec.Goal{{Sign: -1, Offset: 0.5}}, func([]float64) {}); s.Outcome == Refuted {
		t.Error("refuted that neither step is on, as is so where x = y")
	}
}
