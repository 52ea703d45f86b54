package crown

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/relax"
)

// If a step function were split at a jump into two closed ranges, both would hold the point of the jump, and
// on one of them the function would never be constant. So that child stops a sliver short of the point.
//
// This is sound although no child covers the sliver. The function has the same value there as at the child's
// end, so the child's bound is off by at most a multiplier times the sliver's width. That is one more
// rounding of the end, or else far below plan.Tiny, and every pass allows for both.

const leastSliver = 1e-30

// sliver is the distance from a point to the next number of T on a side, -1 or 1.
func sliver[T cpu.Float](point, side float64) float64 {
	if point == 0 {
		return side * float64(T(leastSliver))
	}
	next := math.Nextafter(point, side*inf)
	return side*float64(plan.Up[T](side*next)) - point
}

// splitAtJump moves a split to a jump of f, if there is one at its point or at an end of its range. rises says
// whether the bound grows with the value of f.
func splitAtJump[T cpu.Float](f relax.Func, at bound.Split, rises bool) (_ bound.Split, found bool) {
	// Sign jumps on both sides of 0. That point stays with the child in which it adds nothing to the bound.
	sides := [...]float64{1, -1}
	if rises {
		sides = [...]float64{-1, 1}
	}
	for _, point := range [...]float64{at.Point, at.Lo, at.Hi} {
		for _, side := range sides {
			skip := sliver[T](point, side)
			next := point + skip
			// A jump lies at a multiple of 1/2, and so none lies inside the sliver.
			jumps := math.Abs(point) < 1<<21 && math.Mod(point, 0.5) == 0 && f.Eval(point) != f.Eval(next)
			if jumps && at.Lo <= next && next <= at.Hi {
				at.Point, at.Skip = point, skip
				return at, true
			}
		}
	}
	return at, false
}

// isConstant reports whether f is a step function that has no jump in a range.
func isConstant(f relax.Func, lo, hi float64) bool {
	least, most := f.Range(lo, hi)
	return f.Stepwise() && least == most
}

func (n *NodeBounder[T]) hasSteps() bool {
	stepwise := func(l plan.Layer[T]) bool { return l.Kind == plan.Curve && l.F.Stepwise() }
	return slices.ContainsFunc(n.Space.Plan.Layers[:n.Top], stepwise)
}
