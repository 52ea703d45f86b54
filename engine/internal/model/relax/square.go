package relax

import "math"

// squareHull is Hull for x² in closed form, since a search on inputs may need millions of them.
func squareHull(lo, hi float64) (h Hull) {
	for i, x := range [...]float64{lo, lo/2 + hi/2, hi} {
		s := single(2 * x)
		h.Below[i] = Line{s, -s * s / 4} // a tangent; the product of two float32s is exact
	}
	s := single(lo + hi)
	above := func(x float64) float64 { return x*(x-s) + tolerance*math.Abs(x)*(math.Abs(x)+math.Abs(s)) + tiny }
	chord := Line{s, max(above(lo), above(hi))}
	h.Above = [3]Line{chord, chord, chord}
	return h
}
