package check

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A pass replaces s·f(z) by λ·z, and pays the largest value of their difference in the range of z.
// That is valid for any λ. So only the costs in this file must be right: the slopes follow the proof's
// advice. Each cost allows for its own rounding, and is NaN or +Inf if a range is unbounded or a product overflows.

// frame lists the ranges that a proof draws its lines for.
type frame struct {
	cells []cell
	place []int32 // of each value in cells, plus 1; otherwise 0, or as for a stable ReLU
}

// inactive is the place of a ReLU without a cell that the frame's sweep has shown to be 0. A pass may drop its coefficient.
// If the ReLU is shown to equal its argument z, its place is active - z, and a pass may go straight to z.
const inactive, active = -1, -2

// cell is the result of a function, with a range for its argument, or of a product, with one for each factor.
type cell struct {
	a, b    span
	lines   *relax.Hull // saves drawing them again
	linesOn span
	tied    bool
	tie     *tie // once the sweep has come to it
}

func (f *frame) cell(v graph.Value) *cell {
	if f.place[v] <= 0 {
		return nil
	}
	return &f.cells[f.place[v]-1]
}

// drawnFor is the range to draw a function's lines for. It holds the range of the argument z.
func (c *cell) drawnFor(z span, result *fact) span {
	if c == nil {
		return z
	}
	return span{min(max(c.a.lo, result.advice.lo), z.lo), max(min(c.a.hi, result.advice.hi), z.hi)}
}

// hull returns lines that enclose f on the range of z. Next to an open end they may miss it by their slope times
// one rounding of that end, which their cost allows for.
func (c *cell) hull(f relax.Func, z, result *fact) *relax.Hull {
	on := c.drawnFor(z.inner(f), result)
	if c.lines != nil && c.linesOn == on {
		return c.lines
	}
	lines := f.Hull(on.lo, on.hi)
	return &lines
}

// reluSlope is that of the chord, or alpha where a line under the kink is needed.
func reluSlope(on span, under bool, alpha float64) float64 {
	const negligible = 1e-100
	switch {
	case on.lo >= -negligible:
		return 1
	case on.hi <= negligible:
		return 0
	case under:
		return alpha
	}
	return on.hi / (on.hi - on.lo)
}

// reluCost is the largest value of s·relu(z) - λ·z, which is at an end or at the kink.
func reluCost(z *fact, s, lambda float64) float64 {
	cost := max(s*max(z.lo, 0)-lambda*z.lo, s*max(z.hi, 0)-lambda*z.hi)
	if z.lo < 0 && z.hi > 0 {
		cost = max(cost, 0)
	}
	return cost + 0x1p-50*((math.Abs(s)+math.Abs(lambda))*z.size)
}

// line is a mixture of two lines, with the magnitudes that its rounding depends on.
type line struct {
	relax.Line
	slopes, offsets float64
}

// mixedLine lies above the function if s > 0, and otherwise below. As alpha goes from 0 to 1, it goes
// from the line for the lower end through the middle one to that for the upper end.
func mixedLine(h *relax.Hull, s, alpha float64) line {
	side := &h.Below
	if s > 0 {
		side = &h.Above
	}
	middle, end, t := side[1], side[2], min(math.Abs(2*alpha-1), 1)
	if alpha < 0.5 {
		end = side[0]
	}
	return line{
		relax.Line{Slope: mix(middle.Slope, end.Slope, t), Offset: mix(middle.Offset, end.Offset, t)},
		math.Abs(middle.Slope) + math.Abs(end.Slope), math.Abs(middle.Offset) + math.Abs(end.Offset),
	}
}

var square = relax.Func{Kind: relax.Pow, Param: 2}

// tangent is the line under a square that costs least, given some s < 0 and λ.
func tangent(z *fact, s, lambda float64) line {
	p := min(max(lambda/(2*s), z.lo), z.hi)
	return line{relax.Line{Slope: 2 * p, Offset: -p * p}, 2 * math.Abs(p), p*p + tiny} // p·p may underflow
}

func mix(a, b, t float64) float64 { return a + t*(b-a) }

// cost is the largest value of s·line(z) - λ·z.
func (l line) cost(z *fact, s, lambda float64) float64 {
	excess := s*l.Slope - lambda
	size := (math.Abs(s)*l.slopes+math.Abs(lambda))*z.size + math.Abs(s)*l.offsets
	return s*l.Offset + max(excess*z.lo, excess*z.hi) + 0x1p-48*size
}

// productSlopes mixes McCormick's two planes for s·a·b.
func productSlopes(c *cell, a, b *fact, s, alpha float64) (ofA, ofB float64) {
	x, y := span{a.lo, a.hi}, span{b.lo, b.hi}
	if c != nil {
		x, y = c.a, c.b
		x.cut(a.factor)
		y.cut(b.factor)
	}
	if s > 0 {
		x.lo, x.hi = x.hi, x.lo
	}
	return s * mix(y.lo, y.hi, alpha), s * mix(x.lo, x.hi, alpha)
}

// productCost is the largest value of s·a·b - ofA·a - ofB·b, which is at a corner.
func productCost(a, b *fact, s, ofA, ofB float64) float64 {
	at := func(x, y float64) float64 { return s*x*y - ofA*x - ofB*y }
	size := math.Abs(s)*a.size*b.size + math.Abs(ofA)*a.size + math.Abs(ofB)*b.size
	return max(at(a.lo, b.lo), at(a.lo, b.hi), at(a.hi, b.lo), at(a.hi, b.hi)) + 0x1p-49*size
}
