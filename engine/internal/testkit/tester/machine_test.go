package tester

import (
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/network"
)

// machineTrial is a float32 network with a threshold at, or a little beyond, the least value that any
// of several runtimes gives at some points of a box.
type machineTrial struct {
	trial
	graph *graph.Graph
	sum   engine.Linear
}

func drawMachineTrial(t *tape) *machineTrial {
	s := &style{tape: t, digits: t.below(2), width: oneOf(t, 2, 3, 5, 12, 40), wild: t.oneIn(3), curved: t.oneIn(3)}
	r := &machineTrial{trial: trial{instance: &instance{style: s, family: planted}}}
	r.options = engine.Options{
		Arithmetic: oneOf(t, engine.Machine, engine.Machine, engine.Either, engine.Real),
		Method:     oneOf(t, engine.Auto, engine.Auto, engine.Auto, engine.AlphaCROWN),
		NoAttack:   !t.oneIn(3),
	}
	r.refuse = t.oneIn(2)
	r.inputs = oneOf(t, 1, 2, 3, 9, 50)
	r.graph = s.network(r.inputs, nil)
	storeInFloat32(r.graph)
	port := func(n int) []graph.Port { return []graph.Port{{Shape: []int{n}}} }
	r.Networks = []*network.Network{(*network.Network)(graph.NewModel(r.graph, port(r.inputs), port(len(r.graph.Outputs))))}
	for i := range r.graph.Outputs {
		r.vars = append(r.vars, engine.Output(i))
	}
	r.sum = r.expression()

	lower, upper := r.box(r.inputs)
	if t.oneIn(3) { // there is nothing but rounding to get wrong
		upper = slices.Clone(lower)
	}
	least := math.Inf(1)
	for range 4 {
		x := r.typedPoint(lower, upper)
		for _, runtime := range runtimes() {
			if value := r.value(runtime.run(r.graph, x)); value < least && finite(value) {
				least = value
			}
		}
	}
	r.circuit = &circuit{}
	r.met = finite(least) && !t.oneIn(3)
	if !r.met {
		least -= (1e-3 + math.Abs(least)) * oneOf(t, 1e-4, 1e-2, 1)
	}
	constraint := r.atMost(r.sum, least)
	constraint.Strict = false
	r.met = r.met && constraint.Const == -least && lower[0] <= upper[0]
	r.Regions = []engine.Region{{Lower: lower, Upper: upper, Cases: []engine.Case{{constraint}}}}
	r.options.Threads, r.depth, r.tuning = drawThreads(t), drawDepth(t), drawTuning(t)
	return r
}

// storeInFloat32 rounds a graph's numbers, and records that it is run in float32.
func storeInFloat32(g *graph.Graph) {
	round := func(list []float64) {
		for i, x := range list {
			list[i] = float64(float32(x))
		}
	}
	for i, layer := range g.Layers {
		g.SetRounding(i, graph.Rounding{Format: graph.Single})
		a, ok := layer.(*graph.Affine)
		if !ok {
			continue
		}
		round(a.Bias)
		for _, b := range a.Blocks {
			round(b.W.Data)
		}
		for k, e := range a.Entries {
			a.Entries[k].W = float64(float32(e.W))
		}
	}
}

// typedPoint is a point in float32. It leaves the box only where a range holds no such number.
func (r *machineTrial) typedPoint(lower, upper []float64) []float64 {
	x := r.point(lower, upper)
	for i, v := range x {
		nearest := float32(v)
		x[i] = float64(nearest)
		for _, y := range []float32{math.Nextafter32(nearest, math.MaxFloat32), math.Nextafter32(nearest, -math.MaxFloat32), nearest} {
			if lower[i] <= float64(y) && float64(y) <= upper[i] {
				x[i] = float64(y)
			}
		}
	}
	return x
}

// value is the least float64 that is no less than the expression, or NaN.
func (r *machineTrial) value(outputs []float64) float64 {
	total := zero
	for _, t := range r.sum.Terms {
		y := outputs[slices.Index(r.vars, t.Var)]
		if !finite(y) {
			return math.NaN()
		}
		total = plus(total, times(exact(t.Coef), exact(y)))
	}
	return outward(total, 1)
}

func (r *machineTrial) run() (engine.Result, error) { return guarded(r.verify) }

