package relax

import "math"

// A stepwise function never falls, so a line is below it if it is below its two ends and the foot of
// each jump. The feet of a run of equal steps lie on one line, so the run's first and last will do.
// Lines above are found in the same way from the tops of the jumps.

// farthestStair is how far out the jumps of a staircase and the points between them are exact.
const farthestStair = 1 << 50

func (ft *facts) stepHull(lo, hi float64) (h Hull) {
	a, b := point{lo, ft.at(lo, 0)}, point{hi, ft.at(hi, 0)}
	switch {
	case a.y == b.y:
		return flatHull(a.y, b.y)
	case ft.family == staircase && max(-lo, hi) > farthestStair:
		h = flatHull(a.y, b.y)
		h.Below[1], h.Below[2] = Line{1, -1}, Line{1, -1}
		h.Above[0], h.Above[1] = Line{1, 1}, Line{1, 1}
		return h
	}
	ft.supportSteps(&h.Below, a, b, 1)
	ft.supportSteps(&h.Above, a, b, -1)
	negate(&h.Above)
	return h
}

// supportSteps finds lines below sign·f between the points a and b.
func (ft *facts) supportSteps(lines *[3]Line, a, b point, sign float64) {
	o := outline{facts: ft, sign: sign}
	o.knots[0] = point{a.x, a.times(sign)}
	add := func(x, y float64) {
		if last := &o.knots[o.pieces]; x == last.x {
			last.y = min(last.y, y)
		} else if x > last.x {
			*o.extend(straight) = point{x, sample{y: y}}
		}
	}
	// A jump at an end counts only if its foot, or else its top, is on the range's side.
	within := func(x float64) bool { return sign > 0 && a.x < x && x <= b.x || sign < 0 && a.x <= x && x < b.x }
	var jumps [4]float64
	if ft.family == staircase {
		first, last := math.Floor(a.x)+ft.shift, math.Ceil(b.x)-ft.shift
		if !within(first) {
			first++
		}
		if !within(last) {
			last--
		}
		// Trunc has no jump at 0, and so two runs.
		jumps = [4]float64{first, ft.shift - 1, 1 - ft.shift, last}
	}
	for _, x := range jumps {
		if within(x) {
			add(x, sign*ft.at(x-sign/4, 0).y)
		}
	}
	add(b.x, sign*b.y)
	o.support(lines)
}
