package device

import (
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// A device differs from the CPU in three ways that matter to the allowance for rounding.
//
// It sums in another order. The products keep to the number of roundings that each row's slack allows for. The terms of
// a chunk are fewer than plan.Chunk, and the kernel total bounds the error of adding up the chunks as it goes.
//
// Its quotients and roots are not correctly rounded. They only choose slopes, multipliers and weights, and the bound
// is valid for any of those, so this needs no allowance.
//
// It may take a subnormal operand or result for 0. Ranges and constants are rounded outward to normal numbers before
// they go to it, and flushedWeights and setAllowance cover the rest.

const (
	leastNormal = 0x1p-126
	unit        = 0x1p-24
	// chunkUnit is the relative error of the sum of a chunk. A row has up to three terms, and each takes a few operations.
	chunkUnit = (3*chunkRows + 16) * unit
)

// normalAbove is the least float32 that is at least x and is not subnormal.
func normalAbove(x float32) float32 {
	switch {
	case x > 0:
		return max(x, leastNormal)
	case x > -leastNormal:
		return 0
	}
	return x
}

// moderate reports whether all that a pass over a view reads is below plan.Huge, as setAllowance assumes. A larger
// weight or result has made some slack infinite.
func moderate(bounds *crown.Bounds[float32], view plan.View) bool {
	huge := float32(plan.Huge[float32]())
	hugeSlack := func(row int32) bool { return !(bounds.Slack[row] < huge) }
	hugeRange := func(row int32) bool { return !(max(-bounds.Lo[row], bounds.Hi[row]) < huge) }
	top := len(view) - 1
	return !slices.ContainsFunc(view[top].Rows, hugeSlack) && !slices.ContainsFunc(view[0].Rows, hugeRange) &&
		!slices.ContainsFunc(view[:top], func(s plan.Slice) bool {
			return slices.ContainsFunc(s.Rows, hugeSlack) || slices.ContainsFunc(s.Unstable, hugeRange)
		})
}

// asBias writes a range that is not negative as a bias and a slack, which is how a shallow pass takes a ReLU's result.
func asBias(lo, hi float32) (bias, slack float32) {
	bias = normalAbove(lo/2 + hi/2)
	radius := max(float64(hi)-float64(bias), float64(bias)-float64(lo))
	return bias, normalAbove(plan.Up[float32](radius + chunkUnit*float64(hi)))
}

// unflushable moves the lines of a curve outward until each of their numbers is 0 or at least leastRadius. The allowance for
// the rounding of a mixture then exceeds what flushing could lose. size bounds the magnitude of the curve's argument.
func unflushable(l crown.Lines[float32], size float32) crown.Lines[float32] {
	for i, slope := range l.Slope {
		outward := float32(i/3*2 - 1)
		offset := outward * l.Offset[i]
		if slope != 0 && max(slope, -slope) < leastRadius {
			raised := float64(offset) + 2*leastRadius*float64(size)
			l.Slope[i], offset = 0, plan.Up[float32](math.Nextafter(raised, math.Inf(1)))
		}
		if offset != 0 && max(offset, -offset) < leastRadius {
			offset = leastRadius
		}
		l.Offset[i] = outward * offset
	}
	return l
}

// flushedWeights is what to add to the slack of each row, since all of its weights and its bias may be flushed.
func (n *network) flushedWeights() float64 {
	return leastNormal * plan.Huge[float32]() * float64(n.work)
}

func (n *network) setAllowance() {
	n.Unit, n.ProductUnit = chunkUnit, crown.ProductUnit(n.plan)

	// The allowance is itself a sum in float32, of a chunk's terms and then of the chunks and the atoms.
	terms := 3*chunkRows + 16 + float64(n.chunks()) + 2*float64(n.layers[len(n.layers)-1].rows)
	n.Raise = plan.Up[float32](math.Pow(1+2*unit, terms))

	// A flushed result is off by less than leastNormal, and is then multiplied by a value below Huge.
	results := 64 * float64(n.work+int(n.Values)) * plan.Huge[float32]()
	// A flushed coefficient loses its row's terms, whose magnitudes the slack holds at least 10 units of.
	operands := n.allSlack / unit
	n.Underflow = plan.Up[float32](plan.Tiny[float32]() + leastNormal*(results+operands))
}
