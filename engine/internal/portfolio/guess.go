package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
)

// guess is the allowances that a proof starts with.
type guess struct {
	*noise.Estimate
	// certain says that they are enough. Otherwise the ranges that the proof finds must show that.
	certain bool
	// loose says that they are far more than enough, and that each region is to find its own.
	loose bool
	// factor is about how many times larger they are than at a point.
	factor float64
}

// guess returns the allowances to try on some regions, which are as small as may be if it is strict. They have a
// hazard only if a single point has, and are nil if the context ends. It drops the cases that byLimits refutes.
func (s *estimator) guess(ctx context.Context, regions []spec.Region, strict bool) ([]spec.Region, guess) {
	defer s.Visit(ctx, run.StageAllowance, spec.Count(regions))()
	point := s.atPoint(ctx, regions)
	if point == nil {
		return regions, guess{}
	}
	factor, atPoint, small := tight, new(point.Estimate), s.cost().weights <= s.QuickIntervals
	if !strict {
		factor = s.affordable(point, regions[0].Cases)
	}
	guessed := guess{Estimate: atPoint.Guess(factor), factor: factor}
	if !strict && !small && atPoint.Hazard == nil && !s.allNarrow(regions) {
		return regions, guessed
	}
	box := spec.Hull(regions)
	pass, err := s.analysis.Over(ctx, box, nil)
	if err != nil {
		return regions, guess{}
	}
	open, bound := s.byLimits(pass, regions), new(pass.Estimate)
	within := func(factor float64) bool { return bound.Hazard == nil && bound.Over(atPoint) <= factor }
	switch {
	case bound.Hazard != nil && atPoint.Hazard != nil:
		return open, guess{Estimate: atPoint}
	case !within(tight) && within(mostLoose) && bound.LargestHidden() == 0 && s.local() && s.allNarrow(regions):
		return open, guess{Estimate: bound, certain: true, loose: true, factor: factor}
	case (factor <= tight || s.Optimizing) && !within(max(factor, tight)) && small:
		// The margin is thin. DeepPoly may show that some values are too small to need what a guess would give them.
		// The proof seldom finds better ranges than these, so only a strict guess goes below what they need.
		// In an optimisation, a guess that falls short would also cost a long search twice.
		if better := s.over(ctx, box, s.ranges(ctx, bound, box)); better != nil && better.Within(bound) {
			bound = better
			harmless := s.Optimizing && (isShallow(s.query.Graph) || slices.Max(bound.Outputs()) < s.Gap/2)
			if !strict && (within(generous) || harmless && within(mostLoose)) {
				factor = max(factor, bound.Over(atPoint))
			}
		}
	}
	if within(factor) {
		return open, guess{Estimate: bound, certain: true, factor: factor}
	}
	guessed.Narrow(bound)
	return open, guessed
}

// allNarrow reports whether there are many regions, which all go to the search on inputs.
func (s *estimator) allNarrow(regions []spec.Region) bool {
	return len(regions) > s.FewRegions && !slices.ContainsFunc(regions, func(r spec.Region) bool { return varying(r.Box) > s.FewInputs })
}

// affordable is the factor by which a guess exceeds the allowance at a point. The guess is to be well above that,
// and well below the margin of the cases there, so it is near their geometric mean.
func (s *estimator) affordable(point *noise.Pass, cases []*spec.Case) float64 {
	most, room, hidden := 256.0, s.Room, point.LargestHidden()
	if c := s.cost(); c.steps { // a value within the allowance of a jump costs the whole jump
		if most = generous; c.weights > s.WorstCaseWeights { // but here a second proof would cost more
			most *= 4
		}
	}
	for _, c := range cases {
		widest := 0.0
		for _, a := range c.Goal {
			value := a.Sign*point.Range(point.Graph.Outputs[a.Row]).Lo + a.Constant()
			if ratio := -value / max(point.Outputs()[a.Row], hidden); ratio > widest {
				widest = ratio
			}
		}
		room = min(room, widest)
	}
	return min(max(math.Sqrt(room/2), tight), most)
}

// mayTouchLimits reports whether a query may be about the very end of a range, as "below 0" is for a sum of ReLUs,
// and "above its limit" for a scaled sigmoid. No allowance leaves room for that.
func mayTouchLimits(query *prepare.Query) bool {
	return slices.ContainsFunc(query.Given, func(c prepare.Given) bool { return slices.Contains(c.Strict, true) }) ||
		slices.ContainsFunc(query.Layers, func(layer graph.Layer) bool {
			l, ok := layer.(*graph.Apply)
			return ok && l.F.Kind != relax.ReLU && !l.F.Stepwise()
		})
}

// byLimits drops the cases that the ranges of a pass refute. The checker does the same by itself, unless terms cancel.
func (s *estimator) byLimits(pass *noise.Pass, regions []spec.Region) []spec.Region {
	if !s.analysis.WorstCase || pass.Hazard != nil {
		return regions
	}
	refuted := func(c *spec.Case) bool {
		for i, a := range c.Goal {
			r := pass.Range(pass.Graph.Outputs[a.Row])
			upper := max(a.Sign*r.Lo, a.Sign*r.Hi) + a.Constant() // a rounded sum keeps its sign
			if upper < 0 || upper == 0 && s.query.Given[c.ID].Strict[i] {
				s.recordIfConstant(c, a)
				return true
			}
		}
		return false
	}
	return spec.Without(regions, refuted)
}
