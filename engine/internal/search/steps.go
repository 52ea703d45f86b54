package search

import (
	"math"

	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/relax"
)

// Split at a jump, both closed halves would hold the jump's own point, and one of them would never
// be level. So that half stops a sliver short of the point. The function is the same in the sliver as
// at the half's end, and a pass over the half is off there by its multiplier times the sliver's
// width. That is one more rounding of the end, or far below plan.Tiny, and every pass allows for both.

const leastSliver = 1e-30

// sliver is the distance from a point to the next one on a side, -1 or 1.
func sliver[T kernel.Float](point, side float64) float64 {
	if point == 0 {
		return side * float64(T(leastSliver))
	}
	next := math.Nextafter(point, side*math.Inf(1))
	return side*float64(plan.Up[T](side*next)) - point
}

func isLevel(f relax.Func, lo, hi float64) bool {
	least, most := f.Range(lo, hi)
	return f.Stepwise() && least == most
}

// splitAt is splitOf, which it betters for a step function.
func (s *Neurons[T]) splitAt(b *backsub.Batch[T], lane int, row int32) (at split, smaller bool) {
	at, smaller = splitOf(b, lane, row)
	l := &b.Plan.Layers[at.layer]
	if l.Kind != plan.Curve || !l.F.Stepwise() || s.Limits.ClosedHalves {
		return at, smaller
	}
	if isLevel(l.F, at.lo, at.hi) {
		return at, false
	}
	// Sign jumps on both sides of 0. That point stays with the half in which it adds nothing to the bound.
	sides := [...]float64{1, -1}
	if b.Rises(row, lane) {
		sides = [...]float64{-1, 1}
	}
	for _, point := range [...]float64{at.point, at.lo, at.hi} {
		for _, side := range sides {
			skip := sliver[T](point, side)
			next := point + skip
			// A jump lies at a multiple of 1/2, and so none lies inside the sliver.
			jumps := math.Abs(point) < 1<<21 && math.Mod(point, 0.5) == 0 && l.F.Eval(point) != l.F.Eval(next)
			if jumps && at.lo <= next && next <= at.hi {
				at.point, at.skip = point, skip
				return at, true
			}
		}
	}
	return at, smaller
}

// level reports whether every curve of a slice is constant in the first lane.
func level[T kernel.Float](b *backsub.Batch[T], k int) bool {
	for _, row := range b.View[k].Rows {
		if at := int(row) * lanes; !isLevel(b.Plan.Layers[k].F, float64(b.Lo[at]), float64(b.Hi[at])) {
			return false
		}
	}
	return true
}
