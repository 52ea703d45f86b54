package cascade

import (
	"context"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/work"
)

// A proof with a statistical allowance needs good ranges, and the best ones come from the proof itself. So
// the allowance is guessed from a single point, and the proof is made with that guess. The ranges that it
// ends with must then show that no more is needed. Otherwise it is made again, with a larger guess.

const (
	// quickToBound is the number of weights up to which DeepPoly runs before the guess, as it takes no time.
	quickToBound = 1 << 16
	headroom     = 2 // of a guess, over what an earlier one turned out to need
	mostGuesses  = 4
)

// withAllowance refutes what the worst case has left of a task, with a statistical allowance. If that stands in
// the way, it tries again with one that is tighter. It reports whether it is still blocked, by the allowance
// or by a flaw.
func (r *run) withAllowance(ctx context.Context, task *prepare.Task, worst worstCase) (open []goal.Region, flaw *noise.Flaw, blocked bool) {
	subject := task.Noise()
	subject.Signs = slices.ContainsFunc(task.Given, func(c prepare.Given) bool { return slices.Contains(c.Strict, true) })
	s := r.surveyOf(task, subject)
	if worst.overflows {
		switch e := s.estimate(ctx, task.Regions, anyFactor); {
		case e == nil:
			return task.Regions, nil, true
		case e.Flaw != nil:
			return task.Regions, e.Flaw, true
		}
	}
	open = worst.open
	first := generous
	if costOf(task.Graph).steps { // every value that comes within the allowance of a jump costs the whole jump
		first = moderate
	}
	for _, factor := range [...]float64{first, tight} {
		var left remainder
		if left, flaw = s.refute(ctx, open, factor); flaw == nil && !left.rounding && ctx.Err() == nil || len(left.open) == 0 {
			return left.open, nil, false
		}
		open = left.open
	}
	return open, flaw, true
}

// refute proves some regions with an allowance that starts at a factor times that at a point. What it
// leaves includes the regions for which it could not show that allowance to be enough.
func (s *survey) refute(ctx context.Context, regions []goal.Region, factor float64) (remainder, *noise.Flaw) {
	if len(regions) == 0 {
		return remainder{}, nil
	}
	regions, guess, sure := s.guess(ctx, regions, factor)
	if guess == nil || guess.Flaw != nil {
		return remainder{open: regions}, flawOf(guess)
	}
	meter := work.Of(ctx)
	var left remainder
	for range mostGuesses {
		covered, start := s.covered(ctx, guess), meter.Now()
		if !sure {
			covered.evidence = &evidence{survey: s, assumed: guess, generous: factor > tight, unseen: slices.Clone(regions)}
		}
		now := covered.overReals(ctx, regions)
		switch {
		case sure:
			left.add(now)
			return left, nil
		case ctx.Err() != nil, len(now.open) > 0 && !now.rounding: // there will be no proof anyway
			left.add(now)
			if len(now.open) == 0 {
				left.add(remainder{open: regions})
			}
			return left, nil
		case !slices.ContainsFunc(regions, func(r goal.Region) bool { return !isAmong(r, now.open) }): // nothing to justify
			left.add(now)
			return left, nil
		}
		needed, doubtful := covered.evidence.weigh(ctx, meter.Since(start))
		stuck := len(now.open) > 0
		now.open = slices.DeleteFunc(now.open, func(r goal.Region) bool { return isAmong(r, doubtful) })
		left.add(now)
		if regions = doubtful; len(regions) == 0 {
			return left, nil
		}
		if needed == nil || needed.Flaw != nil || stuck && factor > tight {
			left.add(remainder{open: regions, rounding: true})
			return left, flawOf(needed)
		}
		guess = needed.Scaled(headroom)
	}
	left.add(remainder{open: regions, rounding: true})
	return left, nil
}

func flawOf(e *noise.Estimate) *noise.Flaw {
	if e == nil {
		return nil
	}
	return e.Flaw
}

// isAmong reports whether one of some regions holds r, with all its cases.
func isAmong(r goal.Region, regions []goal.Region) bool {
	return slices.ContainsFunc(regions, func(other goal.Region) bool {
		if !other.Holds(r.Box) {
			return false
		}
		ids := idsOf([]goal.Region{other})
		return !slices.ContainsFunc(r.Cases, func(c *goal.Case) bool { return !ids[c.ID] })
	})
}

