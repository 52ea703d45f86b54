package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// A proof with a statistical allowance needs good ranges, and the best ones come from the proof itself. So
// the allowance is guessed from a single point, and the proof is made with that guess. The ranges that it
// ends with must then show that no more is needed. Otherwise it is made again, with a larger guess.

const (
	// Up to these numbers of weights, DeepPoly and intervals take so little time that they run before the guess.
	quickToBound, quickForIntervals = 1 << 16, 1 << 20
	mostLoose                       = 1 << 14 // a larger allowance would round too much itself, when a box takes most of it off
	mostGuesses                     = 4
)

// withAllowance refutes what the worst case has left of a task, with a statistical allowance. If that stands in
// the way, it tries again with one that is tighter, and then with one before any tables. It reports whether it is still blocked, by the allowance
// or by a flaw.
func (r *run) withAllowance(ctx context.Context, task *prepare.Task, worst worstCase) (open []spec.Region, flaw *noise.Flaw, blocked bool) {
	subject := task.Noise()
	subject.Sure = mayTouchLimits(task)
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
	for attempt := 0; attempt < 3 && ctx.Err() == nil; attempt++ {
		if subject.BeforeTables = attempt == 2; subject.BeforeTables {
			if !noise.HasTables(task.Graph) {
				break
			}
			s = r.surveyOf(task, subject)
			// No attack shows when such an allowance is too large, so the search would never end.
			limited, cancel := work.WithLimit(ctx, max(8*work.Of(ctx).Now(), 25*briefly))
			defer cancel()
			ctx = limited
		}
		if attempt == 1 && s.factor <= tight && slices.EqualFunc(open, worst.open, sameBox) {
			continue // it would be the first attempt again
		}
		var left remainder
		if left, flaw = s.refute(ctx, open, attempt > 0); len(left.open) == 0 || flaw == nil && !left.rounding && ctx.Err() == nil {
			return left.open, nil, false
		}
		open = left.open
	}
	return open, flaw, true
}

// refute proves some regions with a guessed allowance, which is as small as may be if it is strict. What it
// leaves includes the regions for which it could not show that allowance to be enough.
func (s *survey) refute(ctx context.Context, regions []spec.Region, strict bool) (remainder, *noise.Flaw) {
	if len(regions) == 0 {
		return remainder{}, nil
	}
	regions, guess, standing := s.guess(ctx, regions, strict)
	sure := standing != guessed
	if len(regions) == 0 || guess == nil || guess.Flaw != nil {
		return remainder{open: regions}, flawOf(guess)
	}
	meter := work.Of(ctx)
	var left remainder
	for range mostGuesses {
		covered, start := s.covered(ctx, guess), meter.Now()
		if !s.Certifying { // what is left of a region may simplify further
			covered = covered.on(regions)
		}
		if !sure {
			covered.evidence = &evidence{survey: s, assumed: guess, generous: !strict, unseen: slices.Clone(regions)}
		}
		if standing == loose {
			covered.rounding.Loose = true
		}
		now := covered.overReals(ctx, regions)
		switch {
		case sure:
			left.add(now)
			return left, nil
		case ctx.Err() != nil, len(now.open) > 0 && !now.rounding: // there will be no proof anyway
			left.add(remainder{open: regions})
			return left, nil
		case !slices.ContainsFunc(regions, func(r spec.Region) bool { return !isAmong(r, now.open) }): // nothing to justify
			left.add(now)
			return left, nil
		}
		needed, doubtful := covered.evidence.weigh(ctx, meter.Since(start))
		stuck := len(now.open) > 0
		now.open = slices.DeleteFunc(now.open, func(r spec.Region) bool { return isAmong(r, doubtful) })
		left.add(now)
		if regions = doubtful; len(regions) == 0 {
			return left, nil
		}
		if needed == nil || needed.Flaw != nil || stuck && !strict {
			left.add(remainder{open: regions, rounding: true})
			return left, flawOf(needed)
		}
		if sure = needed.HiddenWithin(guess); sure {
			guess = needed
		} else {
			guess = needed.Raised()
		}
	}
	left.add(remainder{open: regions, rounding: true})
	return left, nil
}

func sameBox(a, b spec.Region) bool { return a.Holds(b.Box) && b.Holds(a.Box) }

func flawOf(e *noise.Estimate) *noise.Flaw {
	if e == nil {
		return nil
	}
	return e.Flaw
}

// isAmong reports whether one of some regions holds r, with all its cases.
func isAmong(r spec.Region, regions []spec.Region) bool {
	return slices.ContainsFunc(regions, func(other spec.Region) bool {
		if !other.Holds(r.Box) {
			return false
		}
		ids := idsOf([]spec.Region{other})
		return !slices.ContainsFunc(r.Cases, func(c *spec.Case) bool { return !ids[c.ID] })
	})
}

// standing is what is known of the allowances that a proof starts with.
type standing uint8

const (
	guessed standing = iota
	enough           // they are enough
	loose            // they are enough, and each region is to find its own, smaller ones
)

