package relax

import (
	"math"
	"slices"
)

// Polyline is the piecewise-linear function of the kind Piecewise. Its numbers are taken as exact.
type Polyline struct {
	X, Y        []float64 // the kinks, in strictly rising order of X; there is at least one
	Left, Right float64   // the slopes before the first and after the last
}

func (p *Polyline) at(x float64) sample {
	i, found := slices.BinarySearch(p.X, x)
	from := max(i-1, 0)
	var slope float64
	switch {
	case i == 0:
		slope = p.Left
	case i == len(p.X):
		slope = p.Right
	default:
		slope = (p.Y[i] - p.Y[from]) / (p.X[i] - p.X[from])
	}
	if found {
		return sample{y: p.Y[i], dy: slope}
	}
	rise := 0.0
	if slope != 0 || math.IsNaN(x) {
		rise = slope * (x - p.X[from])
	}
	return sample{y: p.Y[from] + rise, dy: slope, yErr: tolerance*(math.Abs(p.Y[from])+math.Abs(rise)) + tiny}
}

// inside returns the indices from the first kink above lo to just past the last one below hi.
func (p *Polyline) inside(lo, hi float64) (from, to int) {
	from, found := slices.BinarySearch(p.X, lo)
	if found {
		from++
	}
	to, _ = slices.BinarySearch(p.X, hi)
	return from, max(from, to)
}

func (p *Polyline) span(lo, hi float64) (least, most float64) {
	if !(lo <= hi) {
		return math.Inf(-1), math.Inf(1)
	}
	least, most = math.Inf(1), math.Inf(-1)
	for _, x := range [...]float64{lo, hi} {
		end := p.at(x)
		if !finite(end.y) {
			return math.Inf(-1), math.Inf(1)
		}
		least, most = min(least, end.y-end.yErr), max(most, end.y+end.yErr)
	}
	from, to := p.inside(lo, hi)
	for _, y := range p.Y[from:to] {
		least, most = min(least, y), max(most, y)
	}
	return least, most
}

// split is the kink nearest the middle of a range, or the middle if it holds none.
func (p *Polyline) split(lo, hi float64) float64 {
	mid := centre(lo, hi)
	best, distance := mid, math.Inf(1)
	from, to := p.inside(lo, hi)
	for _, x := range p.X[from:to] {
		if apart(lo, x, hi) && math.Abs(x-mid) < distance {
			best, distance = x, math.Abs(x-mid)
		}
	}
	return best
}

// apart reports whether a kink is clear of both ends of a range, which an earlier split may have rounded.
func apart(lo, x, hi float64) bool { return float32(lo) < float32(x) && float32(x) < float32(hi) }

// Straight reports whether f is a polyline with no kink left to split at in a range.
func (f Func) Straight(lo, hi float64) bool {
	if f.Kind != Piecewise {
		return false
	}
	from, to := f.Shape.inside(lo, hi)
	return !slices.ContainsFunc(f.Shape.X[from:to], func(x float64) bool { return apart(lo, x, hi) })
}

// vertex is a corner of a polyline.
type vertex struct{ x, y float64 }

func (p *Polyline) hull(lo, hi float64) (h Hull) {
	least, most := p.span(lo, hi)
	if !finite(hi-lo) || !finite(most-least) || lo == hi {
		return flatHull(least, most)
	}
	var room [64]vertex
	from, to := p.inside(lo, hi)
	a, b := p.at(lo), p.at(hi)
	for _, sign := range [...]float64{1, -1} {
		points := append(room[:0], vertex{lo, sign*a.y - a.yErr})
		for i := from; i < to; i++ {
			points = append(points, vertex{p.X[i], sign * p.Y[i]})
		}
		points = append(points, vertex{hi, sign*b.y - b.yErr})
		if sign > 0 {
			h.Below = linesBelow(points)
		} else {
			h.Above = linesBelow(points)
		}
	}
	negate(&h.Above)
	return h
}

// linesBelow supports the convex envelope of some points at its ends and its middle. The envelope
// only chooses the slopes: each offset is then fitted to all the points.
func linesBelow(points []vertex) (lines [3]Line) {
	slope := func(a, b vertex) float64 { return (b.y - a.y) / (b.x - a.x) }
	var room [64]vertex
	envelope := room[:0]
	for _, v := range points {
		for n := len(envelope); n > 1 && slope(envelope[n-2], envelope[n-1]) >= slope(envelope[n-1], v); n-- {
			envelope = envelope[:n-1]
		}
		envelope = append(envelope, v)
	}
	last := len(envelope) - 1
	mid, middle := centre(envelope[0].x, envelope[last].x), 1
	for middle < last && envelope[middle].x < mid {
		middle++
	}
	for i, edge := range [...]int{1, middle, last} {
		s := single(slope(envelope[edge-1], envelope[edge]))
		offset := math.Inf(1)
		for _, v := range points {
			offset = min(offset, v.y-s*v.x-tolerance*(math.Abs(v.y)+math.Abs(s*v.x))-tiny)
		}
		if !finite(offset) {
			s, offset = 0, math.Inf(-1)
		}
		lines[i] = Line{s, offset}
	}
	return lines
}
