package engine

import (
	"context"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/exact"
	"deepmip/engine/internal/graph"
)

// briefly is how long a step gets when a more general one is still to come.
const briefly = 200 * time.Millisecond

// exactly refutes what it can in rational arithmetic, within a time limit unless that is 0.
func (s *session) exactly(ctx context.Context, g *goals, regions [][]*attack.Case, limit time.Duration) [][]*attack.Case {
	if !s.exact || len(regions) == 0 || ctx.Err() != nil {
		return regions
	}
	s.report(stageExact, count(regions), s.state.Gap)
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	refuted := func(c *attack.Case) bool {
		if ctx.Err() != nil {
			return false
		}
		sums, layer := g.Rewritten(), &graph.Affine{}
		var atoms []exact.Atom
		for i, a := range c.Goal {
			layer.Bias = append(layer.Bias, a.Offset)
			layer.Entries = append(layer.Entries, graph.Entry{Row: int32(i), Col: g.Outputs[a.Row-g.first], W: a.Sign})
		}
		for i, v := range sums.Add(layer) {
			atoms = append(atoms, exact.Atom{Value: v, Strict: g.strict[c.ID][i]})
		}
		outcome, point := exact.Decide(ctx, sums, c.Lower, c.Upper, atoms)
		if outcome == exact.Feasible {
			s.judge.try(c, point)
		}
		return outcome == exact.Infeasible
	}
	for i := range regions {
		regions[i] = slices.DeleteFunc(regions[i], refuted)
	}
	return slices.DeleteFunc(regions, func(cases []*attack.Case) bool { return len(cases) == 0 })
}

func count(regions [][]*attack.Case) (n int) {
	for _, cases := range regions {
		n += len(cases)
	}
	return n
}
