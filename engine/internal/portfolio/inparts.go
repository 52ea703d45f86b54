package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/partial"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/search/enumerate"
	"deepmip/engine/internal/team"
	"deepmip/engine/internal/work"
)

// Many boxes may each fix nearly all the inputs, but to different values, so that nothing folds. The
// boxes that vary the same inputs are then searched on the part of the graph that depends on those.

const mostMoving = 0.5 // of the values

// inParts refutes the regions that suit it. It returns what that leaves, and the other regions.
func inParts[T cpu.Float](ctx context.Context, r *run, s subject, regions []spec.Region) (left remainder, rest []spec.Region) {
	if r.Method != Auto || r.Certifying || len(regions) <= fewRegions || len(s.sets.Inputs()) > 0 {
		return left, regions
	}
	groups, rest := partial.Groups(regions, fewInputs)
	for _, group := range groups {
		if ctx.Err() != nil || !worthParting(s, group) {
			rest = append(rest, group.Regions...)
			continue
		}
		parts := partial.Part(s.graph, group.Varying)
		for some := range slices.Chunk(group.Regions, max(keptNumbers/(parts.Moving.Inputs+1), cpu.Lanes)) {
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

func worthParting(s subject, g partial.Group) bool {
	whole := func(i int) bool { return s.whole != nil && s.whole[i] }
	return len(g.Regions) > fewRegions && !slices.ContainsFunc(g.Varying, whole) && partial.MovingShare(s.graph, g.Varying) <= mostMoving
}

// widestConstant admits a runtime's rounding in float32 alone. Intervals overrate it, and so the last
// try is on the whole graph.
func widestConstant[T cpu.Float]() float64 {
	if cpu.Single[T]() {
		return 1e-3
	}
	return 1e-9
}

// constantsIn encloses the outputs of a steady part in each region. Those that the context cuts off are nil.
func constantsIn(ctx context.Context, r *run, steady *graph.Graph, regions []spec.Region) []*spec.Box {
	boxes := make([]*spec.Box, len(regions))
	p, _, err := plan.Compile[float64](ctx, steady)
	if err != nil {
		return boxes
	}
	batches := make([]*enumerate.Batch, max(1, min(r.Threads, int(r.Memory/(enumerate.Footprint(p)+1)))))
	team.Each(len(batches), (len(boxes)+cpu.Lanes-1)/cpu.Lanes, func(worker, job int) {
		if ctx.Err() != nil {
			return
		}
		if batches[worker] == nil {
			batches[worker] = enumerate.NewBatch(p, work.Of(ctx))
		}
		first := job * cpu.Lanes
		for lane, box := range batches[worker].Outputs(regions[first:min(first+cpu.Lanes, len(boxes))]) {
			boxes[first+lane] = &box
		}
	})
	return boxes
}

func refuteMoving[T cpu.Float](ctx context.Context, r *run, s subject, problem *partial.Problem) remainder {
	if len(problem.Regions) == 0 {
		return remainder{}
	}
	onPart := *r
	onPart.relay = func(c *spec.Case, point []float64) bool { return r.try(problem.Restore(c, point)) }
	hull := spec.Hull(problem.Regions)
	moving := subject{graph: simplify.Graph(ctx, problem.Graph(), hull.Lower, hull.Upper), exact: s.exact}
	if whole := s.rounding; whole != nil && whole.Needed != nil {
		needed := func(worker int, pieces []spec.Region) [][]float64 { return whole.Needed(worker, problem.Back(pieces)) }
		moving.rounding = &bab.Rounding{Assumed: whole.Assumed, Needed: needed, Loose: whole.Loose}
	}
	left := refuteWhole[T](ctx, &onPart, moving, problem.Regions)
	return remainder{open: problem.Back(left.open), rounding: left.rounding}
}
