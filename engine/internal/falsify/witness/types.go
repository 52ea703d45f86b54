package witness

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// precision is the number of significant bits of an input type.
func precision(e graph.Element) int {
	return [...]int{graph.Float32: 24, graph.Float64: 53, graph.Float16: 11, graph.Integer: 24}[e]
}

// representable is the number of an input type nearest to x, within [lo, hi] if there is one.
func representable(e graph.Element, x, lo, hi float64) float64 {
	switch e {
	case graph.Float64:
		return x
	case graph.Integer:
		return integerFor(x, lo, hi)
	}
	leastExponent, largest := -125, math.MaxFloat32
	if e == graph.Float16 {
		leastExponent, largest = -13, 65504
	}
	x = min(max(x, -largest), largest)
	_, exponent := math.Frexp(x)
	step := math.Ldexp(1, max(exponent, leastExponent)-precision(e))
	nearest := math.RoundToEven(x/step) * step
	for _, y := range [...]float64{nearest, math.Floor(x/step) * step, math.Ceil(x/step) * step} {
		if lo <= y && y <= hi {
			return y
		}
	}
	return nearest
}

// integerFor is the integer within [lo, hi] that x stands for, or NaN if there is none. An index is read
// through its floor, so that is the integer below x, unless x is just short of the next.
func integerFor(x, lo, hi float64) float64 {
	const short = 0x1p-10
	least, most := math.Ceil(lo), math.Floor(hi)
	if least > most {
		return math.NaN()
	}
	return min(max(math.Floor(x+short), least), most)
}
