// Package lp solves small dense linear programs over a box, quickly and to a tolerance.
//
// It proves nothing itself. Each answer comes with multipliers for the rows, from which the caller
// derives a rigorous bound. A matrix is in row-major order, with a row for each element of b and a
// column for each element of lo. Arguments are only read, and calls may be concurrent.
package lp

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
)

// Status says how a solve ended.
type Status uint8

// The statuses.
const (
	// Stopped means no answer: the context ended, the box is empty, the data is not finite, or
	// rounding got in the way.
	Stopped Status = iota
	Optimal
	Infeasible
)

// Maximize maximises c·x subject to a_i·x + b_i >= 0 for every row i, and lo <= x <= hi.
//
// If the status is Optimal, x is the maximiser. If it is Infeasible, x is nil and c counts as 0 in
// what follows, so value is negative. In both cases y >= 0, and value is the maximum over the box
// of c·x + Σ y_i (a_i·x + b_i).
func Maximize(ctx context.Context, c, a, b, lo, hi []float64) (x, y []float64, value float64, status Status) {
	p := program{a, b, lo, hi}
	s := pool.Get().(*simplex)
	defer pool.Put(s)
	if !s.load(p, 0) {
		return nil, nil, 0, Stopped
	}
	unit := s.setCost(c)
	if !finite(unit) {
		return nil, nil, 0, Stopped
	}
	s.scaleRows(0)
	s.start()
	// A ray that refutes nothing came from rounding in a degenerate program, which is then let pass.
	for _, tolerance := range [...]float64{feasible, 10 * feasible, 1000 * feasible} {
		switch s.solve(ctx, tolerance) {
		case Optimal:
			y = s.multipliers(unit)
			return s.solution(p), y, p.dualValue(s.alpha, c, y), Optimal
		case Infeasible:
			y = s.multipliers(1)
			if value = p.dualValue(s.alpha, nil, y); value < 0 {
				return nil, y, value, Infeasible
			}
		case Stopped:
			return nil, nil, 0, Stopped
		}
	}
	return nil, nil, 0, Stopped
}

// Deepest maximises t subject to a_i·x + b_i >= t for every row i, and lo <= x <= hi.
//
// It returns the maximiser, and y >= 0 with sum 1 such that t is the maximum over the box of
// Σ y_i (a_i·x + b_i). It is not ok if there is no row, or where Maximize would have Stopped.
func Deepest(ctx context.Context, a, b, lo, hi []float64) (x, y []float64, t float64, ok bool) {
	p := program{a, b, lo, hi}
	s := pool.Get().(*simplex)
	defer pool.Put(s)
	// The depth is one more column. Its unit starts as the size of the row that limits it most. If
	// far larger rows conflict, the depth plunges or the program seems infeasible, and the unit grows.
	for unit := 0.0; len(b) > 0 && finite(unit) && s.load(p, 1); {
		first := s.lowestRow()
		unit = max(unit, s.size[first])
		s.scaleRows(unit)
		s.startDeepest(first, unit)
		switch s.solve(ctx, feasible) {
		case Optimal:
			y = s.multipliers(unit)
			floats.Scale(1/floats.Sum(y), y)
			if t = p.dualValue(s.alpha, nil, y); finite(t) {
				return s.solution(p), y, t, true
			}
		case Infeasible:
			if larger := s.conflictSize(); larger > unit {
				unit = larger
				continue
			}
		case Stopped:
			if s.plunged() {
				unit *= -s.value[0] / 100
				continue
			}
		}
		break
	}
	return nil, nil, 0, false
}

// program is the caller's rows and box.
type program struct{ a, b, lo, hi []float64 }

func (p program) row(i int) []float64 { return p.a[i*len(p.lo):][:len(p.lo)] }

// dualValue is the maximum over the box of c·x + Σ y_i (a_i·x + b_i). A nil c counts as 0.
func (p program) dualValue(scratch, c, y []float64) float64 {
	slope := scratch[:len(p.lo)]
	clear(slope)
	copy(slope, c)
	value := floats.Dot(y, p.b)
	for i, weight := range y {
		if weight != 0 {
			floats.AddScaled(slope, weight, p.row(i))
		}
	}
	for j, g := range slope {
		value += max(g*p.lo[j], g*p.hi[j])
	}
	return value
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

// resize returns n elements, in the memory of s if they fit. The values of those that s lacks are arbitrary.
func resize[T any](s []T, n int) []T { return slices.Grow(s, max(n-len(s), 0))[:n] }
