package portfolio

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// Arithmetic is what a proof must hold for, or what it does hold for; engine.Arithmetic describes each.
type Arithmetic uint8

// The kinds of arithmetic. Those that a proof may have are in order of strength.
const (
	Either Arithmetic = iota // is asked for, and gives Statistical or Machine
	// Declared is asked for by a problem that is stated over the reals. It gives Machine where that is
	// cheap, and otherwise Real, after a search for a counterexample that rounding makes.
	Declared
	Real
	Statistical
	Machine
)

const realsProveIt = "The property holds in exact real arithmetic, which --arithmetic real proves"

// onlyInReals is the reason for not accepting a proof in the reals. The flaw may be nil.
func onlyInReals(flaw *noise.Flaw) string {
	switch {
	case flaw == nil:
		return "the margin is within the allowance for a runtime's rounding. " + realsProveIt
	case flaw.Kind == noise.Undefined:
		return notRuledOut(flaw)
	}
	return notRuledOut(flaw) + " in a runtime. " + realsProveIt
}

func notRuledOut(flaw *noise.Flaw) string { return "the bounds cannot rule out that " + flaw.Doubt }

// decide is the choice of arithmetic.
func (r *run) decide(ctx context.Context) Outcome {
	switch {
	case len(r.task.Regions) == 0:
		return Outcome{Proved: Machine}
	case r.Arithmetic == Real:
		return Outcome{Open: r.overReals(ctx, r.task.Regions).open, Proved: Real}
	case !r.task.Rounds() && !r.task.Typed:
		return Outcome{Open: r.overReals(ctx, r.task.Regions).open, Proved: Machine}
	case r.Arithmetic == Machine:
		return r.forMachines(ctx)
	case r.Arithmetic == Declared:
		return r.asDeclared(ctx)
	}
	return r.asRun(ctx)
}

// overReals refutes some regions on the task's graph, whose errors may stand for a runtime's.
func (r *run) overReals(ctx context.Context, regions []spec.Region) remainder {
	left, _ := r.overRealsOn(ctx, regions)
	return left
}

// overRealsOn also returns the simplified graph, if it came to that.
func (r *run) overRealsOn(ctx context.Context, regions []spec.Region) (remainder, subject) {
	open := r.byDifferences(ctx, r.task, r.task.Graph, regions)
	if ctx.Err() != nil {
		return remainder{open: open}, subject{}
	}
	simple := r.simplified(ctx, r.task.Graph, spec.Hull(r.task.Regions))
	open, suspects := r.byPoints(ctx, simple, open)
	if r.evidence == nil || !r.evidence.generous { // otherwise a stricter guess is the quicker way
		open, suspects = append(open, suspects...), nil
	}
	left := refute[float32](ctx, r, r.againstDouble(simple), open)
	if left.rounding && r.rounding == nil { // under an allowance, a hunt comes once all else has failed
		r.hunt(ctx, simple.graph, left.open, true)
	}
	left.open = r.escalate(ctx, simple, left)
	left.add(remainder{open: suspects, rounding: true})
	return left, simple
}

// inReals is overReals with a search for a counterexample that rounding makes, which is longer if
// rounding is known to matter. It returns all the regions if such a counterexample is in doubt.
func (r *run) inReals(ctx context.Context, regions []spec.Region, matters bool) []spec.Region {
	left, simple := r.overRealsOn(ctx, regions)
	if len(left.open) > 0 {
		return left.open
	}
	if ctx.Err() == nil && (matters || !r.plainlyWide(left.peak)) {
		r.hunt(ctx, simple.graph, regions, matters)
	}
	if ctx.Err() != nil || r.judge.Unrefereed() {
		return regions
	}
	return nil
}

// asDeclared proves a task that is stated over the reals.
func (r *run) asDeclared(ctx context.Context) Outcome {
	worst := r.ifCheap(ctx, r.task)
	switch {
	case len(worst.open) > 0:
		return Outcome{Open: r.inReals(ctx, worst.open, worst.tried), Proved: Real}
	case worst.overflows:
		return Outcome{Proved: Real}
	}
	return Outcome{Proved: Machine}
}

