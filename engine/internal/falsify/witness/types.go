package witness

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// representable is the number of an input type nearest to x, within [lo, hi] if there is one.
func representable(e graph.Element, x, lo, hi float64) float64 {
	switch e {
	case graph.Float64:
		return x
	case graph.Integer:
		return integerFor(x, lo, hi)
	}
	x = min(max(x, -e.Format().Largest()), e.Format().Largest())
	step := e.Format().Spacing(x)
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