// guess returns the allowances to try on some regions. They have a flaw only if a single point has, and are
// nil if the context ends. It drops the cases that byLimits refutes.
func (s *survey) guess(ctx context.Context, regions []spec.Region, strict bool) ([]spec.Region, *noise.Estimate, standing) {
	defer s.visit(ctx, stageNoise, spec.Count(regions))()
	point := s.atPoint(ctx, regions)
	if point == nil {
		return regions, nil, guessed
	}
	factor, atPoint, weights := tight, new(point.Estimate), costOf(s.task.Graph).weights
	if !strict {
		factor = s.affordable(point, regions[0].Cases)
	}
	s.factor = factor
	guess := atPoint.Guess(factor)
	if !strict && weights > quickForIntervals && atPoint.Flaw == nil && !allNarrow(regions) {
		return regions, guess, guessed
	}
	box := spec.Hull(regions)
	pass, err := s.analysis.Over(ctx, box, nil, s.Threads)
	if err != nil {
		return regions, nil, guessed
	}
	open, bound := s.byLimits(pass, regions), new(pass.Estimate)
	within := func(factor float64) bool { return bound.Flaw == nil && bound.Over(atPoint) <= factor }
	switch {
	case bound.Flaw != nil && atPoint.Flaw != nil:
		return open, atPoint, guessed
	case !within(tight) && within(mostLoose) && bound.LargestHidden() == 0 && s.local() && allNarrow(regions):
		return open, bound, loose
	case !within(tight) && weights <= quickToBound:
		if better := s.over(ctx, box, s.ranges(ctx, bound, box)); better != nil && better.Within(bound) {
			bound = better
		}
	}
	if within(factor) {
		return open, bound, enough
	}
	guess.Narrow(bound)
	return open, guess, guessed
}

// allNarrow reports whether there are many regions, which all go to the search on inputs.
func allNarrow(regions []spec.Region) bool {
	return len(regions) > fewRegions && !slices.ContainsFunc(regions, func(r spec.Region) bool { return varying(r.Box) > fewInputs })
}

// affordable is the factor by which a guess exceeds the allowance at a point. The guess is to be well above that,
// and well below the margin of the cases there, so it is near their geometric mean.
func (s *survey) affordable(point *noise.Pass, cases []*spec.Case) float64 {
	most, room, hidden := 256.0, inf, point.LargestHidden()
	if costOf(s.task.Graph).steps { // a value within the allowance of a jump costs the whole jump
		most = 16
	}
	for _, c := range cases {
		widest := 0.0
		for _, a := range c.Goal {
			value := a.Sign*point.Range(point.Graph.Outputs[a.Row]).Lo + a.Offset
			if ratio := -value / max(point.Outputs()[a.Row], hidden); ratio > widest {
				widest = ratio
			}
		}
		room = min(room, widest)
	}
	return min(max(math.Sqrt(room/2), tight), most)
}

// mayTouchLimits reports whether a task may be about the very end of a range, as "below 0" is for a sum of ReLUs,
// and "above its limit" for a scaled sigmoid. No allowance leaves room for that.
func mayTouchLimits(task *prepare.Task) bool {
	return slices.ContainsFunc(task.Given, func(c prepare.Given) bool { return slices.Contains(c.Strict, true) }) ||
		slices.ContainsFunc(task.Layers, func(layer graph.Layer) bool {
			l, ok := layer.(*graph.Apply)
			return ok && l.F.Kind != relax.ReLU && !l.F.Stepwise()
		})
}

// byLimits drops the cases that the ranges of a pass refute. A certificate leaves it only the thin ones.
func (s *survey) byLimits(pass *noise.Pass, regions []spec.Region) (open []spec.Region) {
	if !s.analysis.Sure || pass.Flaw != nil {
		return regions
	}
	refuted := func(c *spec.Case) bool {
		for i, a := range c.Goal {
			r := pass.Range(pass.Graph.Outputs[a.Row])
			upper := max(a.Sign*r.Lo, a.Sign*r.Hi) + a.Offset // a rounded sum keeps its sign
			if (upper < 0 || upper == 0 && s.task.Given[c.ID].Strict[i]) && (!s.Certifying || -upper <= pass.Outputs()[a.Row]) {
				s.lack("the margin is too thin for an allowance, and there is no rule yet for such a proof")
				return true
			}
		}
		return false
	}
	for _, region := range regions {
		open = append(open, spec.Of(slices.DeleteFunc(slices.Clone(region.Cases), refuted))...)
	}
	return open
}

// evidence is what a proof has shown about the allowances that it assumed.
type evidence struct {
	*survey
	assumed  *noise.Estimate
	generous bool            // whether a stricter guess is still to come
	unseen   []spec.Region   // for which it has found no ranges that rule out a flaw
	short    []spec.Region   // for which its ranges ask for more
	needed   *noise.Estimate // by those; nil while there are none
}

// note takes the ranges that hold in a box but for some parts of it, on the graph with the assumed allowances.
func (e *evidence) note(ctx context.Context, box spec.Box, known noise.Known, except ...spec.Region) {
	inside := func(r spec.Region) bool { return box.Holds(r.Box) }
	if !slices.ContainsFunc(e.unseen, inside) {
		return
	}
	needed := e.over(ctx, box, known)
	if needed == nil || needed.Flaw != nil {
		return
	}
	var seen, unseen []spec.Region
	for _, r := range e.unseen {
		if inside(r) {
			seen = append(seen, r)
		} else {
			unseen = append(unseen, r)
		}
	}
	e.unseen = slices.Concat(unseen, except)
	e.require(seen, needed)
}

// require notes what some regions need.
func (e *evidence) require(regions []spec.Region, needed *noise.Estimate) {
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
func (e *evidence) weigh(ctx context.Context, took work.Amount) (needed *noise.Estimate, doubtful []spec.Region) {
	if len(e.unseen) > 0 {
		defer e.visit(ctx, stageNoise, spec.Count(e.unseen))()
		fits := func(needed *noise.Estimate) bool { return needed.Within(e.assumed) }
		needed = e.refine(ctx, e.unseen, aim{e.assumed, fits, e.patience(ctx), work.Of(ctx).Now() + took}, true)
		if needed == nil {
			return nil, append(e.short, e.unseen...)
		}
		e.require(e.unseen, needed)
	}
	return e.needed, e.short
}
