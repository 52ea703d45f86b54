package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/meanvalue"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// A case about one network at two inputs is refuted through the network's derivative; see package meanvalue. That is
// a proof about the exact function. It covers a runtime only if the case has a margin for the rounding of both runs.

func (p *problem) hasTwoPoints() bool { return meanvalue.PairOf(p.given) != nil }

// applyMeanValue drops the cases that the signs of the weights or a bound on the derivative refute.
func (p *problem) applyMeanValue(ctx context.Context) {
	p.Enter(run.StageMeanValue, spec.Count(p.Open))
	pair := meanvalue.PairOf(p.given)
	p.dropUnrecorded(func(c *spec.Case) bool { return pair.ContradictsOrder(p.given.Given[c.ID].Constraints) })
	if len(p.Open) == 0 {
		return
	}
	drift := p.drift()
	if p.setAsideTies(pair, drift); !p.refuteByDerivative(ctx, pair, drift, p.Briefly, false) {
		return
	}
	// No later step can refute these cases. But one may find a counterexample, so the solver gets a brief turn first.
	brief, cancel := work.WithLimit(ctx, p.Briefly)
	defer cancel()
	trial := *p
	trial.solveInSingle(brief)
	p.refuteByDerivative(ctx, pair, drift, min(p.Horizon/4*3, 600*work.Second), true)
}

// setAsideTies spares the later steps each case that two equal points meet within the errors of the graph. No search
// could refute it there, and another arithmetic is still to come.
func (p *problem) setAsideTies(pair *meanvalue.Pair, drift []float64) {
	if p.allowance == nil && p.fallback == nil {
		return
	}
	p.Open = spec.Without(p.Open, func(c *spec.Case) bool {
		margin := pair.Margin(c.Box, p.given.Given[c.ID].Constraints)
		lost := func(a spec.Atom) bool { return margin <= 0 || drift != nil && margin <= drift[a.Row] }
		if margin == inf || !slices.ContainsFunc(c.Goal, lost) {
			return false
		}
		if region := spec.Of([]*spec.Case{c}); p.allowance != nil {
			p.postponed = append(p.postponed, region...)
		} else {
			p.tried.Add(solver.Remainder{Open: region})
		}
		return true
	})
}

// dropUnrecorded drops the cases that a test refutes. A certificate leaves it only those that have no margin.
func (p *problem) dropUnrecorded(refuted func(*spec.Case) bool) {
	p.Open = spec.Without(p.Open, func(c *spec.Case) bool {
		hasMargin := slices.ContainsFunc(c.Goal, func(a spec.Atom) bool { return a.Offset < 0 })
		if p.Certifying && hasMargin || !refuted(c) {
			return false
		}
		p.lack("there is no rule yet for the mean value theorem")
		return true
	})
}

// refuteByDerivative gives the reduced cases some work. It reports whether that ran out on one that had to be scaled.
func (p *problem) refuteByDerivative(ctx context.Context, pair *meanvalue.Pair, drift []float64, limit work.Amount, onlyScaled bool) (unfinished bool) {
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	p.dropUnrecorded(func(c *spec.Case) bool {
		reduced, scaled, ok := pair.Reduce(c.Box, p.inExactTerms(c, drift))
		if !ok || onlyScaled && !scaled {
			return false
		}
		if ctx.Err() == nil && p.refutedReduced(ctx, reduced, func(x []float64) { p.tryAround(c, pair, x) }) {
			return true
		}
		unfinished = unfinished || scaled && ctx.Err() != nil
		return false
	})
	return unfinished
}

// drift bounds how far each output of the problem's graph is from its exact value. It is nil if that is not known.
func (p *problem) drift() []float64 {
	last := len(p.given.Layers) - 1
	switch {
	case slices.Equal(p.graph.Layers, p.given.Layers):
		return make([]float64, len(p.graph.Outputs))
	case p.given.Peeled || p.given.Typed: // the outputs are not simply the terms of the constraints
		return nil
	case len(p.graph.Layers) == last+1 && slices.Equal(p.graph.Layers[:last], p.given.Layers[:last]) && p.mode == check.Real:
		return p.graph.Layers[last].(*graph.Affine).BiasErr
	case p.mode == check.Machine: // both are within this of the graph without any errors
		box := spec.Hull(p.Open)
		drift := machine.Drift(p.graph, box.Lower, box.Upper)
		for i := range drift {
			drift[i] *= 2
		}
		return drift
	}
	return nil
}

// inExactTerms returns constraints that the exact function meets wherever the problem's graph meets a case.
func (p *problem) inExactTerms(c *spec.Case, drift []float64) (constraints []prepare.Constraint) {
	given := p.query.Given[c.ID]
	if drift == nil || len(given.Sources) != len(c.Goal) {
		return nil
	}
	for i, atom := range c.Goal {
		constraint, room := given.Constraints[given.Sources[i]], drift[atom.Row]
		if room > 0 {
			room += 2 * constraint.Err * (math.Abs(constraint.Const) + room)
			constraint.Const = math.Nextafter(constraint.Const-room*(1+0x1p-50), -inf)
		}
		if room < inf {
			constraints = append(constraints, constraint)
		}
	}
	return constraints
}

// refutedReduced decides a reduced problem in the reals, and passes on a solution if it finds one.
func (p *problem) refutedReduced(ctx context.Context, reduced prepare.Problem, found func([]float64)) bool {
	query, err := prepare.New(reduced)
	if err != nil { // the network has no derivative
		return false
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	settings := p.Settings
	settings.Arithmetic, settings.Certifying, settings.Listener = run.Real, false, nil
	judge := &witness.Judge{Query: query, Real: true, Found: stop, Task: work.Of(ctx), Persistence: p.Briefly}
	judge.Confirm = func(prepare.Given, []float64) bool { return true } // a solution only ends the attempt
	outcome := Decide(ctx, query, judge, settings)
	p.Limits.Nodes.Add(outcome.Progress.Nodes)
	if w := judge.Witness(); w != nil {
		found(w.Inputs)
	}
	return len(outcome.Open) == 0
}

// tryAround hands the judge pairs of ever closer points, around one at which the derivative meets a case.
func (p *problem) tryAround(c *spec.Case, pair *meanvalue.Pair, solution []float64) {
	for scale := 1.0; scale > 0x1p-16; scale /= 2 {
		if p.judge.Try(c, pair.Points(solution, scale)) {
			return
		}
	}
}
