package crown

import (
	"context"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/lp"
)

// In an optimisation, a leaf can close only once the threshold has risen above its best point. That point lies on the
// edge of the constraints, where the judge refuses it for lack of a margin. So points ever further inside are offered.

// offerBest offers the attacker the best point of a leaf whose goal rises. It reports whether the threshold has moved.
func (w *nodeWorker[T]) offerBest(ctx context.Context, n *bound.Node, p leafLP) bool {
	// The last variable is by how much all the atoms that rise exceed their threshold. It is below 0 at the best point so far.
	size, least, most := len(p.lo), 0.0, 0.0
	var a, fixed, fixedConstants []float64
	for i, c := range p.c {
		row := p.a[i*size:][:size]
		if a = append(a, row...); i < len(n.Goal) && n.Goal[i].Level != nil {
			for d, slope := range row {
				c += max(slope*p.lo[d], slope*p.hi[d])
			}
			a, least, most = append(a, -1), min(least, n.Goal[i].Constant()-n.Goal[i].Aimed()), max(most, c)
		} else {
			a, fixed, fixedConstants = append(a, 0), append(fixed, row...), append(fixedConstants, c)
		}
	}
	excess := append(make([]float64, size), 1)
	best, _, _, status := lp.Maximize(ctx, excess, a, p.c, append(slices.Clone(p.lo), least), append(slices.Clone(p.hi), most))
	if status != lp.Optimal {
		return false
	}
	best = best[:size]
	inside := leafLP{a: fixed, c: fixedConstants, lo: p.lo, hi: p.hi}.interior(ctx, best)
	aims, point := n.Goal.Aims(), make([]float64, size)
	for _, share := range []float64{0, 0x1p-21, 0x1p-19, 0x1p-17, 0x1p-15, 0x1p-13, 0x1p-10, 0x1p-6, 0x1p-2} {
		for d := range point {
			point[d] = best[d] + share*(inside[d]-best[d])
		}
		if w.Attacker.Offer(n.Case, point); n.Goal.Aims() != aims {
			return true
		}
	}
	return false
}
