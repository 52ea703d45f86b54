// Package half converts between float64 and IEEE 754's float16.
package half

import (
	"math"

	"github.com/x448/float16"
)

// Round returns the nearest float16, with ties to even. The library takes only a float32, and going by
// way of one would round twice.
func Round(v float64) float64 {
	const digits, leastExponent, largest = 11, -24, 65504
	_, exponent := math.Frexp(v)
	unit := max(exponent-digits, leastExponent)
	v = math.Ldexp(math.RoundToEven(math.Ldexp(v, -unit)), unit)
	if math.Abs(v) > largest {
		return v * math.Inf(1)
	}
	return v
}

// Bits encodes the nearest float16.
func Bits(v float64) uint16 { return float16.Fromfloat32(float32(Round(v))).Bits() }

// FromBits decodes a float16.
func FromBits(bits uint16) float64 { return float64(float16.Frombits(bits).Float32()) }
