package portfolio

import (
	"context"
	"maps"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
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
	p.dropUnrecorded(func(c *spec.Case) bool {
		return p.mayGoUnrecorded(c) && pair.ContradictsOrder(p.given.Given[c.ID].Constraints)
	})
	if len(p.Open) == 0 {
		return
	}
	drift := p.drift()
	p.setAsideTies(pair, drift)
	m := &meanValue{problem: p, pair: pair, left: map[int]int{}}
	for _, c := range spec.Cases(p.Open) {
		m.left[c.ID]++
		if reduced, scaled, ok := pair.Reduce(c.Box, p.inExactTerms(c, drift)); ok && p.mayGoUnrecorded(c) {
			m.waiting = append(m.waiting, reduction{c, reduced, scaled})
		}
	}
	// A case that had to be scaled leaves the later steps little but to find a counterexample, so they wait a while.
	if m.refute(ctx, p.Briefly, true); len(m.waiting) > 0 {
		p.besideLaterSteps(ctx, func(ctx context.Context) (all bool) {
			m.refute(ctx, work.Never, true)
			m.refute(ctx, min(m.Horizon/4, 60*work.Second), false)
			return !slices.ContainsFunc(slices.Collect(maps.Values(m.left)), func(n int) bool { return n > 0 })
		})
	}
	p.dropUnrecorded(func(c *spec.Case) bool { return m.left[c.ID] == 0 })
}

// mayGoUnrecorded reports whether a case may do without its part of a certificate. With a margin, a later step may give it one.
func (p *problem) mayGoUnrecorded(c *spec.Case) bool {
	return !p.RulesOnly || !slices.ContainsFunc(c.Goal, func(a spec.Atom) bool { return a.Offset < 0 })
}

func (p *problem) dropUnrecorded(refuted func(*spec.Case) bool) {
	before := spec.Count(p.Open)
	if p.Open = spec.Without(p.Open, refuted); spec.Count(p.Open) < before {
		p.lack("there is no rule yet for the mean value theorem")
	}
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

// drift bounds how far each output of the problem's graph is from its exact value. It is nil if that is not known.
func (p *problem) drift() []float64 {
	last := len(p.given.Layers) - 1
	switch {
	case slices.Equal(p.graph.Layers, p.given.Layers):
		return make([]float64, len(p.graph.Outputs))
	case p.given.Peeled || p.given.Typed: // the outputs are not simply the terms of the constraints
		return nil
	case len(p.graph.Layers) == last+1 && slices.Equal(p.graph.Layers[:last], p.given.Layers[:last]) && p.mode == claim.Real:
		return p.graph.Layers[last].(*graph.Affine).BiasErr
	case p.mode == claim.Machine: // both are within this of the graph without any errors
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

// meanValue is the work on the reduced cases of one problem.
type meanValue struct {
	*problem
	pair    *meanvalue.Pair
	waiting []reduction
	left    map[int]int // by its ID, in how many boxes each case is open
}

type reduction struct {
	of      *spec.Case
	problem prepare.Problem
	scaled  bool
}

// refute gives some work to the waiting cases that are scaled, or to the others.
func (m *meanValue) refute(ctx context.Context, limit work.Amount, scaled bool) {
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	m.waiting = slices.DeleteFunc(m.waiting, func(r reduction) (ended bool) {
		if r.scaled != scaled || ctx.Err() != nil {
			return false
		}
		if !m.refuted(ctx, r) {
			return ctx.Err() == nil
		}
		m.left[r.of.ID]--
		return true
	})
}

// refuted decides a reduced problem in the reals. If that has a solution, the judge gets pairs of ever closer
// points around it.
func (m *meanValue) refuted(ctx context.Context, r reduction) bool {
	query, err := prepare.New(r.problem)
	if err != nil { // the network has no derivative
		return false
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	settings := m.Settings
	settings.Arithmetic, settings.Certifying, settings.RulesOnly, settings.Optimizing, settings.Listener = run.Real, false, false, false, nil
	judge := &witness.Judge{Query: query, Real: true, Found: stop, Task: work.Of(ctx), Persistence: m.Briefly}
	judge.Confirm = func(prepare.Given, []float64) bool { return true } // a solution only ends the attempt
	outcome := Decide(ctx, query, judge, settings)
	m.Limits.Nodes.Add(outcome.Progress.Nodes)
	for scale, solution := 1.0, judge.Witness(); solution != nil && scale > 0x1p-16; scale /= 2 {
		if m.judge.Try(r.of, m.pair.Points(solution.Inputs, scale)) {
			break
		}
	}
	return len(outcome.Open) == 0
}
