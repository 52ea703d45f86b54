package relax

import "math"

// Finding a line and proving it are kept apart. Any slope will do; its offset is then a rigorous
// lower bound on the least value of f(x) - slope·x. A piece that is not convex has that least value
// at an end. An arc, a convex piece, lies above its tangent at any point. So the searches for slopes
// and touching points may be rough: they decide only how tight a line is.

// maxKnots is the most that any function needs, with the range's two ends.
const maxKnots = 6

// outline is sign·f on a range, divided into pieces of one curvature. Its methods find lines below it.
type outline struct {
	facts  *facts
	param  float64
	sign   float64
	pieces int
	knots  [maxKnots]point // piece i runs from knots[i] to knots[i+1]
	bends  [maxKnots - 1]bend
}

// point is a sample and its argument.
type point struct {
	x float64
	sample
}

// place makes p the outline's point at x.
func (o *outline) place(p *point, x float64) {
	p.x, p.sample = x, o.facts.at(x, o.param).times(o.sign)
}

func (s sample) times(sign float64) sample { return sample{sign * s.y, sign * s.dy, s.yErr, s.dyErr} }

// extend adds a piece and returns its end, for the caller to fill in.
func (o *outline) extend(b bend) *point {
	o.bends[o.pieces] = b
	o.pieces++
	return &o.knots[o.pieces]
}

// traceCurve divides [lo, hi] at the function's knots.
func (o *outline) traceCurve(lo, hi float64) {
	o.place(&o.knots[0], lo)
	i := 0
	for knots := o.facts.knots; i < len(knots) && knots[i] < hi; i++ {
		if knots[i] > lo {
			o.place(o.extend(o.facts.bends[i]), knots[i])
		}
	}
	o.place(o.extend(o.facts.bends[i]), hi)
}

// flip turns the outline upside down.
func (o *outline) flip() {
	o.sign = -o.sign
	for i := range o.pieces + 1 {
		k := &o.knots[i]
		k.y, k.dy = -k.y, -k.dy
	}
	for i := range o.pieces {
		o.bends[i] = -o.bends[i]
	}
}

func (o *outline) middle() float64 { return o.knots[0].x/2 + o.knots[o.pieces].x/2 }

// support finds the highest lines at the lower end, the middle and the upper end, but see inward.go.
func (o *outline) support(lines *[3]Line) {
	a, b := &o.knots[0], &o.knots[1]
	switch {
	case o.pieces > 1:
		o.supportPieces(lines)
	case o.bends[0] == convex:
		var mid point
		o.place(&mid, o.middle())
		lines[0] = o.endTangent(a, b, rightwards)
		lines[1] = o.tangent(&mid, single(mid.dy))
		lines[2] = o.endTangent(b, a, leftwards)
		if o.sShaped() {
			o.drawInwards(lines, a.x, b.x)
		}
	default:
		s := a.slopeTo(b.x, b.y)
		if o.bends[0] == concave { // rounding swamps the chord of a tiny range
			s = max(min(s, a.dy), b.dy)
		}
		s = single(s)
		l := o.line(s, min(a.offset(s), b.offset(s)))
		lines[0], lines[1], lines[2] = l, l, l
	}
}

// tangent is the line of slope s that touches an outline of one arc near p.
func (o *outline) tangent(p *point, s float64) Line {
	return o.line(s, p.arcOffset(s, o.knots[0].x, o.knots[1].x))
}

// endTangent touches an outline of one arc at an end, or near it if the arc is vertical there.
func (o *outline) endTangent(end, other *point, dir direction) Line {
	if math.Abs(end.dy) <= math.MaxFloat32 {
		return o.tangent(end, end.safeSlope(dir))
	}
	var near point
	o.place(&near, end.x+(other.x-end.x)/64)
	if near.x < o.knots[0].x || near.x > o.knots[1].x {
		return o.flat()
	}
	return o.tangent(&near, near.safeSlope(dir))
}

