package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// rival is the step that will take over what a search leaves open. Small errors can be costly, where
// later layers magnify them. So once a search proves long, its first bounds are compared with the
// rival's, and it may be given up. A nil rival lets every search go on.
type rival struct {
	firstGap func(context.Context, spec.Region) float64
	factor   float64 // by which the search's gap must be the wider
	plain    float64 // the share of the gap from which the last pass's rounding alone settles it
	compared bool
	better   bool
}

const (
	trialSweeps = 5 // which keeps the comparison to a small share of the search
	leastTrial  = 20 * work.Millisecond
	// Errors widen the hidden ranges too, which added 4 to 13 times as much to the gaps of three ResNets and CNNs.
	plainShare = 0.02
)

// againstReal gives a machine graph the real one as its rival.
func (r *run) againstReal(enclosing, simple subject) subject {
	enclosing.rival = &rival{firstGap: firstGap[float32](r, simple), factor: 1.05, plain: plainShare}
	return enclosing
}

// againstDouble gives a graph with steps float64 as its rival, for a step makes much of one rounding.
func (r *run) againstDouble(s subject) subject {
	if c := costOf(s.graph); c.steps && c.weights <= freeWeights {
		s.rival = &rival{firstGap: firstGap[float64](r, s), factor: 2, plain: inf}
	}
	return s
}

// glance settles the matter without a comparison, if first bounds were costly and plainly suffer from errors.
func (v *rival) glance(took work.Amount, gap, allowance float64) {
	if v != nil && !v.compared && took > leastTrial && allowance > v.plain*gap {
		v.compared = true
		v.better = true
	}
}

// trial is how long a search runs before wins is asked, given what its first bounds took.
func (v *rival) trial(took work.Amount) work.Amount {
	switch {
	case v == nil:
		return work.Never
	case v.better:
		return 0
	}
	return max(trialSweeps*took, leastTrial)
}

// wins reports whether a region with that gap is better left to the rival. The first to ask settles it for all.
func (v *rival) wins(ctx context.Context, region spec.Region, gap float64) bool {
	if v == nil || ctx.Err() != nil {
		return false
	}
	if !v.compared {
		v.compared = true
		v.better = gap > v.factor*v.firstGap(ctx, region)
	}
	return v.better
}

// firstGap returns a function for the worst first bound of a region's cases, which records and reports nothing.
func firstGap[T cpu.Float](r *run, s subject) func(context.Context, spec.Region) float64 {
	return func(ctx context.Context, region spec.Region) float64 {
		p, _, err := plan.Compile[T](ctx, s.graph)
		if err != nil {
			return inf
		}
		p.Sets = support.Lay(s.sets, p.Inputs)
		quiet := &run{Settings: r.Settings, reporter: &reporter{limits: r.limits}}
		shifted := spec.Shifted([]spec.Region{region}, p.Layers[p.Top()].Start)
		return newCascade(ctx, quiet, s, p).bound(ctx, shifted[0]).gap
	}
}
