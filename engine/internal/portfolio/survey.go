package portfolio

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// The allowance for rounding grows with the ranges that it is computed from. Intervals are the cheapest, but
// in a deep network they are far too wide. Then a survey takes DeepPoly's ranges, and then divides the boxes.

// The factors by which an allowance may exceed that at a single point.
const (
	tight     = 2.0
	generous  = 64.0
	anyFactor = math.MaxFloat64
)

// survey finds the allowances of a graph.
type survey struct {
	*run
	task     *prepare.Task // which the analysis is of
	analysis *noise.Analysis
	factor   float64 // of the latest guess
}

func (r *run) surveyOf(task *prepare.Task, subject noise.Subject) *survey {
	return &survey{run: r, task: task, analysis: noise.Analyse(subject)}
}

// covered returns a run on the graph with the allowances of an estimate.
func (s *survey) covered(ctx context.Context, e *noise.Estimate) *run {
	other := *s.run
	other.task, other.renumbered = s.task.Covered(s.analysis, e), s.analysis.Moved != nil
	other.rounding = &bab.Rounding{Assumed: e.Outputs()}
	if s.local() {
		batches, meter := make([]*noise.Batch, s.Threads), work.Of(ctx)
		other.rounding.Needed = func(worker int, regions []spec.Region) [][]float64 {
			if batches[worker] == nil {
				batches[worker] = s.analysis.NewBatch()
			}
			boxes := make([]spec.Box, len(regions))
			for i, r := range regions {
				boxes[i] = r.Box
			}
			return batches[worker].Allowances(boxes, meter)
		}
	}
	return &other
}

// local reports whether a search on inputs can give its boxes allowances of their own.
func (s *survey) local() bool {
	return s.Method == Auto && !s.Certifying && s.analysis.Batches() && noise.BatchFootprint(s.analysis.Graph)*int64(s.Threads) <= s.Memory/2
}

// covering surveys some regions of a task, and returns a run that covers them or else a flaw. Both are nil if the
// context ends.
func (r *run) covering(ctx context.Context, task *prepare.Task, regions []spec.Region, factor float64) (*run, *noise.Flaw) {
	s := r.surveyOf(task, task.Noise())
	switch estimate := s.estimate(ctx, regions, factor); {
	case estimate == nil:
		return nil, nil
	case estimate.Flaw != nil:
		return nil, estimate.Flaw
	default:
		return s.covered(ctx, estimate), nil
	}
}

// estimate covers some regions, if it can within a factor of the allowance at a point. It returns nil if the
// context ends before it has anything.
func (s *survey) estimate(ctx context.Context, regions []spec.Region, factor float64) *noise.Estimate {
	defer s.visit(ctx, stageNoise, spec.Count(regions))()
	enough := func(*noise.Estimate) bool { return true }
	if factor != anyFactor {
		atPoint := s.atPoint(ctx, regions)
		if atPoint == nil {
			return nil
		}
		enough = func(e *noise.Estimate) bool { return e.Over(&atPoint.Estimate) <= factor }
	}
	return s.refine(ctx, regions, aim{enough: enough, untilFlawless: s.patience(ctx)}, true)
}

// patience is the reading of the meter up to which boxes are divided to rule out a flaw.
func (s *survey) patience(ctx context.Context) work.Amount {
	now := work.Of(ctx).Now()
	return now + min(s.Horizon/4, max(briefly, now/4))
}

// aim is what a survey is to reach.
type aim struct {
	// assumed, unless nil, has the allowances under which ranges are found. An estimate from those
	// ranges holds only if it is within them.
	assumed *noise.Estimate
	enough  func(*noise.Estimate) bool
	// The readings of the meter up to which boxes are divided, for an estimate that has a flaw or is not enough.
	untilFlawless, untilEnough work.Amount
}

// refine takes ever better ranges for some regions until it meets an aim, and returns the best estimate,
// or nil if the context ends first. DeepPoly runs on single regions, and on their hull if they are all there is.
func (s *survey) refine(ctx context.Context, regions []spec.Region, a aim, all bool) *noise.Estimate {
	box := spec.Hull(regions)
	e := s.over(ctx, box, nil)
	met := func() bool { return e == nil || e.Flaw == nil && a.enough(e) }
	for again := all || len(regions) == 1; again && !met(); {
		assumed := cmp.Or(a.assumed, e)
		better := s.over(ctx, box, s.ranges(ctx, assumed, box))
		if better == nil || a.assumed == nil && !better.Within(assumed) {
			break
		}
		// Smaller allowances before a step give better ranges after it.
		again = a.assumed == nil && e.Over(better) > 16 && (better.Flaw != nil || costOf(s.analysis.Graph).steps)
		e = better
	}
	if met() {
		return e
	}
	until := a.untilEnough
	if e.Flaw != nil {
		until = a.untilFlawless
	}
	parts := divided(regions)
	if parts == nil || work.Of(ctx).Now() > until || e.Flaw != nil && len(regions) == 1 && s.flawedAtPoint(ctx, regions) {
		return e
	}
	var joint *noise.Estimate
	for _, part := range parts {
		switch ofPart := s.refine(ctx, part, a, false); {
		case ofPart == nil || ofPart.Flaw != nil:
			return e
		case joint == nil:
			joint = ofPart
		default:
			joint.Include(ofPart)
		}
	}
	if e.Flaw == nil {
		joint.Narrow(e)
	}
	return joint
}