func (o *outline) supportPieces(lines *[3]Line) {
	var left, right point
	mid := o.middle()
	lines[0] = o.certify(o.pivot(0, rightwards, &left), &left)
	if left.x == o.knots[o.pieces].x {
		lines[1], lines[2] = lines[0], lines[0]
		return
	}
	lines[2] = o.certify(o.pivot(o.pieces, leftwards, &right), &right)
	switch {
	case mid <= left.x:
		lines[1] = lines[0]
	case mid >= right.x:
		lines[1] = lines[2]
	default:
		lines[1] = o.between(left.x, right.x)
	}
	if o.sShaped() && left.x < right.x {
		o.drawInwards(lines, left.x, right.x)
	}
}

// between finds the highest line at the middle, which lies between the points where the lines from
// the ends touch.
func (o *outline) between(left, right float64) Line {
	mid := o.middle()
	i := 0
	for o.knots[i+1].x < mid {
		i++
	}
	if o.bends[i] != convex {
		return o.bridge()
	}
	var p point
	o.place(&p, mid)
	l := o.certify(single(p.dy), &p)
	if o.knots[i].x <= left && right <= o.knots[i+1].x {
		return l
	}
	if b := o.bridge(); b.Slope*mid+b.Offset > l.Slope*mid+l.Offset {
		return b
	}
	return l
}

// bridge spans the middle where the envelope leaves the function: from trough to trough of a wave,
// and otherwise from knot to knot.
func (o *outline) bridge() Line {
	if o.facts.family == wave {
		return o.flat()
	}
	var touch point
	s := o.pivot(0, rightwards, &touch)
	for k := 1; k < o.pieces && touch.x < o.middle(); k++ {
		if o.knots[k].x == touch.x {
			s = o.pivot(k, rightwards, &touch)
		}
	}
	return o.certify(s, &touch)
}

// certify gives the slope s its offset. The line is expected to touch near the point hint.
func (o *outline) certify(s float64, hint *point) Line {
	offset := o.knots[0].offset(s)
	for i := range o.pieces {
		a, b := &o.knots[i], &o.knots[i+1]
		switch {
		case o.bends[i] != convex:
			offset = min(offset, b.offset(s))
		case a.x <= hint.x && hint.x <= b.x:
			offset = min(offset, hint.arcOffset(s, a.x, b.x))
		default:
			var p point
			o.touch(&p, a, b, func(float64, float64) float64 { return s })
			offset = min(offset, p.arcOffset(s, a.x, b.x))
		}
	}
	return o.line(s, offset)
}

// line falls back on the best constant if the slope or the offset is of no use.
func (o *outline) line(s, offset float64) Line {
	if s == 0 || !finite(offset) {
		return o.flat()
	}
	return Line{s, offset}
}

func (o *outline) flat() Line {
	a, b := &o.knots[0], &o.knots[o.pieces]
	least, most := o.facts.extremes(a.x, b.x, a.times(o.sign), b.times(o.sign), o.param)
	if o.sign < 0 {
		return Line{0, -most}
	}
	return Line{0, least}
}

// offset is a lower bound on f(x) - s·x at p.
func (p *point) offset(s float64) float64 {
	rise := s * p.x
	return p.y - rise - (p.yErr + 0x1p-50*(math.Abs(p.y)+math.Abs(rise)) + tiny)
}

// arcOffset is a lower bound on f(x) - s·x on [lo, hi], where f is convex and p lies.
func (p *point) arcOffset(s, lo, hi float64) float64 {
	excess := p.dy - s
	var before, after float64 // how far the tangent falls below the line on each side of p
	if steeper := excess + p.dyErr; !(steeper <= 0) {
		before = steeper * (p.x - lo)
	}
	if flatter := p.dyErr - excess; !(flatter <= 0) {
		after = flatter * (hi - p.x)
	}
	return p.offset(s) - (before+after)*(1+tolerance)
}

// safeSlope rounds the derivative so that the line falls away from a convex function in the given
// direction, however far the range goes on.
func (p *point) safeSlope(dir direction) float64 {
	return single(p.dy - float64(dir)*(0x1p-23*math.Abs(p.dy)+p.dyErr))
}

// slopeTo is the slope of the chord from p to (x, y).
func (p *point) slopeTo(x, y float64) float64 { return (y - p.y) / (x - p.x) }