// guess returns the allowances to try on some regions, and whether they are sure to be enough. They have a
// flaw only if a single point has, and are nil if the context ends. It drops the cases that signs refute.
func (s *survey) guess(ctx context.Context, regions []goal.Region, factor float64) (open []goal.Region, guess *noise.Estimate, sure bool) {
	defer s.visit(ctx, stageNoise, goal.Count(regions))()
	box := goal.Hull(regions)
	pass, err := s.analysis.Over(ctx, box, nil, s.Threads)
	atPoint := s.atPoint(ctx, regions)
	if err != nil || atPoint == nil {
		return regions, nil, false
	}
	open, bound := s.bySigns(pass, regions), new(pass.Estimate)
	dbg(ctx, "ibp", false, bound)
	s.dbgMargin(regions)
	if bound.Flaw != nil && atPoint.Flaw != nil {
		return open, atPoint, false
	}
	if (bound.Flaw != nil || bound.Over(atPoint) > tight) && costOf(s.task.Graph).weights <= quickToBound {
		if better := s.over(ctx, box, s.ranges(ctx, bound, box)); better != nil && better.Within(bound) {
			bound = better
		}
	}
	if bound.Flaw == nil && bound.Over(atPoint) <= factor {
		return open, bound, true
	}
	return open, bound.Capped(atPoint, factor), false
}

// bySigns drops the cases that ask for more than the very end of a range, as "below 0" does of a sum of
// ReLUs. No allowance leaves room for that.
func (s *survey) bySigns(pass *noise.Pass, regions []goal.Region) (open []goal.Region) {
	if !s.analysis.Signs || pass.Flaw != nil {
		return regions
	}
	refuted := func(c *goal.Case) bool {
		for i, a := range c.Goal {
			r := pass.Range(pass.Graph.Outputs[a.Row])
			if s.task.Given[c.ID].Strict[i] && max(a.Sign*r.Lo, a.Sign*r.Hi) == -a.Offset {
				s.lack("there is no rule yet for a proof without any margin")
				return true
			}
		}
		return false
	}
	for _, region := range regions {
		open = append(open, goal.Of(slices.DeleteFunc(slices.Clone(region.Cases), refuted))...)
	}
	return open
}

// evidence is what a proof has shown about the allowances that it assumed.
type evidence struct {
	*survey
	assumed  *noise.Estimate
	generous bool            // whether a tighter guess is still to come
	unseen   []goal.Region   // for which it has found no ranges that rule out a flaw
	short    []goal.Region   // for which its ranges ask for more
	needed   *noise.Estimate // by those; nil while there are none
}

// note takes the ranges that hold in a box, on the graph with the assumed allowances.
func (e *evidence) note(ctx context.Context, box goal.Box, known noise.Known) {
	inside := func(r goal.Region) bool { return box.Holds(r.Box) }
	if !slices.ContainsFunc(e.unseen, inside) {
		return
	}
	needed := e.over(ctx, box, known)
	e.dbgDump(ctx, box, known)
	if needed == nil || needed.Flaw != nil {
		return
	}
	var seen, unseen []goal.Region
	for _, r := range e.unseen {
		if inside(r) {
			seen = append(seen, r)
		} else {
			unseen = append(unseen, r)
		}
	}
	e.unseen = unseen
	e.require(seen, needed)
}

// require notes what some regions need.
func (e *evidence) require(regions []goal.Region, needed *noise.Estimate) {
	if needed.Flaw == nil && needed.Within(e.assumed) {
		return
	}
	e.short = append(e.short, regions...)
	if e.needed == nil {
		e.needed = needed
	} else {
		e.needed.Include(needed)
	}
}

// weigh surveys what the proof has not, with up to as much work as that took. It returns the regions for which
// the assumed allowances may not be enough, and what they seem to need, which is nil if the context ends.
func (e *evidence) weigh(ctx context.Context, took work.Amount) (needed *noise.Estimate, doubtful []goal.Region) {
	if len(e.unseen) > 0 {
		defer e.visit(ctx, stageNoise, goal.Count(e.unseen))()
		enough := func(needed *noise.Estimate) bool { return needed.Within(e.assumed) }
		needed = e.refine(ctx, e.unseen, aim{e.assumed, enough, e.patience(ctx), work.Of(ctx).Now() + took}, true)
		if needed == nil {
			return nil, append(e.short, e.unseen...)
		}
		e.require(e.unseen, needed)
	}
	return e.needed, e.short
}
