package relax

import (
	"math"
	"sync"
)

// direction is a way along the x axis.
type direction int

const (
	leftwards  direction = -1
	rightwards direction = 1
)

// pivot raises a line about knot k until it meets the part of the outline that lies in the given
// direction. It returns the line's slope, and stores the point that it meets in touch.
func (o *outline) pivot(k int, dir direction, touch *point) float64 {
	anchor := &o.knots[k]
	lowest, slope := math.Inf(1), 0.0
	*touch = *anchor
	for near := k; 0 <= near+int(dir) && near+int(dir) <= o.pieces; near += int(dir) {
		far := near + int(dir)
		piece := min(near, far)
		p, tangent := &o.knots[far], false
		if o.bends[piece] == convex {
			p, tangent = anchor, true
			if near != k {
				a, b := &o.knots[piece], &o.knots[piece+1]
				var seen point
				o.touchFrom(&seen, anchor, a, b)
				p, tangent = &seen, a.x < seen.x && seen.x < b.x
			}
		}
		s := p.dy
		if p != anchor {
			s = anchor.slopeTo(p.x, p.y)
		}
		if rise := float64(dir) * s; rise <= lowest {
			lowest, slope, *touch = rise, single(s), *p
			if tangent {
				slope = p.safeSlope(dir)
			}
		}
	}
	return slope
}

// touchFrom makes p the point of the arc from a to b whose tangent passes through anchor, or else the
// end that comes nearest to that.
func (o *outline) touchFrom(p, anchor, a, b *point) {
	if r := o.facts.reach; r != nil && math.Abs(anchor.x) < farthestReach {
		switch x := -math.Copysign(r.lookUp(o.facts, math.Abs(anchor.x)), anchor.x); {
		case x <= a.x:
			*p = *a
		case x >= b.x:
			*p = *b
		default:
			o.place(p, x)
		}
		return
	}
	o.touch(p, a, b, anchor.slopeTo)
}

// touch makes p the point of the arc from a to b where the derivative rises through wanted(x, y), or else
// the end that comes nearest. It uses false position, with the Illinois rule and some bisection.
func (o *outline) touch(p, a, b *point, wanted func(x, y float64) float64) {
	const steps = 60
	*p = *a
	lo, below := a.x, a.dy-wanted(a.x, a.y)
	if !(below < 0) {
		return
	}
	hi, above := b.x, b.dy-wanted(b.x, b.y)
	if above <= 0 {
		*p = *b
		return
	}
	var last direction
	for step := range steps {
		x := lo + (hi-lo)*(below/(below-above))
		near, far := 1+min(math.Abs(lo), math.Abs(hi)), 1+max(math.Abs(lo), math.Abs(hi))
		if far > 16*near {
			x = math.Copysign(math.Sqrt(near)*math.Sqrt(far), lo+hi)
		} else if step%4 == 3 || !(lo < x && x < hi) {
			x = lo/2 + hi/2
		}
		if !(lo < x && x < hi) {
			break
		}
		o.place(p, x)
		switch miss := p.dy - wanted(x, p.y); {
		case math.Abs(miss) < 0x1p-22*math.Abs(p.dy):
			return
		case miss < 0:
			if last == rightwards {
				above /= 2
			}
			lo, below, last = x, miss, rightwards
		default:
			if last == leftwards {
				below /= 2
			}
			hi, above, last = x, miss, leftwards
		}
	}
}

const (
	nearestReach  = 0x1p-6
	farthestReach = 0x1p10
	reachOctaves  = 16
	reachBits     = 6 // an octave has 2^reachBits entries
)

// reach tabulates, for an S-shaped function, how far beyond the inflection the tangent through the
// point at x touches. It is filled on first use, and indexed by the leading bits of x.
type reach struct {
	once     sync.Once
	distance [reachOctaves<<reachBits + 1]float32
}

const reachShift = 52 - reachBits

func (r *reach) lookUp(ft *facts, x float64) float64 {
	if x < nearestReach {
		return x / 2 // as for a cubic
	}
	r.once.Do(func() { r.fill(ft) })
	bits := math.Float64bits(x) - math.Float64bits(nearestReach)
	i, part := bits>>reachShift, float64(int64(bits&(1<<reachShift-1)))/(1<<reachShift)
	return float64(r.distance[i]) + part*float64(r.distance[i+1]-r.distance[i])
}

func (r *reach) fill(ft *facts) {
	o := outline{facts: ft, sign: 1}
	var centre, anchor, mirror, p point
	o.place(&centre, 0)
	for i := range r.distance {
		x := math.Float64frombits(math.Float64bits(nearestReach) + uint64(i)<<reachShift)
		o.place(&anchor, x)
		o.place(&mirror, -x)
		o.touch(&p, &mirror, &centre, anchor.slopeTo)
		r.distance[i] = float32(-p.x)
	}
}
