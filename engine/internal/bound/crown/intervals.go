package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// A split at the jump of a step function makes it constant, and no gradient passes back through a constant. So the
// multipliers hardly learn what the split means for later layers, which intervals show at once: that other steps
// are constant too, that a factor is fixed, or that the splits contradict each other.

// rangeWork is what the range of a curve costs, in one lane.
const rangeWork = 60

// propagateIntervals narrows the ranges in each lane to what those of the earlier layers imply, after load and
// setRange. It returns a bound on each lane's goal, which is -Inf if no input is left. It overwrites the moments.
func (b *Batch[T]) propagateIntervals(bounds *Bounds[T]) (upper [Lanes]float64) {
	centre, reach, size := b.moments[0], b.moments[1], b.moments[2]
	unit, top := T((MaxGenerators+8)*plan.Unit[T]()), len(b.view)-1
	var empty [Lanes]bool
	for k := range b.view {
		l, s := &b.plan.Layers[k], &b.view[k]
		b.charge(4 * (layerWork + s.Work()))
		if k == top {
			b.loadLayer(bounds, 0, s.Rows)
		} else {
			b.loadLayer(bounds, 0, others(s.Rows, s.Unstable))
		}
		switch l.Kind {
		case plan.Input:
		case plan.Product:
			cpu.ProductRange(s.Products, b.lo, b.hi, unit, T(plan.Tiny[T]()))
		default:
			l.Affine(s, centre, b.bias)
			b.fill(s.Rows, reach, b.plan.Noise)
			l.MulAbs(s, reach, reach) // the radii cover the rounding already
			cpu.Enclose(s.Rows, b.lo, b.hi, centre, reach, unit)
		}
		b.markEmpty(s.Rows, &empty)
		switch {
		case k == top:
			continue
		case l.Kind == plan.ReLU:
			cpu.ReLURange(s.Rows, centre, reach, b.lo, b.hi)
		case l.Kind == plan.Curve:
			b.propagateCurves(k, centre, reach)
		default:
			cpu.Copy(s.Rows, centre, b.lo)
			cpu.Copy(s.Rows, reach, b.hi)
		}
		cpu.SealBox(s.Rows, centre, reach, size, l.Forward, l.Backward, T(plan.Huge[T]()))
	}
	for lane, goal := range b.goals {
		upper[lane] = inf
		for _, a := range goal {
			at := b.at(a.Row, lane)
			sum := max(a.Sign*float64(b.lo[at]), a.Sign*float64(b.hi[at])) + a.Constant()
			upper[lane] = min(upper[lane], math.Nextafter(sum, inf))
		}
		if empty[lane] {
			upper[lane] = -inf
		}
	}
	return upper
}

// others lists the rows that are not among some of them. Both lists are in order.
func others(rows, some []int32) (rest []int32) {
	for _, row := range rows {
		if len(some) > 0 && some[0] == row {
			some = some[1:]
		} else {
			rest = append(rest, row)
		}
	}
	return rest
}

// markEmpty marks the lanes in which a range is empty, and gives it a point, as any range will do there.
func (b *Batch[T]) markEmpty(rows []int32, empty *[Lanes]bool) {
	for _, row := range rows {
		lo, hi := cpu.Row(b.lo, row), cpu.Row(b.hi, row)
		for lane := range Lanes {
			if lo[lane] > hi[lane] {
				empty[lane], lo[lane] = true, hi[lane]
			}
		}
	}
}

// propagateCurves writes the range of each curve's result. One that has become constant gets a constant relaxation;
// the others keep theirs, which still hold.
func (b *Batch[T]) propagateCurves(k int, least, most []T) {
	f := b.plan.Layers[k].F
	for _, row := range b.view[k].Rows {
		for at := int(row) * Lanes; at < int(row+1)*Lanes; at++ {
			lo, hi := f.Range(float64(b.lo[at]), float64(b.hi[at]))
			least[at], most[at] = plan.Down[T](lo), plan.Up[T](hi)
			for i := 0; i < 3 && lo == hi; i++ {
				b.slope[i][at], b.offset[i][at] = 0, least[at]
				b.slope[3+i][at], b.offset[3+i][at] = 0, most[at]
			}
		}
	}
	b.charge(rangeWork * Lanes * len(b.view[k].Rows))
}