// over runs a pass. It returns nil if the context ends.
func (s *survey) over(ctx context.Context, box spec.Box, known noise.Known) *noise.Estimate {
	pass, err := s.analysis.Over(ctx, box, known, s.Threads)
	if err != nil {
		return nil
	}
	estimate := pass.Estimate // the rest of the pass is not kept
	return &estimate
}

// atPoint is the pass at one corner of the first region, or nil if the context ends. A centre would
// often be 0, where nothing rounds.
func (s *survey) atPoint(ctx context.Context, regions []spec.Region) *noise.Pass {
	corner := randomPoint(rand.New(rand.NewPCG(1, 2)), clipped(regions[0].Box, func(int) float64 { return 1 }), true)
	e, err := s.analysis.At(ctx, corner, s.Threads)
	if err != nil {
		return nil
	}
	return e
}

func (s *survey) flawedAtPoint(ctx context.Context, regions []spec.Region) bool {
	e := s.atPoint(ctx, regions)
	return e == nil || e.Flaw != nil
}

// divided returns two lists of regions that cover some, or nil. A single box is halved only if few inputs vary.
func divided(regions []spec.Region) [][]spec.Region {
	if n := len(regions); n > 1 {
		return [][]spec.Region{regions[:n/2], regions[n/2:]}
	}
	if n := varying(regions[0].Box); n == 0 || n > someInputs || isUnbounded(regions[0]) {
		return nil
	}
	parts := halves(regions[0].Box)
	return [][]spec.Region{{{Box: parts[0]}}, {{Box: parts[1]}}}
}

// ranges runs DeepPoly over a box, on the graph with the allowances of an estimate. It returns nil where it cannot.
func (s *survey) ranges(ctx context.Context, e *noise.Estimate, box spec.Box) noise.Known {
	g := s.analysis.Cover(e)
	if _, _, open := box.Unbounded(); open || g.Len() > mostPlanned || g.Len() > largeValues && int64(g.Len())*planBytes > s.Memory {
		return nil
	}
	const layerWork = 40 * work.Microsecond // of simplifying and planning
	work.Of(ctx).Add(layerWork * work.Amount(len(g.Layers)))
	g.Outputs = s.analysis.Roots()
	var simple subject
	if simple.graph, simple.numbers = simplify.Undisguised(ctx, g, box.Lower, box.Upper); simple.numbers == nil {
		simple = subject{graph: simplify.Graph(ctx, g, box.Lower, box.Upper), numbers: simplify.Same}
	}
	p, rowOf, err := plan.Compile[float32](ctx, simple.graph)
	if err != nil {
		return nil
	}
	p.Sets = support.Lay(s.task.Sets, p.Inputs)
	quiet := &run{Settings: s.unrecorded().Settings, reporter: &reporter{limits: s.limits}}
	t := newCascade(ctx, quiet, subject{}, p).tightener(box)
	t.Sweep(ctx, t.DeepPoly(), &tighten.Budget{Work: firstRation})
	return knownFrom(simple, rowOf, t.Bounds.Lo, t.Bounds.Hi)
}

// knownFrom reads the ranges of the sums of a graph from those of the rows of its subject's plan. An empty
// range says nothing.
func knownFrom[T cpu.Float](s subject, rowOf []int32, lo, hi []T) noise.Known {
	rows := slices.Clone(rowOf)
	for i, layer := range s.graph.Layers {
		if l, ok := layer.(*graph.Apply); ok { // only the row of a function has its argument tightened
			for k, row := range rowOf[s.graph.Start(i):s.graph.Start(i+1)] {
				if row >= 0 {
					rows[l.In[k]] = row
				}
			}
		}
	}
	return func(v graph.Value) noise.Interval {
		if row := rows[s.numbers(v)]; row >= 0 && lo[row] <= hi[row] {
			return noise.Interval{Lo: float64(lo[row]), Hi: float64(hi[row])}
		}
		return noise.Interval{Lo: -inf, Hi: inf}
	}
}
