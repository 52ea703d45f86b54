package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// A proof with a statistical allowance needs good ranges, and the best ones come from the proof itself. So
// the allowance is guessed from a single point, and the proof is made with that guess. The ranges that it
// ends with must then show that no more is needed. Otherwise it is made again, with a larger guess.

const (
	mostLoose   = 1 << 14 // a larger allowance would round too much itself, when a box takes most of it off
	mostGuesses = 4
)

// withAllowance refutes what the worst case has left of a query, with a statistical allowance. If that stands in
// the way, it tries again with one that is tighter, and then with one before any tables. It reports whether it is still blocked, by the allowance
// or by a hazard.
func (d *decision) withAllowance(ctx context.Context, query *prepare.Query, worst worstCase) (open []spec.Region, hazard *noise.Hazard, blocked bool) {
	subject := query.Noise()
	subject.WorstCase = mayTouchLimits(query)
	s := d.newEstimator(query, subject)
	s.reals = worst.reals
	if worst.overflows {
		switch e := s.estimate(ctx, query.Regions, anyFactor); {
		case e == nil:
			return query.Regions, nil, true
		case e.Hazard != nil:
			return query.Regions, e.Hazard, true
		}
	}
	open = worst.open
	for attempt := 0; attempt < 3 && ctx.Err() == nil; attempt++ {
		if subject.BeforeTables = attempt == 2; subject.BeforeTables {
			if !noise.HasTables(query.Graph) {
				break
			}
			s = d.newEstimator(query, subject)
			// No attack shows when such an allowance is too large, so the search would never end.
			limited, cancel := work.WithLimit(ctx, max(8*work.Of(ctx).Spent(), 25*d.Briefly))
			defer cancel()
			ctx = limited
		}
		if attempt == 1 && s.factor <= tight && slices.EqualFunc(open, worst.open, func(a, b spec.Region) bool { return a.Equal(b.Box) }) {
			continue // it would be the first attempt again
		}
		var left solver.Remainder
		if left, hazard = s.refute(ctx, open, attempt > 0); len(left.Open) == 0 || hazard == nil && !left.Thin && ctx.Err() == nil {
			return left.Open, nil, false
		}
		open = left.Open
	}
	return open, hazard, true
}

// refute proves some regions with a guessed allowance, which is as small as may be if it is strict. What it
// leaves includes the regions for which it could not show that allowance to be enough.
func (s *estimator) refute(ctx context.Context, regions []spec.Region, strict bool) (solver.Remainder, *noise.Hazard) {
	if len(regions) == 0 {
		return solver.Remainder{}, nil
	}
	var guess *noise.Estimate
	var standing standing
	work.Of(ctx).Each(2, 2, func(_, job int) {
		if job == 0 {
			regions, guess, standing = s.guess(ctx, regions, strict)
		} else {
			s.presolveAhead(ctx)
		}
	})
	sure := standing != guessed
	if len(regions) == 0 || guess == nil || guess.Hazard != nil {
		return solver.Remainder{Open: regions}, hazardOf(guess)
	}
	task := work.Of(ctx)
	var left solver.Remainder
	for range mostGuesses {
		covered, start := s.covered(guess, regions), task.Spent()
		if !sure {
			covered.evidence = &evidence{estimator: s, assumed: guess, generous: !strict, unseen: slices.Clone(regions)}
		}
		covered.allowance.Loose = standing == loose
		covered.refute(ctx)
		now := covered.Remainder
		switch {
		case sure:
			left.Add(now)
			return left, nil
		case ctx.Err() != nil, len(now.Open) > 0 && !now.Thin: // there will be no proof anyway
			left.Add(solver.Remainder{Open: regions})
			return left, nil
		case !slices.ContainsFunc(regions, func(r spec.Region) bool { return !isAmong(r, now.Open) }): // nothing to justify
			left.Add(now)
			return left, nil
		}
		needed, unjustified := covered.evidence.weigh(ctx, task.Since(start))
		stuck := len(now.Open) > 0
		now.Open = slices.DeleteFunc(now.Open, func(r spec.Region) bool { return isAmong(r, unjustified) })
		left.Add(now)
		if regions = unjustified; len(regions) == 0 {
			return left, nil
		}
		if needed == nil || needed.Hazard != nil || stuck && !strict {
			left.Add(solver.Remainder{Open: regions, Thin: true})
			return left, hazardOf(needed)
		}
		if sure = needed.HiddenWithin(guess); sure {
			guess = needed
		} else {
			guess = needed.Raised()
		}
	}
	left.Add(solver.Remainder{Open: regions, Thin: true})
	return left, nil
}

func hazardOf(e *noise.Estimate) *noise.Hazard {
	if e == nil {
		return nil
	}
	return e.Hazard
}

// isAmong reports whether one of some regions holds r, with all its cases.
func isAmong(r spec.Region, regions []spec.Region) bool {
	return slices.ContainsFunc(regions, func(other spec.Region) bool {
		if !other.Holds(r.Box) {
			return false
		}
		ids := spec.IDs([]spec.Region{other})
		return !slices.ContainsFunc(r.Cases, func(c *spec.Case) bool { return !ids[c.ID] })
	})
}
