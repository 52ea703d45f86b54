package portfolio

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"sync"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// The allowance for rounding grows with the ranges that it is computed from. Intervals are the cheapest, but
// in a deep network they are far too wide. Then the estimator takes DeepPoly's ranges, and then divides the boxes.

// The factors by which an allowance may exceed that at a single point.
const (
	tight     = 2.0
	generous  = 16.0
	anyFactor = math.MaxFloat64
)

// estimator finds the allowances of a graph.
type estimator struct {
	*decision
	query    *prepare.Query // which the analysis is of
	analysis *noise.Analysis
	cost     func() cost // of the query's graph
	reals    *problem    // unless nil, the query without an allowance, which has been simplified
	batches  work.Shelf[noise.Batch]

	// triedTightly is the regions of the latest attempt whose guess was as small as may be, and hazard what stopped it.
	triedTightly []spec.Region
	hazard       *noise.Hazard
}

func (d *decision) newEstimator(query *prepare.Query, subject noise.Subject) *estimator {
	return &estimator{decision: d, query: query, analysis: noise.Analyse(subject), cost: sync.OnceValue(func() cost { return costOf(query.Graph) })}
}

// covered is the problem of refuting some regions on the graph with the allowances of an estimate.
func (s *estimator) covered(e *noise.Estimate, regions []spec.Region) *problem {
	p := s.inReals(s.query.Covered(s.analysis, e).On(regions), regions) // what is left of a region may simplify further
	p.allowance = &bab.Rounding{Assumed: e.Outputs()}
	if s.reals != nil && spec.Hull(regions).Equal(spec.Hull(s.query.Regions)) {
		p.noCopies = s.reals.noCopies
		if s.analysis.Moved == nil && e.LargestHidden() == 0 {
			p.bare = s.reals.simple
		}
	}
	if s.local() {
		p.allowance.Needed = s.neededIn
	}
	return p
}

// presolveAhead simplifies the graph without an allowance, if that will serve for the graph with any allowance. It can
// then be done while the allowance is being guessed.
func (s *estimator) presolveAhead(ctx context.Context) {
	if s.Method == run.Auto && !s.large && s.Threads > 1 && s.analysis.AbsorbsOnlyAtOutputs() {
		s.reals = cmp.Or(s.reals, s.inReals(s.query, s.query.Regions))
		s.reals.simplify(ctx)
	}
}

// neededIn finds the allowances that are enough in each of a few regions.
func (s *estimator) neededIn(ctx context.Context, regions []spec.Region) [][]float64 {
	batch := s.batches.Take(func(int) noise.Batch { return s.analysis.NewBatch() })
	defer s.batches.Put(batch)
	boxes := make([]spec.Box, len(regions))
	for i, r := range regions {
		boxes[i] = r.Box
	}
	return batch.Allowances(boxes, work.Of(ctx))
}

// local reports whether a search on inputs can give its boxes allowances of their own.
func (s *estimator) local() bool {
	return s.Method == run.Auto && s.analysis.Batches() && noise.BatchFootprint(s.analysis.Graph)*int64(s.Threads) <= s.Memory/2
}

// estimate covers some regions, if it can within a factor of the allowance at a point. It returns nil if the
// context ends before it has anything.
func (s *estimator) estimate(ctx context.Context, regions []spec.Region, factor float64) *noise.Estimate {
	defer s.Visit(ctx, run.StageAllowance, spec.Count(regions))()
	enough := func(*noise.Estimate) bool { return true }
	if factor != anyFactor {
		atPoint := s.atPoint(ctx, regions)
		if atPoint == nil {
			return nil
		}
		enough = func(e *noise.Estimate) bool { return e.Over(&atPoint.Estimate) <= factor }
	}
	return s.refine(ctx, regions, aim{enough: enough, untilSafe: s.patience(ctx)}, true)
}

// patience is the reading of the meter up to which boxes are divided to rule out a hazard.
func (s *estimator) patience(ctx context.Context) work.Amount {
	now := work.Of(ctx).Spent()
	return now + min(s.Horizon/4, max(s.Briefly, now/4))
}

// aim is what the estimator is to reach.
type aim struct {
	// assumed, unless nil, has the allowances under which ranges are found. An estimate from those
	// ranges holds only if it is within them.
	assumed *noise.Estimate
	enough  func(*noise.Estimate) bool
	// The readings of the meter up to which boxes are divided, for an estimate that has a hazard or is not enough.
	untilSafe, untilEnough work.Amount
}

