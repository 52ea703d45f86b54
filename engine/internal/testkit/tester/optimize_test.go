package tester

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	rational "deepmip/engine/internal/search/exact"
	nets "deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/network"
)

var optima = flag.Int("optima", 100, "the number of seeds of each test of Optimize")

const defaultGap = 1e-4

// eachOptimum runs a check for every seed.
func eachOptimum(t *testing.T, check func(seed uint64) (engine.Optimum, error)) {
	defer debug.SetGCPercent(debug.SetGCPercent(1000)) // the heap is tiny, and nearly all garbage
	statuses, failures, spent := map[engine.Status]int{}, 0, int64(0)
	for i := 0; i < *optima && !enough(failures); i++ {
		seed := *firstSeed + uint64(i)
		o, err := guarded(func() (engine.Optimum, error) { return check(seed) })
		spent += o.Work
		if statuses[o.Status]++; err != nil {
			t.Errorf("seed %d: %v\n%+v", seed, err, o)
			failures++
		}
	}
	t.Logf("%v, with the work %d", statuses, spent)
}

// drawObjective draws a graph that can be enumerated, with one region and an objective.
func drawObjective(choices *tape) (*instance, engine.Objective) {
	in := &instance{family: wellScaled, style: &style{tape: choices, digits: choices.below(3), width: oneOf(choices, 2, 3, 5, 8)}}
	in.element = oneOf(choices, graph.Float32, graph.Float64)
	if in.fill(1); in.oneIn(2) {
		in.Regions[0].Cases = []engine.Case{nil}
	}
	objective := engine.Objective{Linear: in.expression(), Minimize: in.oneIn(2)}
	objective.Const = in.number()
	return in, objective
}

// With any method and thresholds, and too little work, a bracket is wide but still holds the optimum.
func TestOptimaAtAnyTime(t *testing.T) {
	bounded := 0
	eachOptimum(t, func(seed uint64) (engine.Optimum, error) {
		choices := seeded(seed)
		in, objective := drawObjective(choices)
		options := engine.Options{
			Method: oneOf(choices, engine.Auto, engine.Auto, engine.Auto, engine.DeepPoly, engine.DeepMIP), NoAttack: choices.oneIn(3),
			Threads: drawThreads(choices), Arithmetic: oneOf(choices, engine.Either, engine.Real, engine.Machine),
			Gap: oneOf(choices, 0.1, 1e-3, 1e-9), Memory: oneOf[int64](choices, 0, 0, 0, 1<<14),
		}
		ctx, cancel := allow(drawTuning(choices), asWork(*patience).Scaled(8*choices.fraction()))
		defer cancel()
		o, err := engine.Optimize(ctx, in.Problem, objective, options)
		if o.Status != engine.Optimal && finite(o.Upper-o.Lower) {
			bounded++
		}
		return o, cmp.Or(err, in.checkOptimum(objective, o, options.Gap, math.Inf(1)))
	})
	if bounded < *optima/20 {
		t.Errorf("only %d brackets that had not closed were finite", bounded)
	}
}

// The tester's own graphs, with constraints on their outputs, against exact enumeration.
func TestOptimaOfEnumeratedGraphs(t *testing.T) {
	eachOptimum(t, func(seed uint64) (engine.Optimum, error) {
		choices := seeded(seed)
		in, objective := drawObjective(choices)
		options := engine.Options{Threads: drawThreads(choices), Arithmetic: oneOf(choices, engine.Either, engine.Real)}
		thresholds := tuning.Default()
		if thresholds.Only = oneOf(choices, "", "", "neurons", "inputs"); in.inputs > 4 && thresholds.Only == "inputs" {
			thresholds.Only = ""
		}
		ctx, cancel := allow(thresholds, asWork(*generous))
		defer cancel()
		return mustClose(ctx, in.Problem, objective, options, func(o engine.Optimum, widest float64) error {
			return in.checkOptimum(objective, o, defaultGap, widest)
		})
	})
}

