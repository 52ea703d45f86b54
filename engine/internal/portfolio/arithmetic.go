package portfolio

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
)

// The arithmetic is a parameter of the pipeline: each kind is a graph with errors of its own. The real graph has
// only those of the loader. The machine graph covers the worst case of every runtime's rounding (worstcase.go).
// Between the two stands the real graph with a statistical allowance for that rounding (allowance.go).

// prove refutes the cases in the arithmetic that is asked for.
func (d *decision) prove(ctx context.Context) Outcome {
	switch {
	case d.Arithmetic == run.Real:
		return d.outcomeInReals(ctx, run.Real)
	case !d.given.Rounds() && !d.given.Typed:
		return d.outcomeInReals(ctx, run.Machine)
	case d.Arithmetic == run.Machine:
		return d.forMachines(ctx)
	case d.Arithmetic == run.Declared:
		return d.asDeclared(ctx)
	}
	return d.asRun(ctx)
}

func (d *decision) outcomeInReals(ctx context.Context, proves run.Arithmetic) Outcome {
	p := d.inReals(d.given, d.given.Regions)
	p.refute(ctx)
	return Outcome{Open: p.Open, Proved: proves}
}

// asDeclared proves a query that is stated over the reals.
func (d *decision) asDeclared(ctx context.Context) Outcome {
	worst := d.worstCaseIfCheap(ctx, d.given)
	switch {
	case len(worst.open) > 0:
		return Outcome{Open: d.refuteAndAttack(ctx, worst.open, worst.tried), Proved: run.Real}
	case worst.overflows:
		return Outcome{Proved: run.Real}
	}
	return Outcome{Proved: run.Machine}
}

// refuteAndAttack refutes some regions in the reals, and then looks for a counterexample that rounding makes. It looks
// for longer if rounding is known to matter. It returns all the regions if such a counterexample is unconfirmed.
func (d *decision) refuteAndAttack(ctx context.Context, regions []spec.Region, matters bool) []spec.Region {
	p := d.inReals(d.given, regions)
	if p.refute(ctx); len(p.Open) > 0 {
		return p.Open
	}
	if ctx.Err() == nil && (matters || !d.plainlyWide(p.Best)) {
		p.roundingAttack(ctx, regions, matters)
	}
	if ctx.Err() != nil || d.judge.Unconfirmed() || d.judge.Witness() != nil {
		return regions
	}
	return nil
}

// asRun proves a query for the worst case of rounding where that is cheap, and otherwise with a statistical allowance.
func (d *decision) asRun(ctx context.Context) Outcome {
	query := d.given.AsRun()
	worst := d.worstCaseIfCheap(ctx, query)
	if len(worst.open) == 0 && !worst.overflows {
		return Outcome{Proved: run.Machine}
	}
	if d.large && noise.Footprint(query.Graph)+forward.Footprint(query.Graph, 1) > 2*d.Memory { // the graph has the other half
		return Outcome{Open: d.given.Regions}
	}
	open, hazard, blocked := d.withAllowance(ctx, query, worst)
	if hazard != nil && hazard.Kind == noise.Tie {
		query = d.given.Literal()
		open, hazard, blocked = d.withAllowance(ctx, query, worstCase{open: query.Regions})
	}
	switch {
	case ctx.Err() != nil && blocked:
		return Outcome{Open: d.given.Regions}
	case !blocked:
		return Outcome{Open: open, Proved: run.Statistical, defined: !worst.tried}
	}
	return d.withoutProof(ctx, open, hazard)
}

// withoutProof looks for a counterexample in the regions that rounding or a hazard has left open, and finds
// out whether the reals would prove them.
func (d *decision) withoutProof(ctx context.Context, open []spec.Region, hazard *noise.Hazard) Outcome {
	if d.Method == run.Auto && hazard == nil && d.refutedInWorstCase(ctx, open) {
		return Outcome{Proved: run.Statistical}
	}
	if d.Optimizing && hazard == nil {
		return Outcome{Open: d.given.Regions, Reason: "the gap is within the allowance for a runtime's rounding. --arithmetic real needs none"}
	}
	outcome, open := Outcome{Open: d.given.Regions}, restated(d.given, open)
	p := d.unrecorded().inReals(d.given, open)
	if p.refute(ctx); len(p.Open) == 0 && ctx.Err() == nil {
		p.roundingAttack(ctx, open, true)
		if outcome.Reason = onlyInReals(hazard); hazard == nil && d.judge.WhyUnconfirmed() != "" {
			outcome.Reason += ". In the search for a counterexample, " + d.judge.WhyUnconfirmed()
		}
	} else if hazard != nil {
		outcome.Reason = cmp.Or(d.judge.WhyUnconfirmed(), notRuledOut(hazard))
	}
	return outcome
}

// restated returns some regions with the goals that another query of the same problem has for their cases.
func restated(query *prepare.Query, regions []spec.Region) []spec.Region {
	goals := map[int]spec.Goal{}
	for _, c := range spec.Cases(query.Regions) {
		goals[c.ID] = c.Goal
	}
	regions = slices.Clone(regions)
	for i, region := range regions {
		regions[i] = region.In(region.Box)
		for _, c := range regions[i].Cases {
			c.Goal = goals[c.ID]
		}
	}
	return regions
}

// ifDefined lets a proof stand only if the networks are defined all over the regions.
func (d *decision) ifDefined(ctx context.Context, outcome Outcome) Outcome {
	if len(outcome.Open) > 0 || outcome.defined || len(d.given.Regions) == 0 || !noise.MayHaveHazards(d.given.Graph) {
		return outcome
	}
	subject := d.given.Noise()
	subject.Real = outcome.Proved == run.Real || slices.ContainsFunc(d.given.Regions, isUnbounded)
	estimate := d.newEstimator(d.given, subject).estimate(ctx, d.given.Regions, anyFactor)
	if estimate == nil {
		return Outcome{Open: d.given.Regions}
	}
	if estimate.Hazard == nil {
		return outcome
	}
	if !slices.ContainsFunc(d.given.Regions, isUnbounded) {
		d.inReals(d.given, d.given.Regions).attackRounding(ctx)
	}
	return Outcome{Open: d.given.Regions, Reason: notRuledOut(estimate.Hazard)}
}

const realsProveIt = "The property holds in exact real arithmetic, which --arithmetic real proves"

// onlyInReals is the reason for not accepting a proof in the reals. The hazard may be nil.
func onlyInReals(hazard *noise.Hazard) string {
	switch {
	case hazard == nil:
		return "the margin is within the allowance for a runtime's rounding. " + realsProveIt
	case hazard.Kind == noise.Undefined:
		return notRuledOut(hazard)
	}
	return notRuledOut(hazard) + " in a runtime. " + realsProveIt
}

func notRuledOut(hazard *noise.Hazard) string {
	return "the bounds cannot rule out that " + hazard.What
}