func (r *machineTrial) verify() (result engine.Result, err error) {
	ctx, cancel := allow(r.tuning, r.depth)
	defer cancel()
	p := r.Problem
	if r.refuse {
		p.Accept = refuseAll
	}
	if result, err = engine.Verify(ctx, p, r.options); err != nil {
		return result, err
	}
	if r.met && result.Verdict == engine.Unsat && r.options.Arithmetic != engine.Real {
		return result, fmt.Errorf("wrong %s proof: a run in float32 meets the case", result.Arithmetic)
	}
	if result.Verdict == engine.Unsat && r.options.Arithmetic == engine.Machine && result.Arithmetic != engine.Machine {
		return result, errors.New("wrong arithmetic: a machine proof was demanded")
	}
	for _, runtime := range runtimes() {
		if result.Verdict == engine.Sat && r.value(runtime.run(r.graph, result.Inputs)) > -p.Regions[0].Cases[0][0].Const {
			return result, fmt.Errorf("frail witness: %v fails in the runtime %+v", result.Inputs, runtime)
		}
	}
	return result, nil
}

// This seed has a thin witness that fails where the terms of a sum are sorted by sign.
func TestWitnessHoldsWhenTermsAreSortedBySign(t *testing.T) {
	r := drawMachineTrial(seeded(27696))
	r.options.Threads, r.tuning = 1, tuning.Default()
	if _, err := r.run(); err != nil {
		t.Error(err)
	}
}

func TestRandomMachines(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(1000))
	count := instances() / 4
	if *seeds > 0 {
		count = *seeds
	}
	var proved, witnessed, onlyReal, failures int
	for i := 0; i < count && failures < 10; i++ {
		seed := *firstSeed + uint64(i)
		choices := seeded(seed)
		r := drawMachineTrial(choices)
		result, err := r.run()
		switch {
		case err != nil:
			t.Errorf("seed %d: %v", seed, err)
			if failures++; failures == 1 {
				small := shrink(choices.choices, *shrinking, func(choices []int) bool {
					_, again := drawMachineTrial(&tape{choices: choices}).run()
					return again != nil && kindOf(again) == kindOf(err)
				})
				t.Logf("shrunk:\n%v", &drawMachineTrial(&tape{choices: small}).trial)
			}
		case result.Verdict == engine.Sat:
			witnessed++
		case result.Arithmetic == engine.Machine:
			proved++
		case result.Verdict == engine.Unsat && r.met:
			onlyReal++
		}
	}
	t.Logf("%d machine proofs, %d witnesses, %d real proofs that a run refutes", proved, witnessed, onlyReal)
	if count >= 1000 && min(proved, witnessed, onlyReal) == 0 {
		t.Error("too few instances of some kind: the generator has lost its balance")
	}
}

// In a random network the allowance of the sums hides that of a function, so here each stands alone.
func TestMachineProofsAllowForLoneFunctions(t *testing.T) {
	x, in := []float64{float64(float32(0.7))}, graph.Span(0, 1)
	for _, layer := range []graph.Layer{
		&graph.Apply{F: relax.Func{Kind: relax.Exp}, In: in},
		&graph.Apply{F: relax.Func{Kind: relax.Sigmoid}, In: in},
		&graph.Product{A: in, B: in},
	} {
		g := &graph.Graph{Inputs: 1}
		g.Outputs = g.Add(layer)
		storeInFloat32(g)
		y := runtime32{}.run(g, x)[0]
		var equal engine.Case
		for _, sign := range []float64{1, -1} {
			side := engine.Linear{Terms: []engine.Term{{Coef: sign, Var: engine.Output(0)}}, Const: -sign * y}
			equal = append(equal, engine.Constraint{Linear: side})
		}
		port := []graph.Port{{Shape: []int{1}}}
		p := engine.Problem{
			Networks: []*network.Network{(*network.Network)(graph.NewModel(g, port, port))},
			Regions:  []engine.Region{{Lower: x, Upper: x, Cases: []engine.Case{equal}}},
		}
		for _, arithmetic := range []engine.Arithmetic{engine.Real, engine.Machine} {
			result, err := engine.Verify(t.Context(), p, engine.Options{Arithmetic: arithmetic, Method: engine.DeepPoly, Threads: 1})
			if proved := result.Verdict == engine.Unsat; err != nil || proved != (arithmetic == engine.Real) {
				t.Errorf("%+v in %s arithmetic: got %v, %v", layer, arithmetic, result.Verdict, err)
			}
		}
	}
}
