package relax

import "math"

// Split is where to branch on [lo, hi]: an edge of the domain, or the jump or kink nearest the middle, else an
// inflection that is not close to an end, else the middle. It is strictly inside the range whenever
// a float64 is. Both closed halves of a split at a jump still hold the jump's own point.
func (f Func) Split(lo, hi float64) float64 {
	if f.Kind == Piecewise {
		return f.Shape.split(lo, hi)
	}
	ft := f.facts()
	mid := centre(lo, hi)
	best, sharp := mid, true
	switch {
	case ft.domain == upToOne, ft.domain == belowOne, ft.domain == fromOne:
		best, sharp = 0, false
		if lo < 1 && 1 < hi {
			best, sharp = 1, true
		} else if lo < -1 && -1 < hi {
			best, sharp = -1, true
		}
	case ft.domain != allReals, ft.family == threshold:
		best = 0
	case ft.family == staircase:
		best = math.Round(mid-ft.shift) + ft.shift
		if f.Kind == Trunc && best == 0 {
			best = math.Copysign(1, mid)
		}
	case ft.family == wave:
		best, sharp = ft.inflection(math.Round(ft.phase(mid))), false
	default:
		sharp = ft.kinked
		for i, x := range ft.knots {
			if i == 0 || math.Abs(x-mid) < math.Abs(best-mid) {
				best = x
			}
		}
	}
	if lo < best && best < hi && (sharp || math.Abs(best-mid) <= 0.4*(hi-lo)) {
		return best
	}
	return mid
}

// centre is the middle of a range, or a finite stand-in if an end is infinite or NaN.
func centre(lo, hi float64) float64 {
	switch {
	case finite(lo) && finite(hi):
		return clamp(lo/2+hi/2, lo, hi)
	case finite(lo) && lo >= 0:
		return min(2*lo+1, lo/2+math.MaxFloat64/2)
	case finite(hi) && hi <= 0:
		return max(2*hi-1, hi/2-math.MaxFloat64/2)
	}
	return 0
}
