package crown

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/bound"
)

// The linear program of a leaf knows only the box, and not the balls and choices within it. So there many
// small gradient steps stand in for it. A backward pass takes the options of a choice as their convex hull, so a
// leaf that stays open is split between two options.

var leafSteps = Schedule{Steps: 120, Rate: 0.3, Decay: 0.965}

// boundInSets bounds a leaf again, in the first lane. If it stays open and a choice is left, that becomes its
// candidate.
func (w *nodeWorker[T]) boundInSets(ctx context.Context, n *bound.Node) {
	b := w.b
	w.loadAlone(n)
	b.initSlopes()
	b.optimize(ctx, leafSteps, 0)
	w.recordPass(0, n)
	if n.Upper = min(n.Upper, b.upper[0]); n.Upper < 0 {
		return
	}
	if at, found := b.splitBetweenOptions(); found {
		n.Candidates = []bound.Split{at}
	}
}

// splitBetweenOptions picks the input of a choice over which the first lane's plane varies most, and splits it
// where it has no option.
func (b *Batch[T]) splitBetweenOptions() (best bound.Split, found bool) {
	sets := b.plan.Sets
	rows := slices.DeleteFunc(slices.Clone(b.view[0].Rows), func(row int32) bool { return !sets.Chosen(row) })
	lo, hi := make([]float64, len(rows)), make([]float64, len(rows))
	for d, row := range rows {
		lo[d], hi[d] = float64(b.lo[int(row)*Lanes]), float64(b.hi[int(row)*Lanes])
	}
	sets.Narrow(rows, lo, hi)
	most := -1.0
	for d, row := range rows {
		at := int(row) * Lanes
		from, to, divides := sets.Gap(row, lo[d], hi[d])
		point := float64(T(from/2 + to/2))
		reach := math.Abs(float64(b.v[at])) * (hi[d] - lo[d])
		if divides && from < point && point < to && reach > most {
			best = bound.Split{Row: row, Lo: float64(b.lo[at]), Point: point, Hi: float64(b.hi[at])}
			most, found = reach, true
		}
	}
	return best, found
}
