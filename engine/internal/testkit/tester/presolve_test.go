package tester

import (
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

// These instances need what the main generator does not draw: linear equalities of inputs, and derivatives. Each has a
// planted point that just meets its case, so it must not be refuted. Far beyond that point it must be.

const plantedSeeds = 200

// eighths draws exact numbers from -1 to 1, none of which is 0.
func eighths(r *rand.Rand, n int) (numbers []float64) {
	for range n {
		numbers = append(numbers, float64((1+r.IntN(8))*(1-2*r.IntN(2)))/8)
	}
	return numbers
}

// holdsAtPlanted verifies that a variable reaches a value under some constraints, and that it stays below a ceiling.
func holdsAtPlanted(t *testing.T, seed uint64, p engine.Problem, constraints engine.Case, v engine.Var, value, ceiling float64) {
	t.Helper()
	p.Accept = refuseAll
	for _, level := range []float64{value, ceiling} {
		reaches := engine.Constraint{Linear: engine.Linear{Terms: []engine.Term{{Coef: -1, Var: v}}, Const: level}}
		p.Regions[0].Cases = []engine.Case{append(slices.Clone(constraints), reaches)}
		ctx, cancel := allow(tuning.Default(), work.Millisecond)
		result, err := engine.Verify(ctx, p, engine.Options{Threads: 1, NoAttack: true})
		cancel()
		if err != nil || (result.Verdict == engine.Unsat) != (level == ceiling) {
			t.Errorf("seed %d: the variable reaches %v, but for %v the verdict is %v, %v", seed, value, level, result.Verdict, err)
		}
	}
}

func TestInputsTiedByEqualities(t *testing.T) {
	for seed := range uint64(plantedSeeds) {
		r := rand.New(rand.NewPCG(seed, 0))
		free, all := 2, 3+r.IntN(4)
		x, reach := eighths(r, free), []float64{1, 1}
		var equalities engine.Case
		for i := free; i < all; i++ { // each further input is a combination of two earlier ones
			a, w, scale := r.IntN(i-1), eighths(r, 3), float64(1+r.IntN(3))
			x = append(x, w[0]*x[a]+w[1]*x[i-1]+w[2])
			reach = append(reach, max(x[i], -x[i])+float64(r.IntN(3)))
			for _, s := range []float64{scale, -scale} {
				terms := []engine.Term{{Coef: s * w[0], Var: engine.Input(a)}, {Coef: s * w[1], Var: engine.Input(i - 1)}, {Coef: -s, Var: engine.Input(i)}}
				equalities = append(equalities, engine.Constraint{Linear: engine.Linear{Terms: terms, Const: s * w[2]}})
			}
		}
		g, region := &graph.Graph{Inputs: all}, engine.Region{Upper: reach}
		for _, end := range reach {
			region.Lower = append(region.Lower, -end)
		}
		hidden := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Dense(eighths(r, 4*all), graph.Span(0, all), eighths(r, 4)))})
		g.Outputs = g.Add(graph.Dense(eighths(r, 4), hidden, []float64{0}))
		p := engine.Problem{Networks: networksOf(g), Regions: []engine.Region{region}}
		holdsAtPlanted(t, seed, p, equalities, engine.Output(0), graph.Eval[float64](g, x)[g.Outputs[0]], 1000)
	}
}

func TestDerivativesOfSmoothFunctions(t *testing.T) {
	kinds := []relax.Kind{
		relax.Sigmoid, relax.Tanh, relax.Exp, relax.Softplus, relax.Log, relax.Sqrt, relax.Reciprocal, relax.Sin, relax.Cos,
		relax.Erf, relax.Gelu, relax.GeluTanh, relax.HardSwish, relax.Asin, relax.Acos, relax.Atan, relax.Asinh, relax.Atanh,
	}
	const radius, step = 1.0 / 1024, 0x1p-20
	for seed := range uint64(plantedSeeds) {
		r, g := rand.New(rand.NewPCG(seed, 1)), &graph.Graph{Inputs: 1}
		arguments := g.Add(graph.Dense(eighths(r, 2), graph.Span(0, 1), []float64{0.375, 0.625})) // within every domain
		results := g.Add(&graph.Apply{F: relax.Func{Kind: kinds[r.IntN(len(kinds))]}, In: arguments})
		g.Outputs = g.Add(graph.Dense(eighths(r, 2), results, []float64{0}))
		x, output := eighths(r, 1)[0]/8, engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}}
		at := func(x float64) float64 { return graph.Eval[float64](g, []float64{x})[g.Outputs[0]] }
		slope := (at(x+step) - at(x-step)) / (2 * step)
		p := engine.Problem{
			Networks: networksOf(g),
			Regions:  []engine.Region{{Lower: []float64{x - radius}, Upper: []float64{x + radius}}},
			Derived:  []engine.Derivation{engine.DerivativeOf(output, 0)},
		}
		holdsAtPlanted(t, seed, p, nil, engine.Derived(0), slope-1e-7, slope+0.25)
	}
}

func networksOf(g *graph.Graph) []*network.Network {
	model := graph.NewModel(g, []graph.Port{{Shape: []int{g.Inputs}}}, []graph.Port{{Shape: []int{len(g.Outputs)}}})
	return []*network.Network{(*network.Network)(model)}
}
