package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
)

// Split at a jump, both closed halves would hold the jump's own point, and one of them would never
// be level. So that half stops a sliver short of the point. The function is the same in the sliver as
// at the half's end, and a pass over the half is off there by its multiplier times the sliver's
// width. That is one more rounding of the end, or far below plan.Tiny, and every pass allows for both.

const leastSliver = 1e-30

// sliver is the distance from a point to the next one on a side, -1 or 1.
func sliver[T cpu.Float](point, side float64) float64 {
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

// splitAt is splitOf, which it betters for a polyline and a step function.
func (s *Neurons[T]) splitAt(b *crown.Batch[T], lane int, row int32) (at split, smaller bool) {
	at, smaller = splitOf(b, lane, row)
	l := &b.Plan.Layers[at.layer]
	if l.Kind == plan.Curve && l.F.Straight(at.lo, at.hi) {
		return at, false
	}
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
func level[T cpu.Float](b *crown.Batch[T], k int) bool {
	for _, row := range b.View[k].Rows {
		if at := int(row) * lanes; !isLevel(b.Plan.Layers[k].F, float64(b.Lo[at]), float64(b.Hi[at])) {
			return false
		}
	}
	return true
}

// follows reports whether intervals are to carry the splits on to the later layers.
func (s *Neurons[T]) follows() bool { return !s.Limits.ClosedHalves && s.hasSteps() }

// scales reports whether a factor of each product of a layer is as good as fixed in the first lane.
func scales[T cpu.Float](b *crown.Batch[T], k int) bool {
	fixed := func(row int32) bool {
		lo, hi := b.Lo[int(row)*lanes], b.Hi[int(row)*lanes]
		return float64(hi-lo) <= 1e-4*float64(max(-lo, hi))+1e3*plan.Tiny[T]()
	}
	return !slices.ContainsFunc(b.View[k].Products, func(e cpu.Link) bool { return !fixed(e.A) && !fixed(e.B) })
}

func (s *Neurons[T]) hasSteps() bool {
	stepwise := func(l plan.Layer[T]) bool { return l.Kind == plan.Curve && l.F.Stepwise() }
	return slices.ContainsFunc(s.Space.Plan.Layers[:s.Top], stepwise)
}

// inside moves a leaf's maximiser, which lies on its jumps, to the point of the box where all of
// a·x + c ≥ 0 hold by the largest share of their range.
func (s *Neurons[T]) inside(ctx context.Context, x, a, c, lo, hi []float64) []float64 {
	if !s.hasSteps() {
		return x
	}
	var slopes, constants []float64
	for i, constant := range c {
		row, reach, least := a[i*len(lo):][:len(lo)], 0.0, constant
		for d, slope := range row {
			reach += math.Abs(slope) * (hi[d] - lo[d])
			least += min(slope*lo[d], slope*hi[d])
		}
		if least >= 0 || reach == 0 { // it cannot fail, or cannot be helped
			continue
		}
		for _, slope := range row {
			slopes = append(slopes, slope/reach)
		}
		constants = append(constants, constant/reach)
	}
	if len(constants) == 0 {
		return x
	}
	if deepest, _, _, ok := lp.Deepest(ctx, slopes, constants, lo, hi); ok && deepest != nil {
		return deepest
	}
	return x
}
