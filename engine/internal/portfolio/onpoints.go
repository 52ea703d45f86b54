package portfolio

import (
	"context"
	"math"
	"sync"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/enumerate"
	"deepmip/engine/internal/work"
)

const stagePoints = "the list of whole points"

// The numbers of points that are listed. Fewer do not repay a plan of their own, and more may be split.
const leastPoints, mostPoints = 128, 1 << 14

// byPoints refutes the whole points of some regions one by one, and returns the other regions and the points
// that it could not refute. It works in float64 from the start, since a point has nothing to lose but rounding.
func (r *run) byPoints(ctx context.Context, s subject, regions []spec.Region) (open, suspects []spec.Region) {
	if r.Method != Auto || s.whole == nil {
		return regions, nil
	}
	var p *plan.Plan[float64]
	var rowOf []int32
	var batches []*enumerate.Batch
	uses := sync.OnceValue(func() []int32 { uses, _ := s.graph.Uses(); return uses })
	for _, region := range regions {
		if r.judge.Witness() != nil || !listable(region.Box, s.whole, uses) {
			open = append(open, region)
			continue
		}
		if p == nil {
			if r.Certifying { // the list has no rule, so it may as well have every rewrite
				s = r.unrecorded().simplified(ctx, r.task.Graph, spec.Hull(r.task.Regions))
			}
			if p, rowOf, _ = plan.Compile[float64](ctx, s.graph); p == nil {
				return regions, nil
			}
			for range max(1, min(r.Threads, int(r.Memory/enumerate.Footprint(p)))) {
				batches = append(batches, enumerate.NewBatch(p, work.Of(ctx)))
			}
		}
		r.lack(noRuleForFloors)
		r.enter(stagePoints, len(region.Cases))
		cases := spec.Cases(spec.Shifted([]spec.Region{region}, p.Layers[p.Top()].Start))
		boxes, listed := enumerate.NewGrid(p, region.Box, s.whole).Refute(ctx, batches, cases, r.try)
		if !listed {
			open = append(open, region)
			continue
		}
		left := make([]spec.Region, len(boxes))
		for i, box := range boxes {
			left[i] = moved(region, box)
		}
		if suspects = append(suspects, left...); r.evidence != nil && s.numbers != nil {
			lo, hi := enumerate.Ranges(batches)
			r.evidence.note(ctx, region.Box, knownFrom(s, rowOf, lo, hi), left...)
		}
	}
	return open, suspects
}

// listable reports whether only whole inputs vary in a box, and give it a suitable number of points.
func listable(box spec.Box, whole []bool, uses func() []int32) bool {
	for i, lo := range box.Lower {
		if !whole[i] && !simplify.Fixed(lo, box.Upper[i]) {
			return false
		}
	}
	count := 1.0
	for i, lo := range box.Lower {
		if whole[i] && uses()[i] > 0 {
			count *= math.Floor(box.Upper[i]) - math.Floor(lo) + 1
		}
	}
	return leastPoints <= count && count <= mostPoints
}
