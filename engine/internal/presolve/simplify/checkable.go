package simplify

import (
	"context"

	"deepmip/engine/internal/model/graph"
)

// checkersRounding is charged on each constant that is folded, since the checker rounds even what
// cancels exactly here.
const checkersRounding = 0x1p-42

// Checkable is Graph without the rewrites that a checker on the graph as loaded cannot follow: it caps
// no softmax, and multiplies no layers out, which would give tighter intervals than theirs.
func Checkable(ctx context.Context, g *graph.Graph, lo, hi []float64) *graph.Graph {
	s := &simplifier{Graph: g.Rewritten(), checkable: true}
	s.substitute(ctx, lo, hi)
	s.merge(ctx)
	if s.outOfRange || ctx.Err() != nil {
		return g
	}
	return s.Graph
}