// asRun proves a task for the worst case of rounding where that is cheap, and otherwise with a statistical allowance.
func (r *run) asRun(ctx context.Context) Outcome {
	task := r.task.AsRun()
	worst := r.ifCheap(ctx, task)
	if len(worst.open) == 0 && !worst.overflows {
		return Outcome{Proved: Machine}
	}
	open, flaw, blocked := r.withAllowance(ctx, task, worst)
	if flaw != nil && flaw.Kind == noise.Tie {
		task = r.task.Literal()
		open, flaw, blocked = r.withAllowance(ctx, task, worstCase{open: task.Regions})
	}
	switch {
	case ctx.Err() != nil && blocked:
		return Outcome{Open: r.task.Regions}
	case !blocked:
		return Outcome{Open: open, Proved: Statistical, flawless: !worst.tried}
	}
	return r.withoutProof(ctx, open, flaw)
}

// withoutProof looks for a counterexample in the regions that rounding or a flaw has left open, and finds
// out whether the reals would prove them.
func (r *run) withoutProof(ctx context.Context, open []spec.Region, flaw *noise.Flaw) Outcome {
	if r.Method == Auto && flaw == nil && !r.Certifying && r.refutedInWorstCase(ctx, open) {
		return Outcome{Proved: Statistical}
	}
	outcome := Outcome{Open: r.task.Regions}
	left, simple := r.unrecorded().overRealsOn(ctx, restated(r.task, open))
	if len(left.open) == 0 && ctx.Err() == nil {
		r.hunt(ctx, simple.graph, restated(r.task, open), true)
		if outcome.Reason = onlyInReals(flaw); flaw == nil && r.judge.Doubt() != "" {
			outcome.Reason += ". In the search for a counterexample, " + r.judge.Doubt()
		}
	} else if flaw != nil {
		outcome.Reason = cmp.Or(r.judge.Doubt(), notRuledOut(flaw))
	}
	return outcome
}

// refutedInWorstCase reports whether a brief machine proof closes some regions. Its errors are relative, so it
// may succeed where the margin is thin only among small values.
func (r *run) refutedInWorstCase(ctx context.Context, open []spec.Region) bool {
	task := r.task.Literal()
	m, err := task.Machine()
	if err != nil || costOf(m).weights > freeWeights {
		return false
	}
	ctx, cancel := work.WithLimit(ctx, briefly)
	defer cancel()
	open = restated(task, open)
	simple := r.simplifiedMachine(ctx, task, m, spec.Hull(open))
	return len(refute[float64](ctx, r, simple, open).open) == 0 && !r.mayOverflow(ctx, m, spec.Hull(open))
}

// restated returns some regions with the goals that another task of the same problem has for their cases.
func restated(task *prepare.Task, regions []spec.Region) []spec.Region {
	goals := map[int]spec.Goal{}
	for _, c := range spec.Cases(task.Regions) {
		goals[c.ID] = c.Goal
	}
	regions = slices.Clone(regions)
	for i, region := range regions {
		regions[i] = moved(region, region.Box)
		for _, c := range regions[i].Cases {
			c.Goal = goals[c.ID]
		}
	}
	return regions
}

// ifDefined lets a proof stand only if the networks are defined all over the regions.
func (r *run) ifDefined(ctx context.Context, outcome Outcome) Outcome {
	if len(outcome.Open) > 0 || outcome.flawless || len(r.task.Regions) == 0 || !noise.MayBeFlawed(r.task.Graph) {
		return outcome
	}
	subject := r.task.Noise()
	subject.Real = outcome.Proved == Real || slices.ContainsFunc(r.task.Regions, isUnbounded)
	estimate := r.surveyOf(r.task, subject).estimate(ctx, r.task.Regions, anyFactor)
	if estimate == nil {
		return Outcome{Open: r.task.Regions}
	}
	if estimate.Flaw == nil {
		return outcome
	}
	if !slices.ContainsFunc(r.task.Regions, isUnbounded) {
		r.hunt(ctx, r.task.Graph, r.task.Regions, true)
	}
	return Outcome{Open: r.task.Regions, Reason: notRuledOut(estimate.Flaw)}
}