// mustClose optimises and checks the answer. A runtime may round by more than the gap, so a bracket that covers that
// may stall a little short. The one in exact arithmetic must then close.
func mustClose(ctx context.Context, p engine.Problem, objective engine.Objective, options engine.Options, check func(o engine.Optimum, widest float64) error) (engine.Optimum, error) {
	o, err := engine.Optimize(ctx, p, objective, options)
	if err != nil || o.Status != engine.Stalled || options.Arithmetic == engine.Real {
		return o, cmp.Or(err, check(o, defaultGap))
	}
	options.Arithmetic = engine.Real
	_, err = mustClose(ctx, p, objective, options, check)
	return o, cmp.Or(check(o, 100*defaultGap), err)
}

// checkOptimum holds the answer for some gap against enumeration. It must be no wider than widest.
func (in *instance) checkOptimum(objective engine.Objective, o engine.Optimum, gap, widest float64) error {
	minimand, lower, upper := objective.Linear, o.Lower, o.Upper
	if !objective.Minimize {
		minimand, lower, upper = engine.Linear{Const: -objective.Const}, -o.Upper, -o.Lower
		for _, t := range objective.Terms {
			minimand.Terms = append(minimand.Terms, engine.Term{Coef: -t.Coef, Var: t.Var})
		}
	}
	optimum := math.Inf(1)
	for _, c := range in.Regions[0].Cases {
		optimum = min(optimum, least(in.within(in.pieces, c, 0), in.linear(minimand)))
	}
	switch {
	case !(lower <= optimum && optimum <= upper):
		return fmt.Errorf("wrong bracket: the least value of the minimand is %v", optimum)
	case math.IsInf(optimum, 1) && o.Status == engine.Infeasible:
		return nil
	case !(upper-lower <= widest) || (o.Status == engine.Optimal) != (upper-lower <= gap):
		return fmt.Errorf("open bracket: the least value of the minimand is %v", optimum)
	case o.Inputs == nil && math.IsInf(upper, 1):
		return nil
	case in.estimate(in.linear(minimand), o.Inputs) > upper+1e-12:
		return errors.New("wrong point: it does not attain its end")
	}
	return in.checkWitness(o.Inputs, o.Outputs)
}

// Dense networks in which many inputs vary, against the search in rational arithmetic, which knows of no threshold that rises.
func TestOptimaOfDenseNetworks(t *testing.T) {
	eachOptimum(t, func(seed uint64) (engine.Optimum, error) {
		choices := seeded(seed)
		inputs := 2 + choices.below(7)
		net := nets.New(seed, inputs, 1)
		for range 1 + choices.below(2) {
			net.Dense(3 + choices.below(6)).ReLU()
		}
		g := net.Dense(2).Done()
		for layer := 0; layer < len(g.Layers); layer += 2 {
			g.SetRounding(layer, graph.Rounding{Format: graph.Single})
		}
		box := nets.Box(seed, inputs, inputs, oneOf(choices, 0.25, 1))
		region, limit := engine.Region{Lower: box.Lower, Upper: box.Upper, Cases: []engine.Case{nil}}, 1e3
		p := engine.Problem{Networks: []*network.Network{(*network.Network)(nets.Model(g))}}
		if choices.oneIn(2) { // the second output stays below a little more than it is at the centre
			centre, err := p.Networks[0].Eval(box.Centre())
			if err != nil {
				return engine.Optimum{}, err
			}
			limit = centre[1] + clearMargin
			region.Cases[0] = engine.Case{{Linear: engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(1)}}, Const: -limit}}}
		}
		p.Regions = []engine.Region{region}
		ctx, cancel := allow(tuning.Default(), asWork(*generous))
		defer cancel()
		first := engine.Objective{Linear: engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}}}
		reaches := func(lower, upper []float64, value float64, strictly bool) rational.Outcome {
			sums := g.Rewritten()
			slacks := sums.Add(graph.Dense([]float64{1, 0, 0, -1}, g.Outputs, []float64{-value, limit}))
			outcome, _ := rational.Decide(t.Context(), sums, lower, upper, []rational.Atom{{Value: slacks[0], Strict: strictly}, {Value: slacks[1]}})
			return outcome
		}
		options := engine.Options{Threads: 1, Arithmetic: oneOf(choices, engine.Either, engine.Real)}
		return mustClose(ctx, p, first, options, func(o engine.Optimum, widest float64) error {
			switch {
			case !(o.Upper-o.Lower <= widest):
				return errors.New("open bracket")
			case !box.Holds(spec.Box{Lower: o.Inputs, Upper: o.Inputs}) || reaches(o.Inputs, o.Inputs, o.Lower, false) != rational.Feasible:
				return errors.New("wrong point: it does not attain the lower end")
			case reaches(box.Lower, box.Upper, o.Upper, true) != rational.Infeasible:
				return errors.New("wrong bracket: rational arithmetic does not confirm the upper end")
			}
			return nil
		})
	})
}

