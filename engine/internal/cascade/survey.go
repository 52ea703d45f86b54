package cascade

import (
	"context"
	"fmt"
	"os"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/simplify"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/within"
	"deepmip/engine/internal/work"
)

// The allowance for rounding grows with the ranges that it is computed from. Intervals are the cheapest, but
// in a deep network they are far too wide. A survey compares their allowance with that at a single point.
// If it is much larger, or if there may be a flaw, the survey takes DeepPoly's ranges, and then divides the boxes.

// effort is the factor by which an allowance may exceed that at a point.
type effort float64

const (
	flawsOnly effort = 0 // any allowance will do
	loose     effort = 64
	fair      effort = 4
	tight     effort = 2 // and boxes are divided to get there
)

// survey finds the allowances of a graph.
type survey struct {
	*run
	task     *prepare.Task // which the analysis is of
	analysis *noise.Analysis
	effort   effort
	end      work.Amount // the reading of the meter after which no box is divided
}

func (r *run) newSurvey(task *prepare.Task) *survey { return r.surveyOf(task, task.Noise()) }

func (r *run) surveyOf(task *prepare.Task, subject noise.Subject) *survey {
	return &survey{run: r, task: task, analysis: noise.Analyse(subject)}
}

// covered returns a run on the graph with the allowances of an estimate.
func (s *survey) covered(e *noise.Estimate) *run {
	other := *s.run
	other.task, other.renumbered = s.task.Covered(s.analysis, e), s.analysis.Moved != nil
	return &other
}

// covering surveys some regions of a task, and returns a run that covers them or else a flaw. Both are nil if the
// context ends.
func (r *run) covering(ctx context.Context, task *prepare.Task, regions []goal.Region, e effort) (*run, *noise.Flaw) {
	s := r.newSurvey(task)
	switch estimate := s.estimate(ctx, regions, e); {
	case estimate == nil:
		return nil, nil
	case estimate.Flaw != nil:
		return nil, estimate.Flaw
	default:
		return s.covered(estimate), nil
	}
}

// estimate covers some regions. If the context ends, it returns the best so far, which may be nil.
func (s *survey) estimate(ctx context.Context, regions []goal.Region, e effort) *noise.Estimate {
	before := s.last.Stage
	s.enter(stageNoise, goal.Count(regions))
	meter := work.Of(ctx)
	s.effort, s.end = e, meter.Now()+min(s.Horizon/4, max(briefly, meter.Now()/4))
	estimate := s.over(ctx, regions, true)
	if ctx.Err() == nil {
		s.last.Stage = before
	}
	return estimate
}

// over is estimate for a part of the regions.
func (s *survey) over(ctx context.Context, regions []goal.Region, whole bool) *noise.Estimate {
	box := goal.Hull(regions)
	pass, err := s.analysis.Over(ctx, box, nil, s.Threads)
	if err != nil {
		return nil
	}
	estimate := pass.Estimate
	if s.effort == flawsOnly && estimate.Flaw == nil {
		return &estimate
	}
	least, err := s.analysis.At(ctx, centre(regions[0].Box), s.Threads)
	if err != nil {
		return &estimate
	}
	suffices := func() bool {
		if os.Getenv("DBG") != "" {
			fmt.Fprintf(os.Stderr, "survey %d regions: flaw %v ratio %.3g largest %.3g, at point %.3g; work %.3g\n", len(regions), estimate.Flaw, estimate.Over(least), estimate.Largest(), least.Largest(), float64(work.Of(ctx).Total()))
		}
		return estimate.Flaw == nil && (s.effort == flawsOnly || estimate.Over(least) <= float64(s.effort))
	}
	if suffices() {
		return &estimate
	}
	if whole || len(regions) == 1 {
		// The ranges hold on the graph with the allowances so far. So they may improve along with those.
		for improved := true; improved; {
			if pass, err = s.analysis.Over(ctx, box, s.ranges(ctx, &estimate, box), s.Threads); err != nil {
				return &estimate
			}
			improved = estimate.Over(&pass.Estimate) > 16 && (pass.Flaw != nil || s.hasSteps())
			if estimate = pass.Estimate; suffices() {
				return &estimate
			}
		}
	}
	hopeless := least.Flaw != nil && len(regions) == 1
	parts := s.divided(regions)
	if estimate.Flaw == nil && s.effort != tight || hopeless || parts == nil || work.Of(ctx).Now() > s.end {
		return &estimate
	}
	var joint *noise.Estimate
	for _, part := range parts {
		switch e := s.over(ctx, part, false); {
		case e == nil || e.Flaw != nil:
			return &estimate
		case joint == nil:
			joint = e
		default:
			joint.Include(e)
		}
	}
	return joint
}

func (s *survey) hasSteps() bool { return costOf(s.analysis.Graph).steps }

// centre is the middle of a box, or a point near its finite end.
func centre(box goal.Box) []float64 {
	box = clipped(box, func(int) float64 { return 1 })
	x := make([]float64, len(box.Lower))
	for i, lo := range box.Lower {
		x[i] = lo/2 + box.Upper[i]/2
	}
	return x
}

// divided returns two lists of regions that cover some, or nil. A single box is halved only if few inputs vary.
func (s *survey) divided(regions []goal.Region) [][]goal.Region {
	if n := len(regions); n > 1 {
		return [][]goal.Region{regions[:n/2], regions[n/2:]}
	}
	if n := varying(regions[0].Box); n == 0 || n > someInputs || isUnbounded(regions[0]) {
		return nil
	}
	parts := halves(regions[0].Box)
	return [][]goal.Region{{{Box: parts[0]}}, {{Box: parts[1]}}}
}

// ranges runs DeepPoly over a box, on the graph with the allowances of an estimate. It returns nil where it cannot.
func (s *survey) ranges(ctx context.Context, e *noise.Estimate, box goal.Box) noise.Known {
	g := s.analysis.Cover(e)
	if _, _, open := box.Unbounded(); open || g.Len() > mostPlanned || g.Len() > largeValues && int64(g.Len())*planBytes > s.Memory {
		return nil
	}
	g.Outputs = s.analysis.Roots()
	p, rowOf, err := plan.Compile[float32](ctx, simplify.Graph(ctx, g, box.Lower, box.Upper))
	if err != nil {
		return nil
	}
	p.Sets = within.Lay(s.task.Sets, p.Inputs)
	quiet := &run{Settings: s.unrecorded().Settings, reporter: &reporter{limits: s.limits}}
	t := newCascade(ctx, quiet, subject{}, p).tightener(box)
	for row := range t.Bounds.Keep {
		t.Bounds.Keep[row] = true
	}
	t.Sweep(ctx, t.DeepPoly(), &tighten.Ration{Work: firstRation})
	lo, hi := slices.Clone(t.Bounds.Lo), slices.Clone(t.Bounds.Hi)
	return func(v graph.Value) noise.Interval {
		if row := rowOf[v]; row >= 0 && lo[row] <= hi[row] {
			return noise.Interval{Lo: float64(lo[row]), Hi: float64(hi[row])}
		}
		return noise.Interval{Lo: -inf, Hi: inf}
	}
}
