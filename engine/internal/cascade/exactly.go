package cascade

import (
	"context"
	"slices"

	"deepmip/engine/internal/exact"
	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/work"
)

// exactly refutes what it can in rational arithmetic, within a limit.
func (r *run) exactly(ctx context.Context, regions []goal.Region, limit work.Amount) (open []goal.Region) {
	if len(regions) == 0 || ctx.Err() != nil {
		return regions
	}
	r.enter(stageExact, goal.Count(regions))
	r.lack("the margin is too thin for floating point, and there is no rule yet for rational arithmetic")
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	refuted := func(c *goal.Case) bool { return ctx.Err() == nil && r.refutedExactly(ctx, c) }
	for _, region := range regions {
		cases := slices.DeleteFunc(slices.Clone(region.Cases), refuted)
		open = append(open, goal.Of(cases)...)
	}
	return open
}

func (r *run) refutedExactly(ctx context.Context, c *goal.Case) bool {
	layer := &graph.Affine{}
	for i, a := range c.Goal {
		layer.Bias = append(layer.Bias, a.Offset)
		layer.Entries = append(layer.Entries, graph.Entry{Row: int32(i), Col: r.task.Outputs[a.Row], W: a.Sign})
	}
	sums := r.task.Rewritten()
	var atoms []exact.Atom
	for i, v := range sums.Add(layer) {
		atoms = append(atoms, exact.Atom{Value: v, Strict: r.task.Given[c.ID].Strict[i]})
	}
	outcome, point := exact.Decide(ctx, sums, c.Lower, c.Upper, atoms)
	if outcome == exact.Feasible {
		r.judge.Try(c, point)
	}
	return outcome == exact.Infeasible
}
