package relax

import "math"

// Total reports whether f has a finite real value everywhere.
func (f Func) Total() bool { return f.facts().domain == allReals }

// Defined reports whether f has a finite real value all over [lo, hi]. Unlike Range, it forgives nothing.
func (f Func) Defined(lo, hi float64) bool {
	d := f.facts().domain
	from, to, ok := d.admit(lo, hi)
	return d == allReals || ok && from == lo && to == hi
}

// Slopes returns the least and the greatest magnitude of the derivative of a continuous function on
// [lo, hi], which lies in its domain. They are right to within rounding, and the least only if f is monotone.
func (f Func) Slopes(lo, hi float64) (least, most float64) {
	ft := f.facts()
	if ft.family == wave {
		return 0, 1
	}
	if f.Kind == Piecewise || !(lo <= hi) {
		return 0, math.Inf(1)
	}
	least = math.Inf(1)
	note := func(x float64) {
		slope := math.Abs(ft.at(clamp(x, -math.MaxFloat32, math.MaxFloat32), f.Param).dy)
		if math.IsNaN(slope) {
			least, slope = 0, math.Inf(1)
		}
		least, most = min(least, slope), max(most, slope)
	}
	note(lo)
	note(hi)
	for _, x := range ft.knots { // between them the derivative is monotone, and at a kink it jumps
		if lo <= x && x <= hi {
			step := 0x1p-40 * max(1, math.Abs(x))
			note(max(lo, x-step))
			note(min(hi, x+step))
		}
	}
	return least, most
}
