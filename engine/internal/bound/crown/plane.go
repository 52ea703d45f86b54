package crown

import "math"

// plane lies above a goal in the box [lo, hi]: it is peak at the corner that its slopes favour,
// and falls from there. Inputs that do not vary are allowed for in peak.
type plane struct {
	peak           float64
	slopes, lo, hi []float64
}

// roomy bounds the relative error of a short run of float64 operations, for each of its terms.
const roomy = 0x1p-50

func (p plane) raised(by float64) plane {
	p.peak += by + roomy*(math.Abs(p.peak)+math.Abs(by))
	return p
}

// intercept is roughly the plane's value at 0.
func (p plane) intercept() float64 {
	c := p.peak
	for d, a := range p.slopes {
		c -= max(a*p.lo[d], a*p.hi[d])
	}
	return c
}

// clip shrinks a part of the plane's box to where the plane may be at least 0. It returns a bound
// on the plane in that part, and clips nothing if that is negative or infinite.
func (p plane) clip(lo, hi []float64) float64 {
	if math.IsInf(p.peak, 1) {
		return p.peak
	}
	fall := 0.0
	for d, a := range p.slopes {
		fall += max(a*(p.hi[d]-hi[d]), a*(p.lo[d]-lo[d]))
	}
	upper := p.peak - fall + roomy*float64(len(lo)+1)*(math.Abs(p.peak)+fall) + 1e-300
	if math.IsNaN(upper) {
		return math.Inf(1)
	}
	for d, a := range p.slopes {
		if upper < 0 || a == 0 {
			continue
		}
		reach := upper / math.Abs(a)
		reach += roomy*(reach+max(-lo[d], hi[d])) + 1e-300
		if a > 0 {
			lo[d] = max(lo[d], hi[d]-reach)
		} else {
			hi[d] = min(hi[d], lo[d]+reach)
		}
	}
	return upper
}

// mixture is a plane above the weighted sum of some planes over one box. It writes to slopes.
func mixture(planes []plane, weights, slopes []float64) plane {
	sum := plane{slopes: slopes, lo: planes[0].lo, hi: planes[0].hi}
	size := 0.0
	for i, p := range planes {
		sum.peak += max(weights[i], 0) * p.peak
		size += max(weights[i], 0) * math.Abs(p.peak)
	}
	for d := range slopes {
		var up, down float64
		for i, p := range planes {
			a := max(weights[i], 0) * p.slopes[d]
			up, down = up+max(a, 0), down+max(-a, 0)
		}
		width := sum.hi[d] - sum.lo[d]
		slopes[d] = up - down
		sum.peak -= min(up, down) * width // opposed planes cannot both be at their peak
		size += (up + down) * width
	}
	sum.peak += roomy*float64(len(planes)+len(slopes))*size + 1e-300
	return sum
}
