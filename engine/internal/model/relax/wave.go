package relax

import "math"

// A wave is sin(x + shift·π). Its phase x/π + shift is an integer at each inflection, and the piece
// that follows an even one is concave.

const (
	// farthestWave is where lines give way to constants. Up to here an inflection is placed to
	// within 2⁻³⁰, and the sliver of wrong curvature moves slopes by far less than their errors.
	farthestWave = 1 << 20
	// widestWave is the widest range that is divided into pieces. It has at most four inflections.
	widestWave = 12
	// overPeriod is a little more than a period.
	overPeriod = 7
)

func (ft *facts) phase(x float64) float64 { return x/math.Pi + ft.shift }

func (ft *facts) inflection(phase float64) float64 { return (phase - ft.shift) * math.Pi }

func (ft *facts) waveExtremes(lo, hi float64, a, b sample) (least, most float64) {
	if !(hi-lo < overPeriod) {
		return -1, 1
	}
	least, most = min(a.y-a.yErr, b.y-b.yErr), max(a.y+a.yErr, b.y+b.yErr)
	if lo < hi {
		slack := tolerance * (1 + math.Abs(lo) + math.Abs(hi))
		from, to := ft.phase(lo)-slack, ft.phase(hi)+slack
		passes := func(phase float64) bool { return math.Ceil((from-phase)/2) <= (to-phase)/2 }
		if passes(-0.5) {
			least = -1
		}
		if passes(0.5) {
			most = 1
		}
	}
	return max(least, -1), min(most, 1)
}

// traceWave divides [lo, hi], which is at most widestWave wide, at its inflections.
func (o *outline) traceWave(lo, hi float64) {
	o.place(&o.knots[0], lo)
	for k := int(math.Floor(o.facts.phase(lo))) - 1; ; k++ {
		b := concave
		if k&1 != 0 {
			b = convex
		}
		switch x := o.facts.inflection(float64(k + 1)); {
		case x >= hi:
			o.place(o.extend(b), hi)
			return
		case x > lo:
			o.place(o.extend(b), x)
		}
	}
}

// wideWaveHull encloses more than a period. A line that moves away from the wave as it leaves one
// end, and is valid for a whole period there, is valid for all the others.
func (f Func) wideWaveHull(lo, hi float64) Hull {
	h := flatHull(-1, 1)
	start, end := f.Hull(lo, lo+overPeriod), f.Hull(hi-overPeriod, hi)
	if start.Below[0].Slope < 0 {
		h.Below[0] = start.Below[0]
	}
	if start.Above[0].Slope > 0 {
		h.Above[0] = start.Above[0]
	}
	if end.Below[2].Slope > 0 {
		h.Below[2] = end.Below[2]
	}
	if end.Above[2].Slope < 0 {
		h.Above[2] = end.Above[2]
	}
	return h
}
