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

// machineTrial is a float32 network, with cases that are met if one of several runtimes meets them at some
// points of a box.
type machineTrial struct {
	trial
	graphs  []*graph.Graph // the network as it is written, and perhaps a variant of it
	referee *runtime32     // if set, is given to the engine, and runs the last of the graphs
}

func drawMachineTrial(t *tape) *machineTrial {
	kind := t.below(8)
	r := newMachineTrial(t)
	switch kind {
	case 4:
		r.inWholeNumbers()
	case 5:
		r.classify()
	case 6:
		r.addVariant()
		r.threshold()
	case 7:
		r.threshold()
		r.inTypes()
	default:
		r.threshold()
	}
	if t.oneIn(4) {
		r.referee = new(oneOf(t, runtimes()...))
		r.graphs[0].Elaborate = t.oneIn(2)
		r.Runtime = func(x []float64) ([]float64, error) { return r.referee.run(r.graphs[len(r.graphs)-1], x), nil }
	}
	r.options.Threads, r.depth, r.tuning = drawThreads(t), drawDepth(t), drawTuning(t)
	return r
}

// newMachineTrial draws the options and the network.
func newMachineTrial(t *tape) *machineTrial {
	s := &style{tape: t, digits: t.below(2), width: oneOf(t, 2, 3, 5, 12, 40), wild: t.oneIn(3), curved: t.oneIn(3)}
	r := &machineTrial{trial: trial{instance: &instance{style: s, family: planted, circuit: &circuit{}}}}
	r.options = engine.Options{
		Arithmetic: oneOf(t, engine.Machine, engine.Machine, engine.Either, engine.Real),
		Method:     oneOf(t, engine.Auto, engine.Auto, engine.Auto, engine.AlphaCROWN),
		NoAttack:   !t.oneIn(3),
	}
	r.refuse = t.oneIn(2)
	r.graphs = []*graph.Graph{s.network(oneOf(t, 1, 2, 3, 9, 50), nil)}
	r.relist()
	return r
}

// inWholeNumbers replaces the network by one that reads two inputs only through their floor, and adds a threshold.
func (r *machineTrial) inWholeNumbers() {
	r.graphs[0] = r.network(2, &graph.Apply{F: relax.Func{Kind: relax.Floor}, In: graph.Span(0, 2)})
	r.relist()
	r.thresholdIn(r.expression(), []float64{-3, 0}, []float64{float64(r.below(8)), 2.5})
}

// relist makes the problem that of the first graph as it is now.
func (r *machineTrial) relist() {
	storeInFloat32(r.graphs[0])
	r.Networks, r.vars, r.inputs = nil, nil, 0
	r.list(r.graphs[0])
}

// addVariant lets a runtime compute another function.
func (r *machineTrial) addVariant() {
	variant, m := r.perturbed(r.graphs[0], oneOf(r.tape, 1e-6, 0.1)), (*graph.Model)(r.Networks[0])
	storeInFloat32(variant)
	r.graphs = append(r.graphs, variant)
	r.Networks[0] = (*network.Network)(graph.NewModel(r.graphs[0], m.Inputs(), m.Outputs(), graph.Variant{Cause: "it is drawn so", Graph: variant}))
}

// outputsIn runs every graph in every way, at a few points of a box.
func (r *machineTrial) outputsIn(lower, upper []float64) (outputs [][]float64) {
	for range 4 {
		x := r.typedPoint(lower, upper)
		for _, runtime := range runtimes() {
			for _, g := range r.graphs {
				outputs = append(outputs, runtime.run(g, x))
			}
		}
	}
	return outputs
}

// threshold adds a case that lies at, or a little beyond, the least value that any run gives an expression.
func (r *machineTrial) threshold() {
	sum := r.expression()
	lower, upper := r.box(r.inputs)
	if r.oneIn(3) { // there is nothing but rounding to get wrong
		upper = slices.Clone(lower)
	}
	r.thresholdIn(sum, lower, upper)
}

func (r *machineTrial) thresholdIn(sum engine.Linear, lower, upper []float64) {
	least := math.Inf(1)
	for _, outputs := range r.outputsIn(lower, upper) {
		if value := r.value(sum, outputs); value < least && finite(value) {
			least = value
		}
	}
	r.met = finite(least) && !r.oneIn(3)
	if !r.met {
		least -= (1e-3 + math.Abs(least)) * oneOf(r.tape, 1e-4, 1e-2, 1)
	}
	constraint := r.atMost(sum, least)
	constraint.Strict = false
	r.met = r.met && constraint.Const == -least && lower[0] <= upper[0]
	r.addRegion(lower, upper, engine.Case{constraint})
}

