package relax

import "math"

// Hull encloses f on [lo, hi] between lines that touch its convex and concave envelopes at the
// range's ends and middle, or further in for an S-shaped function. Every slope is 0 or a normal float32. A side on which no such line is
// valid has slope 0 and an infinite offset. The domain is treated as in Range.
func (f Func) Hull(lo, hi float64) (h Hull) {
	if f.Kind == Piecewise {
		return f.Shape.hull(lo, hi)
	}
	ft := f.facts()
	lo, hi, ok := ft.domain.admit(lo, hi)
	switch {
	case !ok:
		return flatHull(math.Inf(-1), math.Inf(1))
	case f.Kind == ReLU:
		return reluHull(lo, hi)
	case ft == &identity:
		return uniformHull(Line{1, 0}, Line{1, 0})
	case lo == hi, f.Kind == Gate, f == ReLUSlope, ft.family == wave && max(-lo, hi) > farthestWave:
		return flatHull(f.Range(lo, hi))
	case ft == &square && max(-lo, hi) < 1e30:
		return squareHull(lo, hi)
	case ft.family == wave && hi-lo > widestWave:
		return f.wideWaveHull(lo, hi)
	case ft.family == threshold, ft.family == staircase:
		return ft.stepHull(lo, hi)
	}
	o := outline{facts: ft, param: f.Param, sign: 1}
	if ft.family == wave {
		o.traceWave(lo, hi)
	} else {
		o.traceCurve(lo, hi)
	}
	o.support(&h.Below)
	o.flip()
	o.support(&h.Above)
	negate(&h.Above)
	return h
}

func negate(lines *[3]Line) {
	for i := range lines {
		lines[i] = Line{-lines[i].Slope, -lines[i].Offset}
	}
}

func uniformHull(below, above Line) Hull {
	return Hull{Below: [3]Line{below, below, below}, Above: [3]Line{above, above, above}}
}

func flatHull(least, most float64) Hull { return uniformHull(Line{0, least}, Line{0, most}) }

// reluHull is exact where the sign is settled, and its lower lines pass exactly through the kink.
func reluHull(lo, hi float64) Hull {
	off, on := Line{0, 0}, Line{1, 0}
	switch {
	case hi <= 0:
		return uniformHull(off, off)
	case lo >= 0:
		return uniformHull(on, on)
	}
	above := Line{0, hi}
	if s := single(1 / (1 - lo/hi)); s == 1 {
		above = Line{1, -lo}
	} else if s > 0 {
		above = Line{s, max(-s*lo, (1-s)*hi)*(1+tolerance) + math.SmallestNonzeroFloat64}
	}
	h := uniformHull(off, above)
	h.Below[2] = on
	if hi > -lo {
		h.Below[1] = on
	}
	return h
}

// single rounds a slope to a normal float32, or to 0 if there is none near.
func single(slope float64) float64 {
	if size := math.Abs(slope); size >= 0x1p-126 && size <= math.MaxFloat32 {
		return float64(float32(slope))
	}
	return 0
}
