package vnnlib

import (
	"cmp"
	"math"
	"math/big"
	"math/bits"
)

// Number is an exact rational number, with the float64 nearest to it. The zero value is 0.
type Number struct {
	near float64
	text string // the exact value as big.Rat reads it; needed only if side is not 0
	side int8   // the sign of the exact value minus near
}

// NumberOf returns the Number with the value r.
func NumberOf(r *big.Rat) Number {
	near, side := nearest(r)
	if side == 0 {
		return Number{near: near}
	}
	return Number{near, r.String(), side}
}

func nearest(r *big.Rat) (near float64, side int8) {
	near, exact := r.Float64()
	switch {
	case exact:
		return near, 0
	case math.IsInf(near, 0):
		return near, int8(-r.Sign())
	}
	return near, int8(r.Cmp(new(big.Rat).SetFloat64(near)))
}

// Float is the nearest float64.
func (n Number) Float() float64 { return n.near }

// Floor is the greatest float64 that is at most n.
func (n Number) Floor() float64 {
	if n.side < 0 {
		return math.Nextafter(n.near, math.Inf(-1))
	}
	return n.near
}

// Ceil is the least float64 that is at least n.
func (n Number) Ceil() float64 {
	if n.side > 0 {
		return math.Nextafter(n.near, math.Inf(1))
	}
	return n.near
}

// Rat returns the exact value.
func (n Number) Rat() *big.Rat {
	if n.side == 0 {
		return new(big.Rat).SetFloat64(n.near)
	}
	r, _ := new(big.Rat).SetString(n.text)
	return r
}

// Cmp compares exactly, and returns -1, 0 or +1 as n is below, equal to or above m.
func (n Number) Cmp(m Number) int {
	switch {
	case n.near < m.near:
		return -1
	case n.near > m.near:
		return 1
	case n.side != m.side:
		return cmp.Compare(n.side, m.side)
	case n.side == 0 || n.text == m.text:
		return 0
	}
	return n.Rat().Cmp(m.Rat())
}

// literal is a Number as a query stores it, without a pointer for the collector to follow.
type literal struct {
	near   float64
	offset int32
	length int16
	side   int8
}

// Any float64 can be written out in full within these limits. They keep exact arithmetic cheap.
const (
	maxLiteral  = 2000
	maxExponent = 2000
)

// scanNumber reads the decimal at text[start:], and returns it with the offset of its end. It
// fails if there is none, or it is past the limits.
func scanNumber(text string, start int) (l literal, end int, ok bool) {
	i := start
	negative := i < len(text) && text[i] == '-'
	if negative || i < len(text) && text[i] == '+' {
		i++
	}
	var mantissa uint64
	exponent, fits, first, point := 0, true, i, -1
digits:
	for ; i < len(text); i++ {
		switch digit := text[i] - '0'; {
		case digit <= 9 && mantissa < 1e18:
			mantissa = mantissa*10 + uint64(digit)
		case digit <= 9:
			exponent++
			fits = fits && digit == 0
		case text[i] == '.' && point < 0:
			point = i
		default:
			break digits
		}
	}
	if point >= 0 {
		exponent -= i - point - 1
		first++
	}
	if i == first {
		return l, i, false
	}
	if i < len(text) && text[i]|0x20 == 'e' {
		sign := 1
		if i++; i < len(text) && (text[i] == '-' || text[i] == '+') {
			if text[i] == '-' {
				sign = -1
			}
			i++
		}
		written, next := scanDigits(text, i)
		if next == i || written > maxExponent {
			return l, next, false
		}
		i, exponent = next, exponent+sign*written
	}
	if i-start > maxLiteral {
		return l, i, false
	}
	l.offset, l.length = int32(start), int16(i-start)
	switch {
	case mantissa == 0:
	case fits && exponent <= 0 && -exponent < len(powersOf5):
		l.near, l.side = divide(mantissa, -exponent)
		if negative {
			l.near, l.side = -l.near, -l.side
		}
	default:
		exact, _ := new(big.Rat).SetString(text[start:i])
		l.near, l.side = nearest(exact)
	}
	return l, i, true
}

// scanDigits reads the digits at text[i:]. The value saturates above every limit.
func scanDigits(text string, i int) (value, end int) {
	for ; i < len(text) && text[i]-'0' <= 9; i++ {
		value = min(value*10+int(text[i]-'0'), 1<<40)
	}
	return value, i
}

// powersOf5 holds those that fit 63 bits.
var powersOf5 = func() (powers [28]uint64) {
	powers[0] = 1
	for i := 1; i < len(powers); i++ {
		powers[i] = 5 * powers[i-1]
	}
	return powers
}()

// divide rounds m / 10^k to the nearest float64, and says on which side of it the quotient lies.
// One 128-bit division by 5^k gives both, as its remainder is exact. m is not 0.
func divide(m uint64, k int) (near float64, side int8) {
	d := powersOf5[k]
	mShift, dShift := bits.LeadingZeros64(m), bits.LeadingZeros64(d)
	m, d = m<<mShift, d<<dShift
	hi, lo, exponent := m, uint64(0), dShift-mShift-k-64
	if m >= d {
		hi, lo, exponent = m>>1, m<<63, exponent+1
	}
	quotient, remainder := bits.Div64(hi, lo, d) // its top bit is set
	const spare, half = 11, 1 << 10
	kept, dropped := quotient>>spare, quotient&(1<<spare-1)
	switch {
	case dropped == 0 && remainder == 0:
	case dropped > half || dropped == half && (remainder != 0 || kept&1 == 1):
		kept, side = kept+1, -1
	default:
		side = 1
	}
	return float64(int64(kept)) * math.Float64frombits(uint64(1023+exponent+spare)<<52), side
}
