package engine

import (
	"context"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/simplify"
)

// byDifferences returns the cases left after bounding the differences between two nearly equal
// networks. That cannot decide everything, so it gets a quarter of the time, and at most a minute.
// With few inputs it gets much less, since splitting them soon makes the plain bounds as good.
func (s *session) byDifferences(ctx context.Context, g *goals) [][]*attack.Case {
	if g.pair == nil || s.Method != Auto || len(g.regions) == 0 {
		return g.regions
	}
	enclosing := simplify.Differences(g.Graph, *g.pair)
	if enclosing == nil {
		return g.regions
	}
	lower, upper := hull(g.regions)
	p, err := planFor[float32](ctx, g, simplify.Graph(ctx, enclosing, lower, upper))
	if err != nil {
		return g.regions
	}
	limit := time.Minute
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/4)
	}
	if len(p.Inputs) <= fewInputs {
		limit = min(limit, briefly/4)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	open, _ := newCascade(s, p, make([]bool, len(p.Inputs))).run(ctx, g.regions)
	return open
}