// refine takes ever better ranges for some regions until it meets an aim, and returns the best estimate,
// or nil if the context ends first. DeepPoly runs on single regions, and on their hull if they are all there is.
func (s *estimator) refine(ctx context.Context, regions []spec.Region, a aim, all bool) *noise.Estimate {
	box := spec.Hull(regions)
	e := s.over(ctx, box, nil)
	met := func() bool { return e == nil || e.Hazard == nil && a.enough(e) }
	for again := all || len(regions) == 1; again && !met(); {
		assumed := cmp.Or(a.assumed, e)
		better := s.over(ctx, box, s.ranges(ctx, assumed, box))
		if better == nil || a.assumed == nil && !better.Within(assumed) {
			break
		}
		// Smaller allowances before a step give better ranges after it.
		again = a.assumed == nil && e.Over(better) > 16 && (better.Hazard != nil || s.cost().steps)
		e = better
	}
	if met() {
		return e
	}
	until := a.untilEnough
	if e.Hazard != nil {
		until = a.untilSafe
	}
	parts := s.divided(regions)
	if parts == nil || work.Of(ctx).Spent() > until || e.Hazard != nil && len(regions) == 1 && s.hazardAtPoint(ctx, regions) {
		return e
	}
	var joint *noise.Estimate
	for _, part := range parts {
		switch ofPart := s.refine(ctx, part, a, false); {
		case ofPart == nil || ofPart.Hazard != nil:
			return e
		case joint == nil:
			joint = ofPart
		default:
			joint.Include(ofPart)
		}
	}
	if e.Hazard == nil {
		joint.Narrow(e)
	}
	return joint
}

// over runs a pass. It returns nil if the context ends.
func (s *estimator) over(ctx context.Context, box spec.Box, known noise.Known) *noise.Estimate {
	pass, err := s.analysis.Over(ctx, box, known)
	if err != nil {
		return nil
	}
	estimate := pass.Estimate // the rest of the pass is not kept
	return &estimate
}

// atPoint is the pass at one corner of the first region, or nil if the context ends. A centre would
// often be 0, where nothing rounds.
func (s *estimator) atPoint(ctx context.Context, regions []spec.Region) *noise.Pass {
	corner := regions[0].Finite(1).RandomPoint(rand.New(rand.NewPCG(1, 2)), true)
	e, err := s.analysis.At(ctx, corner)
	if err != nil {
		return nil
	}
	return e
}

func (s *estimator) hazardAtPoint(ctx context.Context, regions []spec.Region) bool {
	e := s.atPoint(ctx, regions)
	return e == nil || e.Hazard != nil
}

// divided returns two lists of regions that cover some, or nil. A single box is halved only if few inputs vary.
func (s *estimator) divided(regions []spec.Region) [][]spec.Region {
	if n := len(regions); n > 1 {
		return [][]spec.Region{regions[:n/2], regions[n/2:]}
	}
	if n := varying(regions[0].Box); n == 0 || n > s.SplitInputs || isUnbounded(regions[0]) {
		return nil
	}
	parts := regions[0].Halves()
	return [][]spec.Region{{{Box: parts[0]}}, {{Box: parts[1]}}}
}

// ranges runs DeepPoly over a box, on the graph with the allowances of an estimate. It returns nil where it cannot.
func (s *estimator) ranges(ctx context.Context, e *noise.Estimate, box spec.Box) noise.Known {
	g := s.analysis.Cover(e)
	if _, _, open := box.Unbounded(); open || !s.plannable(g) {
		return nil
	}
	const layerWork = 40 * work.Microsecond // of simplifying and planning
	work.Of(ctx).Add(layerWork * work.Amount(len(g.Layers)))
	g.Outputs = s.analysis.Roots()
	simple := simplified{Problem: solver.Problem{Sets: s.query.Sets}}
	if simple.Graph, simple.numbers, _ = simplify.Undisguised(ctx, g, box.Lower, box.Upper); simple.numbers == nil {
		simple.Graph, simple.numbers = simplify.Graph(ctx, g, box.Lower, box.Upper), simplify.Same
	}
	known := solver.QuickRanges(ctx, s.Auxiliary(), simple.Problem, box)
	if known == nil {
		return nil
	}
	return simple.original(known)
}
