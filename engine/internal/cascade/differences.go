package cascade

import (
	"context"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/simplify"
	"deepmip/engine/internal/work"
)

// byDifferences returns what is left after bounding the differences between two nearly equal
// networks. That cannot decide everything, so it gets a quarter of the work, and at most a minute's.
// With few inputs it gets much less, since splitting them soon makes the plain bounds as good.
func (r *run) byDifferences(ctx context.Context, regions []goal.Region) []goal.Region {
	if r.task.Pair == nil || r.Method != Auto || r.Certifying || len(regions) == 0 {
		return regions
	}
	enclosing := simplify.Differences(r.task.Graph, *r.task.Pair)
	if enclosing == nil {
		return regions
	}
	box := goal.Hull(regions)
	enclosing = simplify.Graph(ctx, enclosing, box.Lower, box.Upper)

	limit := min(60*work.Second, r.Horizon/4)
	if inputsRead(enclosing) <= fewInputs {
		limit = min(limit, briefly/4)
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	return refute[float32](ctx, r, subject{graph: enclosing}, regions).open
}

// inputsRead counts the inputs that a graph's outputs depend on.
func inputsRead(g *graph.Graph) int {
	uses, _ := g.Uses()
	n := 0
	for _, count := range uses[:g.Inputs] {
		if count > 0 {
			n++
		}
	}
	return n
}
