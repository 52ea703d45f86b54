package noise

import (
	"math"
	"math/bits"

	"deepmip/engine/internal/model/graph"
)

// Grain says that some numbers are all multiples of 2 to that power. Integers have the grain 0, and quarters -2. A sum
// of such numbers is exact in any order, as long as it stays small enough for its format: see Fits.
type Grain int16

const (
	// Coarsest is the grain of 0, which is a multiple of everything. It is small enough that the sum of two grains
	// cannot overflow.
	Coarsest Grain = 1 << 13
	// Finest is the grain of a number about which nothing is known.
	Finest Grain = -Coarsest
)

// GrainOf is the exponent of the lowest bit of a number.
func GrainOf(x float64) Grain {
	if x == 0 {
		return Coarsest
	}
	word := math.Float64bits(x)
	return Grain(word>>52&0x7ff) - 1075 + Grain(bits.TrailingZeros64(word|1<<52))
}

func finestGrain(numbers []float64) Grain {
	finest := Coarsest
	for _, x := range numbers {
		finest = min(finest, GrainOf(x))
	}
	return finest
}

// Times is the grain of a product.
func (g Grain) Times(other Grain) Grain {
	if g == Coarsest || other == Coarsest {
		return Coarsest
	}
	if g == Finest || other == Finest {
		return Finest
	}
	return min(max(g+other, Finest), Coarsest)
}

// Fits reports whether a format holds every multiple of the grain up to some size.
func (g Grain) Fits(size float64, format graph.Format) bool {
	if size == 0 || format == graph.Exact {
		return true
	}
	return g >= finestOf[format] && size*format.Unit() < graph.PowerOfTwo(min(int(g), 1023)) && size <= format.Largest()
}

// finestOf is the grain of the least number of each format.
var finestOf = [...]Grain{graph.Double: -1074, graph.Single: -149, graph.Half: -24, graph.Brain: -133}
