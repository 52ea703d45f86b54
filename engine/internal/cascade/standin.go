package cascade

import (
	"context"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/within"
	"deepmip/engine/internal/work"
)

// standIn watches a search on a machine graph that stands in for the real one. Small errors can still
// be costly, where the later layers magnify them. So once a search proves long, the two graphs' first
// bounds are compared. A nil standIn lets every search go on.
type standIn struct {
	run      *run
	real     subject
	first    int32 // the row of the machine plan's first output
	compared bool
	dear     bool
}

const (
	trialSweeps = 6 // which keeps the comparison to a small share of the search
	leastTrial  = 20 * work.Millisecond
	dearGap     = 1.05 // times the real graph's
)

// trial is how long a search runs before costly is asked, given what its first bounds took.
func (s *standIn) trial(took work.Amount) work.Amount {
	switch {
	case s == nil:
		return work.Never
	case s.dear:
		return 0
	}
	return max(trialSweeps*took, leastTrial)
}

// costly reports whether the real graph is the easier one. The first region to ask settles that for all.
func (s *standIn) costly(ctx context.Context, region []goal.Region, gap float64) bool {
	if s == nil || ctx.Err() != nil {
		return false
	}
	if !s.compared {
		s.compared = true
		s.dear = gap > dearGap*s.realGap(ctx, goal.Shifted(region, -s.first))
	}
	return s.dear
}

// realGap is the worst first bound of one region's cases on the real graph.
func (s *standIn) realGap(ctx context.Context, region []goal.Region) float64 {
	p, _, err := plan.Compile[float32](ctx, s.real.graph)
	if err != nil {
		return inf
	}
	p.Sets = within.Lay(s.real.sets, p.Inputs)
	quiet := &run{Settings: s.run.Settings, reporter: &reporter{limits: s.run.limits}}
	shifted := goal.Shifted(region, p.Layers[p.Top()].Start)
	return newCascade(ctx, quiet, s.real, p).bound(ctx, shifted[0]).gap
}
