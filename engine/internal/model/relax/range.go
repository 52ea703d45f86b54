package relax

import "math"

// Range encloses the real values of f on [lo, hi]. It is exact for ReLU and stepwise functions, and
// never leaves the values that f can take. It is (-Inf, +Inf) if an end is NaN, if lo > hi, or if
// the range holds a pole or leaves the domain of f.
//
// There is one exception. The argument of a root is often a sum of squares whose lower bound is
// negative only through rounding. So for Sqrt and fractional powers a lower end above
// -2⁻²⁰·max(hi, 2⁻²⁰) counts as 0, and both Range and Hull then speak of the arguments from 0 up.
// Likewise Asin, Acos and Acosh, whose argument is often clipped to their domain, forgive 2⁻²⁰.
// Should such an argument occur after all, it has no real result that they could miss.
func (f Func) Range(lo, hi float64) (float64, float64) {
	if f.Kind == Piecewise {
		return f.Shape.span(lo, hi)
	}
	ft := f.facts()
	lo, hi, ok := ft.domain.admit(lo, hi)
	if !ok {
		return math.Inf(-1), math.Inf(1)
	}
	least, most := ft.extremes(lo, hi, ft.at(lo, f.Param), ft.at(hi, f.Param), f.Param)
	if ft == &risingElu {
		least = max(least, -f.Param)
	}
	return least, most
}

// admit reports whether [lo, hi] lies in the domain, once its ends are moved to the results.
func (d domain) admit(lo, hi float64) (from, to float64, ok bool) {
	const slack = 0x1p-20
	if !(lo <= hi) {
		return lo, hi, false
	}
	switch d {
	case allReals:
		return lo, hi, true
	case nonNegative:
		return max(lo, 0), hi, lo >= 0 || hi >= 0 && finite(hi) && lo >= -slack*max(hi, slack)
	case positive:
		return lo, hi, lo > 0
	case nonZero:
		return lo, hi, lo > 0 || hi < 0
	case upToOne:
		overlaps := lo <= 1 && hi >= -1
		return max(lo, -1), min(hi, 1), overlaps && max(-lo, hi) <= 1+slack
	case belowOne:
		return lo, hi, max(-lo, hi) < 1
	case fromOne:
		return max(lo, 1), hi, hi >= 1 && lo >= 1-slack
	}
	return lo, hi, false
}

// extremes encloses the function on [lo, hi], at whose ends it is a and b.
func (ft *facts) extremes(lo, hi float64, a, b sample, param float64) (least, most float64) {
	if ft.family == wave {
		return ft.waveExtremes(lo, hi, a, b)
	}
	least, most = a.enclose()
	low, high := b.enclose()
	least, most = min(least, low), max(most, high)
	for _, x := range ft.turns {
		// The slope vanishes here, so the rounding of x moves the value by far less than its error.
		if lo < x && x < hi {
			low, high = ft.at(x, param).enclose()
			least, most = min(least, low), max(most, high)
		}
	}
	if ft.values != nil {
		least, most = max(least, ft.values.lo), min(most, ft.values.hi)
	}
	return least, most
}

// enclose bounds the true value of a sample whose error is relative, so that its sign is right.
func (p sample) enclose() (lo, hi float64) {
	size := math.Abs(p.y)
	switch {
	case p.yErr == 0 && size <= math.MaxFloat64:
		return p.y, p.y
	case size > math.MaxFloat64:
		lo, hi = math.MaxFloat64/2, size // math.Exp overflows a little early on amd64
	default:
		lo, hi = max(size-p.yErr, 0), size+p.yErr
	}
	if math.Signbit(p.y) {
		return -hi, -lo
	}
	return lo, hi
}
