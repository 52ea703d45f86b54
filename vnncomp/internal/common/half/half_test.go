package half

import (
	"math"
	"testing"
)

func TestEveryValueSurvivesEncoding(t *testing.T) {
	for i := range 1 << 16 {
		v := FromBits(uint16(i))
		if isNaN := i&0x7fff > 0x7c00; isNaN != math.IsNaN(v) || !isNaN && Bits(v) != uint16(i) {
			t.Fatalf("%#04x decodes as %v, which encodes as %#04x", i, v, Bits(v))
		}
	}
}

func TestKnownEncodings(t *testing.T) {
	for v, want := range map[float64]uint16{
		0: 0, 1: 0x3c00, -2: 0xc000, 0.1: 0x2e66, 1 + 0x1p-11: 0x3c00, 65519: 0x7bff, 65520: 0x7c00,
		0x1p-24: 1, 0x1p-25: 0, 0x3p-25: 2, math.Inf(-1): 0xfc00,
	} {
		if got := Bits(v); got != want {
			t.Errorf("%v encodes as %#04x, want %#04x", v, got, want)
		}
	}
}
