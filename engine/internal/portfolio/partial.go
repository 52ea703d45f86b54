package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/partial"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/search/enumerate"
	"deepmip/engine/internal/work"
)

// Many boxes may each fix nearly all the inputs, but to different values, so that nothing folds. The
// boxes that vary the same inputs are then searched on the part of the graph that depends on those.

const (
	mostDynamic = 0.5 // of the values
	// widestConstant is the largest relative width of a constant. It admits a runtime's rounding in float32. Intervals
	// overrate that, and so the last try is on the whole graph.
	widestConstant = 1e-3
)

func (p *problem) hasManyBoxes() bool { return len(p.Open) > p.FewRegions && p.query.Sets.Empty() }

// evaluatePartially refutes the regions that suit it. What it leaves of them is not tried again in the same phase.
func (p *problem) evaluatePartially(ctx context.Context) {
	s := p.simplify(ctx)
	groups, rest := partial.Groups(p.Open, p.FewInputs, p.AlikeRegions)
	var left solver.Remainder
	for _, group := range groups {
		whole := func(i int) bool { return s.Whole[i] }
		if ctx.Err() != nil || len(group.Regions) <= p.FewRegions || slices.ContainsFunc(group.Varying, whole) ||
			partial.DynamicShare(s.Graph, group.Varying) > mostDynamic {
			rest = append(rest, group.Regions...)
			continue
		}
		parts := partial.Split(s.Graph, group.Varying)
		for some := range slices.Chunk(group.Regions, max(solver.KeptNumbers/(parts.Dynamic.Inputs+1), cpu.Lanes)) {
			dynamic := parts.NewProblem(widestConstant)
			for i, constants := range p.constantsIn(ctx, parts.Static, some) {
				if constants == nil || !dynamic.Add(some[i], *constants) {
					rest = append(rest, some[i])
				}
			}
			left.Add(p.refuteDynamic(ctx, dynamic))
		}
	}
	if len(rest) < len(p.Open) {
		p.Open = rest
		p.tried.Add(left)
	}
}

// constantsIn encloses the outputs of a static part in each region. Those that the context cuts off are nil.
func (p *problem) constantsIn(ctx context.Context, static *graph.Graph, regions []spec.Region) []*spec.Box {
	boxes := make([]*spec.Box, len(regions))
	compiled, _, err := plan.Compile[float64](ctx, static)
	if err != nil {
		return boxes
	}
	batches := make([]*enumerate.Batch, max(1, min(p.Threads, int(p.Memory/(enumerate.Footprint(compiled)+1)))))
	work.Of(ctx).Each(len(batches), (len(boxes)+cpu.Lanes-1)/cpu.Lanes, func(worker, job int) {
		if ctx.Err() != nil {
			return
		}
		if batches[worker] == nil {
			batches[worker] = enumerate.NewBatch(compiled, work.Of(ctx))
		}
		first := job * cpu.Lanes
		for lane, box := range batches[worker].Outputs(regions[first:min(first+cpu.Lanes, len(boxes))]) {
			boxes[first+lane] = &box
		}
	})
	return boxes
}

// refuteDynamic refutes some regions on the part of the graph that depends on their varying inputs.
func (p *problem) refuteDynamic(ctx context.Context, dynamic *partial.Problem) solver.Remainder {
	if len(dynamic.Regions) == 0 {
		return solver.Remainder{}
	}
	hull, part := spec.Hull(dynamic.Regions), dynamic.Graph()
	reduced := solver.Problem{
		Graph:        simplify.Graph(ctx, part, hull.Lower, hull.Upper),
		Judge:        func(c *spec.Case, point []float64) bool { return p.judge.Try(dynamic.Restore(c, point)) },
		ExactFollows: true, // or else the whole graph does
	}
	if whole, recorded := p.subject(p.simplify(ctx).Graph, dynamic.Back(dynamic.Regions)); recorded {
		_, before := part.Uses()
		_, after := reduced.Graph.Uses()
		reduced.Book, reduced.Origin = p.book, whole
		reduced.Origin.Part, reduced.Origin.Merged = dynamic.Whole(), !slices.Equal(before[1:], after[1:]) // the first only adds errors
	}
	if whole := p.allowance; whole != nil && whole.Needed != nil {
		needed := func(ctx context.Context, pieces []spec.Region) [][]float64 {
			return whole.Needed(ctx, dynamic.Back(pieces))
		}
		reduced.Allowance = &bab.Rounding{Assumed: whole.Assumed, Needed: needed, Loose: whole.Loose}
	}
	left := p.refuteReduced(ctx, reduced, dynamic.Regions)
	if left.Thin { // float64 goes on at once, for the constants cost more than many a search
		precise := *p
		precise.phase = double
		left = precise.refuteReduced(ctx, reduced, left.Open)
	}
	return solver.Remainder{Open: dynamic.Back(left.Open), Thin: left.Thin}
}
