package cascade

import (
	"context"
	"slices"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/parted"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/points"
	"deepmip/engine/internal/search"
	"deepmip/engine/internal/simplify"
	"deepmip/engine/internal/team"
	"deepmip/engine/internal/work"
)

// Many boxes may each fix nearly all the inputs, but to different values, so that nothing folds. The
// boxes that vary the same inputs are then searched on the part of the graph that depends on those.

const mostMoving = 0.5 // of the values

// inParts refutes the regions that suit it. It returns what that leaves, and the other regions.
func inParts[T kernel.Float](ctx context.Context, r *run, s subject, regions []goal.Region) (left remainder, rest []goal.Region) {
	if r.Method != Auto || r.Certifying || len(regions) <= fewRegions || len(s.sets.Inputs()) > 0 {
		return left, regions
	}
	groups, rest := parted.Groups(regions, fewInputs)
	for _, group := range groups {
		if ctx.Err() != nil || !worthParting(s, group) {
			rest = append(rest, group.Regions...)
			continue
		}
		parts := parted.Part(s.graph, group.Varying)
		for some := range slices.Chunk(group.Regions, max(keptNumbers/(parts.Moving.Inputs+1), kernel.Lanes)) {
			problem := parts.NewProblem(widestConstant[T]())
			for i, constants := range constantsIn(ctx, r, parts.Steady, some) {
				if constants == nil || !problem.Add(some[i], *constants) {
					rest = append(rest, some[i])
				}
			}
			left.add(refuteMoving[T](ctx, r, s, problem))
		}
	}
	return left, rest
}

func worthParting(s subject, g parted.Group) bool {
	whole := func(i int) bool { return s.whole != nil && s.whole[i] }
	return len(g.Regions) > fewRegions && !slices.ContainsFunc(g.Varying, whole) && parted.MovingShare(s.graph, g.Varying) <= mostMoving
}

// widestConstant admits a runtime's rounding in float32 alone. Intervals overrate it, and so the last
// try is on the whole graph.
func widestConstant[T kernel.Float]() float64 {
	if kernel.Single[T]() {
		return 1e-3
	}
	return 1e-9
}

// constantsIn encloses the outputs of a steady part in each region. Those that the context cuts off are nil.
func constantsIn(ctx context.Context, r *run, steady *graph.Graph, regions []goal.Region) []*goal.Box {
	boxes := make([]*goal.Box, len(regions))
	p, _, err := plan.Compile[float64](ctx, steady)
	if err != nil {
		return boxes
	}
	batches := make([]*points.Batch, max(1, min(r.Threads, int(r.Memory/(points.Footprint(p)+1)))))
	team.Each(len(batches), (len(boxes)+kernel.Lanes-1)/kernel.Lanes, func(worker, job int) {
		if ctx.Err() != nil {
			return
		}
		if batches[worker] == nil {
			batches[worker] = points.NewBatch(p, work.Of(ctx))
		}
		first := job * kernel.Lanes
		for lane, box := range batches[worker].Outputs(regions[first:min(first+kernel.Lanes, len(boxes))]) {
			boxes[first+lane] = &box
		}
	})
	return boxes
}

func refuteMoving[T kernel.Float](ctx context.Context, r *run, s subject, problem *parted.Problem) remainder {
	if len(problem.Regions) == 0 {
		return remainder{}
	}
	onPart := *r
	onPart.relay = func(c *goal.Case, point []float64) bool { return r.try(problem.Restore(c, point)) }
	hull := goal.Hull(problem.Regions)
	moving := subject{graph: simplify.Graph(ctx, problem.Graph(), hull.Lower, hull.Upper), exact: s.exact}
	if whole := s.rounding; whole != nil && whole.Needed != nil {
		needed := func(worker int, pieces []goal.Region) [][]float64 { return whole.Needed(worker, problem.Back(pieces)) }
		moving.rounding = &search.Rounding{Assumed: whole.Assumed, Needed: needed, Loose: whole.Loose}
	}
	left := refuteWhole[T](ctx, &onPart, moving, problem.Regions)
	return remainder{open: problem.Back(left.open), rounding: left.rounding}
}
