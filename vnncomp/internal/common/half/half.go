// Package half converts between float64 and IEEE 754's float16.
package half

import "math"

const (
	signBit      = 0x8000
	exponentBits = 0x7c00
	// shift and scale turn a finite float16, subnormal or not, into a float32 with the same bits.
	shift = 13
	scale = 0x1p-112
)

// Round returns the nearest float16, with ties to even.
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
func Bits(v float64) uint16 {
	bits := math.Float32bits(float32(Round(v) * scale))
	return uint16(bits>>16&signBit | bits>>shift&^signBit&0xffff)
}

// FromBits decodes a float16.
func FromBits(bits uint16) float64 {
	wide := uint32(bits&signBit)<<16 | uint32(bits&^signBit)<<shift
	if bits&exponentBits == exponentBits { // infinite, or NaN
		wide |= 0xff << 23
	}
	return float64(math.Float32frombits(wide)) / scale
}
