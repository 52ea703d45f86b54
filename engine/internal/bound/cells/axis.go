package cells

import (
	"cmp"
	"math"
	"slices"
	"sort"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// An input is cut exactly where its steps jump. Whether the threshold itself belongs to the left or to the right is
// part of the cut, so a step is decided in every cell, and x ≥ t and x > t leave a cell that holds only t.
//
// Where a step's argument has an error, its jump is known only to lie in a zone. If no other jump lies in that zone,
// one cut will still do: whichever way the step goes there, all the steps together do what they do in one of the two
// cells beside it. Only zones that overlap become cells of their own, in which their steps stay undecided.

// position lies between the real numbers: just before x, or just after it.
type position struct {
	x    float64
	side int8 // before or after
}

const before, after = -1, 1

func (p position) compare(q position) int {
	return cmp.Or(cmp.Compare(p.x, q.x), cmp.Compare(p.side, q.side))
}

// zone is where a jump may be. Its two ends are the same if that is known exactly.
type zone struct{ from, to position }

// closed is the zone that holds the numbers of an interval.
func closed(r interval) zone { return zone{position{r.lo, before}, position{r.hi, after}} }

// staircase is a step function of one input. It has the value levels[i] once the input has passed i of its jumps.
type staircase struct {
	jumps  []zone
	levels []interval
}

// mostJumps limits those of one step function, each of which costs a cell.
const mostJumps = 1 << 16

// staircaseOf is f of a line whose values are in some range. It reports false if there are too many jumps, or if the
// line may be level.
func staircaseOf(f relax.Func, l line, values interval) (s staircase, ok bool) {
	const farthest = 1 << 50 // up to which the points beside a jump are exact
	first, last := math.Ceil(2*values.lo)/2, math.Floor(2*values.hi)/2
	if f.Threshold() {
		first, last = max(first, 0), min(last, 0)
	}
	if !(last-first <= mostJumps) || max(-first, last) > farthest || l.slope.lo <= 0 && l.slope.hi >= 0 {
		return s, false
	}
	s.levels = []interval{point(f.Eval(values.lo))}
	for at := first; at <= last; at += 0.5 { // every jump is at a multiple of 1/2
		crossing := point(at).plus(l.offset.signed(-1)).over(l.slope)
		for _, side := range [...]int8{before, after} {
			level := point(f.Eval(at + float64(max(side, 0))/4))
			if level == s.levels[len(s.levels)-1] || side == after && at == values.hi {
				continue
			}
			jump := closed(crossing)
			if crossing.isPoint() {
				exactly := position{crossing.lo, side * int8(math.Copysign(1, l.slope.lo))}
				jump = zone{exactly, exactly}
			}
			s.jumps, s.levels = append(s.jumps, jump), append(s.levels, level)
		}
	}
	if l.limits != nil { // to clip the argument of a step is to clip its result
		limits := l.limits.through(f)
		for i, level := range s.levels {
			s.levels[i] = limits.clip(level)
		}
	}
	if l.slope.lo < 0 {
		slices.Reverse(s.jumps)
		slices.Reverse(s.levels)
	}
	for i := 1; i < len(s.jumps); i++ { // only rounding can take them out of order
		if y, z := s.jumps[i-1], s.jumps[i]; y.from.compare(z.from) > 0 || y.to.compare(z.to) > 0 {
			return s, false
		}
	}
	return s, true
}

// axis is an input with its cuts, in order. The cut i lies between the cells i and i+1.
type axis struct {
	input int
	whole zone
	cuts  []zone
}

// span is the cells, or the pieces, from first to last.
type span struct{ first, last int32 }

func (s span) clipped(to span) span { return span{max(s.first, to.first), min(s.last, to.last)} }
func (s span) empty() bool          { return s.first > s.last }

// cutAt cuts an axis at some jumps.
func (a *axis) cutAt(jumps []zone) {
	jumps = slices.DeleteFunc(jumps, func(z zone) bool { return z.to.compare(a.whole.from) <= 0 || z.from.compare(a.whole.to) >= 0 })
	slices.SortFunc(jumps, func(y, z zone) int { return cmp.Or(y.from.compare(z.from), y.to.compare(z.to)) })
	for len(jumps) > 0 {
		n, reach := 1, jumps[0].to
		for ; n < len(jumps) && jumps[n].from.compare(reach) <= 0; n++ {
			if jumps[n].to.compare(reach) > 0 {
				reach = jumps[n].to
			}
		}
		if n == 1 {
			a.cuts = append(a.cuts, jumps[0])
		} else {
			a.cutAtEnds(jumps[:n])
		}
		jumps = jumps[n:]
	}
}

// cutAtEnds cuts an axis at both ends of some zones that overlap.
func (a *axis) cutAtEnds(zones []zone) {
	var ends []position
	for _, z := range zones {
		ends = append(ends, z.from, z.to)
	}
	slices.SortFunc(ends, position.compare)
	for _, end := range slices.Compact(ends) {
		if a.whole.from.compare(end) < 0 && end.compare(a.whole.to) < 0 {
			a.cuts = append(a.cuts, zone{end, end})
		}
	}
}

// cellsOf is the cells that the numbers of a zone may be in.
func (a *axis) cellsOf(z zone) span {
	first := sort.Search(len(a.cuts), func(i int) bool { return a.cuts[i].to.compare(z.from) > 0 })
	last := sort.Search(len(a.cuts), func(i int) bool { return a.cuts[i].from.compare(z.to) >= 0 })
	return span{int32(first), int32(last)}
}

// undecided is the cells in which a jump may be passed or not. It is not passed in the cells before those, and is in
// the cells after them. That holds for an empty span too, which is the usual result.
func (a *axis) undecided(jump zone) span {
	cells := a.cellsOf(jump)
	switch {
	case jump.to.compare(a.whole.from) <= 0:
		return span{0, -1}
	case jump.from.compare(a.whole.to) >= 0:
		return span{cells.last + 1, cells.last}
	case cells.last == cells.first+1 && a.cuts[cells.first] == jump: // it has a cut to itself
		return span{cells.last, cells.first}
	}
	return cells
}

// cover holds every number that may be in some cells.
func (a *axis) cover(cells span) interval {
	r := interval{a.whole.from.x, a.whole.to.x}
	if cells.first > 0 {
		r.lo = max(r.lo, a.cuts[cells.first-1].from.x)
	}
	if int(cells.last) < len(a.cuts) {
		r.hi = min(r.hi, a.cuts[cells.last].to.x)
	}
	return r
}

// inside returns a number that stands for a cell, within some range. It is the middle, unless rounding to float32
// would take that out of the cell, and would leave one of its ends as it is.
func (a *axis) inside(cell int32, within interval) float64 {
	z := closed(within)
	if cell > 0 && a.cuts[cell-1].to.compare(z.from) > 0 {
		z.from = a.cuts[cell-1].to
	}
	if int(cell) < len(a.cuts) && a.cuts[cell].from.compare(z.to) < 0 {
		z.to = a.cuts[cell].from
	}
	middle := spec.Box{Lower: []float64{z.from.x}, Upper: []float64{z.to.x}}.Finite(1).Centre()[0]
	middle = min(max(middle, within.lo), within.hi)
	for _, x := range [...]float64{middle, z.from.x, z.to.x} {
		if rounded := (position{x: float64(float32(x))}); z.from.compare(rounded) < 0 && rounded.compare(z.to) < 0 {
			return min(max(x, within.lo), within.hi)
		}
	}
	return middle
}
