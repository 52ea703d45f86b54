package support

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// inChoice tries each option that meets the lane's box. That is as good as the options' convex hull:
// for a one-hot feature, the largest slope counts and no other.
func (s *Solver[T]) inChoice(c *choice, p Planes[T], lane int) (drop float64) {
	terms := s.terms[:0]
	var peak, size float64
	for _, k := range s.kept {
		at := int(c.rows[k])*lanes + lane
		t := term{a: float64(p.Slopes[at]), lo: float64(p.Lo[at]), hi: float64(p.Hi[at])}
		peak += t.a * t.end()
		size += math.Abs(t.a) * (math.Abs(t.lo) + math.Abs(t.hi))
		terms = append(terms, t)
	}
	s.terms = terms

	best, most := -1, 0.0
	for n, option := range c.options {
		if value, meets := s.peakIn(option); meets && (best < 0 || value > most) {
			best, most = n, value
		}
	}
	for n, k := range s.kept {
		y := terms[n].end()
		if best >= 0 {
			y = clamp(y, c.options[best].Lower[k], c.options[best].Upper[k])
		}
		s.point[int(c.rows[k])*lanes+lane] = T(y)
	}
	if best < 0 {
		return math.Inf(1)
	}
	return certain(peak-most, size, len(terms))
}

// peakIn is the maximum of the terms at hand within an option.
func (s *Solver[T]) peakIn(option spec.Box) (value float64, meets bool) {
	for n, k := range s.kept {
		t, lo, hi := &s.terms[n], option.Lower[k], option.Upper[k]
		if lo > t.hi || hi < t.lo {
			return 0, false
		}
		value += t.a * clamp(t.end(), lo, hi)
	}
	return value, true
}

// Chosen reports whether an input row belongs to a choice. The layout may be nil.
func (l *Layout) Chosen(row int32) bool { return l != nil && l.choice[row] >= 0 }

// Dimensions counts some input rows, with all those of a choice as one. The layout may be nil.
func (l *Layout) Dimensions(rows []int32) int {
	n := 0
	seen := map[int32]bool{}
	for _, row := range rows {
		if !l.Chosen(row) {
			n++
		} else {
			seen[l.choice[row]] = true
		}
	}
	return n + len(seen)
}

// Gap is a stretch inside [lo, hi], as near its middle as may be, where a row of a choice has no option.
func (l *Layout) Gap(row int32, lo, hi float64) (from, to float64, found bool) {
	c := &l.choices[l.choice[row]]
	k := slices.Index(c.rows, row)
	middle, least := lo/2+hi/2, math.Inf(1)
	for _, before := range c.options {
		start, end := before.Upper[k], math.Inf(1)
		if start < lo || start >= hi {
			continue
		}
		for _, after := range c.options {
			if after.Upper[k] > start && after.Lower[k] < end {
				end = after.Lower[k]
			}
		}
		if off := math.Abs(start/2 + end/2 - middle); start < end && end <= hi && off < least {
			from, to, least, found = start, end, off, true
		}
	}
	return from, to, found
}

// Narrow shrinks the ranges of some rows, which are in order, to the options that meet them. Where
// none does, it leaves them as they are. It reports whether there is any choice. The layout may be nil.
func (l *Layout) Narrow(rows []int32, lo, hi []float64) bool {
	if l == nil || len(l.choices) == 0 {
		return false
	}
	var places []int
	var open []spec.Box
	for _, c := range l.choices {
		places = places[:0]
		for _, row := range c.rows {
			d, varies := slices.BinarySearch(rows, row)
			if !varies {
				d = -1
			}
			places = append(places, d)
		}
		open = slices.DeleteFunc(append(open[:0], c.options...), func(option spec.Box) bool {
			for k, d := range places {
				if d >= 0 && (option.Lower[k] > hi[d] || option.Upper[k] < lo[d]) {
					return true
				}
			}
			return false
		})
		for k, d := range places {
			if d < 0 || len(open) == 0 {
				continue
			}
			least, most := math.Inf(1), math.Inf(-1)
			for _, option := range open {
				least, most = min(least, option.Lower[k]), max(most, option.Upper[k])
			}
			lo[d], hi[d] = max(lo[d], least), min(hi[d], most)
		}
	}
	return true
}
