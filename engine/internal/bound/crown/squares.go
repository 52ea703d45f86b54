package crown

import (
	"context"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/relax"
)

// Where a bound falls as a square grows, the square is replaced by a tangent, and the best tangent loses nothing. So
// splitting it gains only what more gradient steps would, and a node that has nothing better to split gets those.

var tangentSteps = Schedule{Steps: 250, Rate: 0.15, Decay: 0.985}

// hasTangents reports whether layer k squares its arguments, and α may choose any tangent.
func (b *Batch[T]) hasTangents(k int) bool {
	l := &b.plan.Layers[k]
	return l.Kind == plan.Curve && l.F == relax.Func{Kind: relax.Pow, Param: 2}
}

// lacksOnlySteps reports whether the best candidate of some open lane is a square that has a tangent.
func (b *Batch[T]) lacksOnlySteps(best *[Lanes]candidate) bool {
	for lane, c := range best {
		if b.goals[lane] != nil && b.upper[lane] >= 0 && c.score > 0 && b.hasTangents(b.plan.LayerOf(c.row)) && !b.rises(c.row, lane) {
			return true
		}
	}
	return false
}

// improve is a further optimize, which keeps the earlier bounds where they are better.
func (b *Batch[T]) improve(ctx context.Context, schedule Schedule) {
	upper, rounding := b.upper, b.rounding
	b.optimize(ctx, schedule, 0)
	b.restoreBest(inf)
	for lane := range upper {
		if upper[lane] < b.upper[lane] {
			b.upper[lane], b.rounding[lane] = upper[lane], rounding[lane]
		}
	}
}
