package judge

import (
	"math"

	"deepmip/engine/internal/graph"
)

// precision is the number of significant bits of an input type.
func precision(e graph.Element) int {
	return [...]int{graph.Float32: 24, graph.Float64: 53, graph.Float16: 11, graph.Integer: 24}[e]
}

// representable is the number of an input type nearest to x, within [lo, hi] if there is one. A
// range without an integer gives NaN for that type, as the nearest is more than a rounding away.
func representable(e graph.Element, x, lo, hi float64) float64 {
	if e == graph.Float64 {
		return x
	}
	leastExponent, largest := -125, math.MaxFloat32
	if e == graph.Float16 {
		leastExponent, largest = -13, 65504
	}
	x = min(max(x, -largest), largest)
	_, exponent := math.Frexp(x)
	step := math.Ldexp(1, max(exponent, leastExponent)-precision(e))
	if e == graph.Integer {
		step = max(step, 1)
	}
	nearest := math.RoundToEven(x/step) * step
	for _, y := range [...]float64{nearest, math.Floor(x/step) * step, math.Ceil(x/step) * step} {
		if lo <= y && y <= hi {
			return y
		}
	}
	if e == graph.Integer && math.Abs(nearest) < 1<<24 {
		return math.NaN()
	}
	return nearest
}
