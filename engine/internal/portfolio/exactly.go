package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/exact"
	"deepmip/engine/internal/work"
)

// exactly refutes what it can in rational arithmetic, within a limit.
func (r *run) exactly(ctx context.Context, regions []spec.Region, limit work.Amount) (open []spec.Region) {
	if len(regions) == 0 || ctx.Err() != nil {
		return regions
	}
	r.enter(stageExact, spec.Count(regions))
	r.lack("the margin is too thin for floating point, and there is no rule yet for rational arithmetic")
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	refuted := func(c *spec.Case) bool { return ctx.Err() == nil && r.refutedExactly(ctx, c) }
	for _, region := range regions {
		cases := slices.DeleteFunc(slices.Clone(region.Cases), refuted)
		open = append(open, spec.Of(cases)...)
	}
	return open
}

func (r *run) refutedExactly(ctx context.Context, c *spec.Case) bool {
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
