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

// attempts lists the allowances that are tried in turn, as long as the allowance is what stands in the way.
var attempts = []struct{ beforeTables, strict bool }{{false, false}, {true, false}, {false, true}, {true, true}}

// withAllowance refutes what the worst case has left of a query, with a statistical allowance. It reports whether it
// is blocked in the end, by the allowance or by a hazard.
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
	estimators := map[bool]*estimator{false: s}
	if open = worst.open; len(open) == 0 {
		return nil, nil, false
	}
	for _, a := range attempts {
		if ctx.Err() != nil || a.beforeTables && !noise.HasTables(query.Graph) {
			continue
		}
		if subject.BeforeTables = a.beforeTables; estimators[a.beforeTables] == nil {
			estimators[a.beforeTables] = d.newEstimator(query, subject)
		}
		var left solver.Remainder
		if left, hazard = estimators[a.beforeTables].attempt(ctx, open, a.strict); len(left.Open) == 0 || hazard == nil && !left.Thin && ctx.Err() == nil {
			return left.Open, nil, false
		}
		open = left.Open
	}
	return open, hazard, true
}

// attempt guesses an allowance, and refutes what it can of some regions with it.
func (s *estimator) attempt(ctx context.Context, regions []spec.Region, strict bool) (left solver.Remainder, hazard *noise.Hazard) {
	if strict && slices.EqualFunc(regions, s.triedTightly, func(a, b spec.Region) bool { return a.Equal(b.Box) }) {
		return solver.Remainder{Open: regions, Thin: true}, s.hazard // it would be the last attempt again
	}
	if s.analysis.BeforeTables { // no attack shows when such an allowance is too large, so the search would never end
		limited, cancel := work.WithLimit(ctx, max(8*work.Of(ctx).Spent(), 25*s.Briefly))
		defer func() {
			left.Thin = true // the allowance may be to blame for whatever is left
			cancel()
		}()
		ctx = limited
	}
	var g guess
	open := regions
	work.Of(ctx).Each(2, 2, func(_, job int) {
		if job == 0 {
			open, g = s.guess(ctx, regions, strict)
		} else {
			s.presolveAhead(ctx)
		}
	})
	if len(open) == 0 || g.Estimate == nil || g.Hazard != nil {
		left, hazard = solver.Remainder{Open: open}, hazardOf(g.Estimate)
	} else {
		left, hazard = s.refute(ctx, open, g, strict)
	}
	if g.factor <= tight {
		s.triedTightly, s.hazard = regions, hazard
	}
	return left, hazard
}

// refute proves some regions with a guess. What it leaves includes the regions for which it could not show any
// allowance to be enough.
func (s *estimator) refute(ctx context.Context, regions []spec.Region, g guess, strict bool) (solver.Remainder, *noise.Hazard) {
	task := work.Of(ctx)
	var left solver.Remainder
	var reached *solver.Ceilings
	for range mostGuesses {
		covered, start := s.covered(g.Estimate, regions), task.Spent()
		if !g.certain {
			covered.evidence = &evidence{estimator: s, assumed: g.Estimate, generous: !strict, unseen: slices.Clone(regions)}
		}
		covered.allowance.Loose, covered.ceilings = g.loose, reached
		covered.refute(ctx)
		now := covered.Remainder
		switch {
		case g.certain:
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
		onlyOutputs := needed.HiddenWithin(g.Estimate)
		if reached = nil; onlyOutputs && !stuck && s.Concession != nil {
			ceiling := ceilingWith(regions, needed, g.Estimate)
			if s.Concession.Closes(regions, ceiling) {
				return left, nil
			}
			reached = new(solver.Ceilings)
			for _, r := range regions {
				reached.Lowest(r, ceiling)
			}
		}
		if g = (guess{Estimate: needed, certain: onlyOutputs}); !g.certain {
			g.Estimate = needed.Raised()
		}
	}
	left.Add(solver.Remainder{Open: regions, Thin: true})
	return left, nil
}

// ceilingWith is the spec.Ceiling of some refuted regions, if their outputs need more than the allowance that was
// assumed. A proof that has conceded has no time to start again, so its level rises by the difference instead.
func ceilingWith(regions []spec.Region, needed, assumed *noise.Estimate) float64 {
	cases, lacking := spec.Cases(regions), 0.0
	for _, c := range cases {
		for _, a := range c.Goal {
			lacking = max(lacking, needed.Outputs()[a.Row]-assumed.Outputs()[a.Row])
		}
	}
	return spec.Ceiling(cases, lacking)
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