// Every shape of problem, with any thresholds and options, and mostly with too little work. The oracles know whether
// some input meets a case, and so whether the worst violation can be below 0.
func TestWorstAndSeveralCounterexamples(t *testing.T) {
	sat := 0
	for i := range 3 * *optima {
		seed := *firstSeed + uint64(i)
		r := drawTrial(seeded(seed))
		r.options.Worst, r.options.Counterexamples, r.options.Seed = !r.oneIn(3), r.below(5), seed
		ctx, options, cancel := r.start(asWork(4 * time.Millisecond))
		result, err := guarded(func() (engine.Result, error) { return engine.Verify(ctx, r.Problem, options) })
		if cancel(); err == nil && result.Verdict == engine.Sat {
			sat++
			err = r.checkCounterexamples(result)
		}
		if err != nil {
			t.Fatalf("seed %d: %v\n%+v\n%v", seed, err, result, r)
		}
	}
	if sat < *optima/2 {
		t.Errorf("only %d instances were sat", sat)
	}
}

func (r *trial) checkCounterexamples(result engine.Result) error {
	all := result.Counterexamples
	if len(all) == 0 || len(all) > max(r.options.Counterexamples, 1) || !slices.Equal(all[0].Inputs, result.Inputs) {
		return errors.New("malformed list of counterexamples")
	}
	for i, c := range all {
		if err := r.checkWitness(c.Inputs, c.Outputs); err != nil {
			return err
		}
		if slices.ContainsFunc(all[:i], func(other engine.Counterexample) bool { return slices.Equal(other.Inputs, c.Inputs) }) {
			return errors.New("a counterexample is repeated")
		}
		held := newCircuit(r.Problem, r.inputs, 0)
		if s := held.at(c.Inputs, replaySlop); s != nil {
			if _, maybe := held.meets(s, c.Case); !maybe {
				return fmt.Errorf("wrong case: %v does not meet %v", c.Inputs, c.Case)
			}
		}
	}
	if v := result.Violation; !r.options.Worst {
		return nil
	} else if !(0 <= v.Lower && v.Lower <= v.Upper) || r.firmly && v.Upper < clearMargin && r.readsOnlyOutputs() {
		return fmt.Errorf("wrong violation: %v", v)
	}
	return nil
}

// readsOnlyOutputs reports whether every case has constraints, and none of those is on inputs alone.
func (in *instance) readsOnlyOutputs() bool {
	for i := range in.inputs {
		if slices.Contains(in.vars, engine.Input(i)) {
			return false
		}
	}
	return !slices.ContainsFunc(in.Regions, func(r engine.Region) bool {
		return slices.ContainsFunc(r.Cases, func(c engine.Case) bool { return len(c) == 0 })
	})
}
