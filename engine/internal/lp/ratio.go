package lp

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

const (
	// negligible is the coefficient that counts as 0 for a column, which can always flip.
	negligible = 1e-13
	// smallestPivot is the same for a slack, relative to the largest.
	smallestPivot = 1e-9
	// nudge is added to each reduced cost in the ratio test. It breaks ties in favour of large
	// pivots and makes every step positive, which keeps a degenerate program from cycling.
	nudge = 1e-13
	// fairPivot is the least pivot, relative to the largest passed over, that is worth the longer step.
	fairPivot = 0.02
)

// breakpoint is the length of the dual step at which a variable's reduced cost changes sign.
type breakpoint struct {
	step, pivot float64
	variable    int32
	at          int32 // its place among the active rows, or -1 for a column
}

// computeRow expresses the leaving variable in the variables that are not basic.
func (s *simplex) computeRow(out leaving) {
	rho := s.rho[:len(s.active)]
	if out.at >= 0 {
		copy(rho, s.inverseRow(out.at))
		clear(s.alpha)
		s.alpha[out.variable] = 1
	} else {
		s.combineInverse(rho, s.packedRow(out.variable-s.columns))
		copy(s.alpha, s.row(out.variable-s.columns))
	}
	for at, i := range s.active {
		if rho[at] != 0 {
			floats.AddScaled(s.alpha, -rho[at], s.row(i))
		}
	}
}

// breakpoints lists the variables that can move the leaving one towards its bound. A slack cannot
// flip, so the list ends with the first of them.
func (s *simplex) breakpoints(out leaving) []breakpoint {
	wall := breakpoint{step: math.Inf(1)}
	least := 1.0
	for _, r := range s.rho[:len(s.active)] {
		least = max(least, math.Abs(r))
	}
	least *= smallestPivot
	for at, i := range s.active {
		if v, rate := s.columns+i, out.sign*s.rho[at]; rate > least {
			if step := (nudge - min(s.reduced[v], 0)) / rate; step < wall.step {
				wall = breakpoint{step, s.rho[at], int32(v), int32(at)}
			}
		}
	}
	list := s.breaks[:0]
	for j, alpha := range s.alpha {
		if rate := -s.side[j] * out.sign * alpha; rate > negligible {
			if room := nudge + max(s.side[j]*s.reduced[j], 0); room < wall.step*rate {
				list = append(list, breakpoint{room / rate, alpha, int32(j), -1})
			}
		}
	}
	if finite(wall.step) {
		list = append(list, wall)
	}
	s.breaks = list
	return list
}

// chooseEntering passes the breakpoints in order, for as long as flipping their columns leaves the
// leaving variable short of its bound. It makes those flips, and returns the variable that ends them.
func (s *simplex) chooseEntering(out leaving) (in breakpoint, found bool) {
	s.computeRow(out)
	list := s.breakpoints(out)
	for i := len(list)/2 - 1; i >= 0; i-- {
		siftDown(list, i)
	}
	// The heap is list[:next], and the passed breakpoints follow it, the latest first.
	next, short, largest := len(list), out.excess, 0.0
	for next > 0 && short > feasible/2 {
		next--
		list[0], list[next] = list[next], list[0]
		siftDown(list[:next], 0)
		pivot := math.Abs(list[next].pivot)
		largest = max(largest, pivot)
		short -= 2 * pivot
		if list[next].at >= 0 {
			short = 0
		}
	}
	if short > feasible/2 || largest == 0 {
		return in, false
	}
	for math.Abs(list[next].pivot) < fairPivot*largest {
		next++
	}
	for _, passed := range list[next+1:] {
		s.setSide(int(passed.variable), -s.side[passed.variable])
	}
	return list[next], true
}

func siftDown(heap []breakpoint, i int) {
	for child := 2*i + 1; child < len(heap); i, child = child, 2*child+1 {
		if child+1 < len(heap) && heap[child+1].step < heap[child].step {
			child++
		}
		if heap[i].step <= heap[child].step {
			return
		}
		heap[i], heap[child] = heap[child], heap[i]
	}
}

// setSide moves column j to a bound, or with side 0 takes it out of the rows' rest.
func (s *simplex) setSide(j int, side float64) {
	change := side - s.side[j]
	s.side[j] = side
	for i := range s.rest {
		s.rest[i] += change * s.a[i*s.columns+j]
	}
}