// inTypes moves the threshold, and the ends of a fixed input, by less than float32 can tell. What was met
// then stays met only because the query's own numbers round.
func (r *machineTrial) inTypes() {
	const unseen = 0x1p-30
	r.Typed = true
	region := r.Regions[0]
	if c := &region.Cases[0][0]; len(c.Terms) == 1 && math.Abs(c.Terms[0].Coef) == 1 {
		c.Const += unseen * math.Abs(c.Const)
	}
	if x := region.Lower[0]; x == region.Upper[0] && holdsNumber(graph.Float32, x, x) {
		region.Lower[0], region.Upper[0] = x+unseen*math.Abs(x), x-unseen*math.Abs(x)
	}
}

// classify ends the network in a function that keeps the order of its arguments, and asks whether some output
// reaches the one that leads at a point. In float32 such a function may make unequal arguments equal.
func (r *machineTrial) classify() {
	g := r.graphs[0]
	b := &builder{style: r.style, Graph: g}
	scores := b.dense(g.Outputs, 3)
	if r.oneIn(2) {
		g.Outputs = b.softmax(scores)
	} else {
		g.Outputs = b.apply(oneOf(r.tape, relax.Sigmoid, relax.Tanh), scores)
	}
	r.relist()

	lower, upper := r.box(r.inputs)
	runs := r.outputsIn(lower, upper)
	leader := max(slices.Index(runs[0], slices.Max(runs[0])), 0)
	var cases []engine.Case
	for i := range g.Outputs {
		if i != leader {
			terms := []engine.Term{{Coef: 1, Var: engine.Output(leader)}, {Coef: -1, Var: engine.Output(i)}}
			cases = append(cases, engine.Case{{Linear: engine.Linear{Terms: terms}}})
		}
	}
	r.addRegion(lower, upper, cases...)
	r.met = lower[0] <= upper[0] && slices.ContainsFunc(runs, r.violate)
}

// violate reports whether some outputs meet a case, each of which is one constraint.
func (r *machineTrial) violate(outputs []float64) bool {
	return slices.ContainsFunc(r.Regions[0].Cases, func(c engine.Case) bool {
		overflowed := 0.0 // an output of infinity is compared like any other
		for _, t := range c[0].Terms {
			if y := outputs[slices.Index(r.vars, t.Var)]; !finite(y) {
				overflowed += t.Coef * y
			}
		}
		return overflowed < 0 || r.value(c[0].Linear, outputs) <= -c[0].Const
	})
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
			round(b.W.Data())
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

// value is the least float64 that is no less than the sum of the terms, or NaN.
func (r *machineTrial) value(l engine.Linear, outputs []float64) float64 {
	total := zero
	for _, t := range l.Terms {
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
	switch result.Verdict {
	case engine.Sat:
		err = r.checkInRuntimes(result.Inputs)
	case engine.Unsat:
		_, err = r.certify(certificates{})
	}
	return result, err
}

// checkInRuntimes requires a witness to hold in the runtime that the engine was given, or else in all.
func (r *machineTrial) checkInRuntimes(x []float64) error {
	graphs, all := r.graphs, runtimes()
	switch {
	case r.options.Arithmetic == engine.Real:
		graphs = graphs[:1]
	case r.referee != nil:
		graphs = graphs[len(graphs)-1:]
	}
	if r.referee != nil {
		all = []runtime32{*r.referee}
	}
	for _, g := range graphs {
		for _, runtime := range all {
			if !r.violate(runtime.run(g, x)) {
				return fmt.Errorf("frail witness: %v fails in the runtime %+v", x, runtime)
			}
		}
	}
	return nil
}

// This seed has a thin witness that fails where the terms of a sum are sorted by sign.
func TestWitnessHoldsWhenTermsAreSortedBySign(t *testing.T) {
	r := newMachineTrial(seeded(27696))
	r.threshold()
	r.options.Threads, r.depth, r.tuning = 1, asWork(*generous)/100, tuning.Default()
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
	for i := 0; i < count && !enough(failures); i++ {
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
