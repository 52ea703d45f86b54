package lp

import (
	"math"

	"gonum.org/v1/gonum/floats"
)

// The solver works on a scaled copy, in which the box is [-1, 1] in each column and each row's
// largest coefficient is about 1, so that fixed tolerances make sense. A fixed column becomes zeros.

// load copies p with its columns scaled, and leaves room for some extra columns. It reports whether
// the data is usable.
func (s *simplex) load(p program, extra int) bool {
	s.allocate(len(p.b), len(p.lo), extra, min(len(p.b), len(p.lo)+extra)+1)
	mid, radius := s.alpha[:s.boxed], s.radius
	for j, lo := range p.lo {
		mid[j], radius[j] = lo/2+p.hi[j]/2, p.hi[j]/2-lo/2
		if !(lo <= p.hi[j] && finite(radius[j])) {
			return false
		}
	}
	for i, b := range p.b {
		var size, swing float64
		centre, terms := b, math.Abs(b)
		row, scaled := p.row(i), s.row(i)[:len(radius)]
		for j, r := range radius {
			term := row[j] * mid[j]
			centre += term
			terms += math.Abs(term)
			v := row[j] * r
			scaled[j] = v
			v = math.Abs(v)
			swing += v
			if v > size {
				size = v
			}
		}
		s.b[i], s.slack[i] = centre, centre+swing
		if !finite(terms + swing) {
			return false
		}
		// In a narrow box the rounding of centre must not pass for a violation.
		s.size[i] = max(size, terms*(0x1p-49/feasible), smallestSize)
	}
	return true
}

// smallestSize keeps reciprocals of sizes finite.
const smallestSize = 0x1p-900

// lowestRow is the row with the least maximum over the box, which load leaves in slack.
func (s *simplex) lowestRow() int { return floats.MinIdx(s.slack) }

// scaleRows divides each row by its size, which is first raised to floor.
func (s *simplex) scaleRows(floor float64) {
	for i := range s.size {
		s.size[i] = max(s.size[i], floor)
		floats.Scale(1/s.size[i], s.row(i)[:s.boxed])
		s.b[i] /= s.size[i]
	}
}

// setCost stores the scaled objective, and returns its unit.
func (s *simplex) setCost(c []float64) float64 {
	floats.MulTo(s.cost, c, s.radius)
	unit := smallestSize
	for _, v := range s.cost {
		unit = max(unit, math.Abs(v))
	}
	floats.Scale(1/unit, s.cost)
	return unit
}

// solution is the current point in the caller's scale.
func (s *simplex) solution(p program) []float64 {
	x := make([]float64, s.boxed)
	for j, side := range s.side[:s.boxed] {
		x[j] = p.lo[j]
		if side > 0 {
			x[j] = p.hi[j]
		}
	}
	for at, j := range s.basic {
		if j < s.boxed {
			x[j] = min(max(p.lo[j]/2+p.hi[j]/2+s.radius[j]*s.value[at], p.lo[j]), p.hi[j])
		}
	}
	return x
}

// multipliers is the final dual in the caller's scale, for an objective with the given unit.
func (s *simplex) multipliers(unit float64) []float64 {
	y := make([]float64, len(s.b))
	for i, v := range s.dual {
		if v > 0 {
			y[i] = v * (unit / s.size[i])
		}
	}
	return y
}

// conflictSize is the least size among the rows that matter to a proof of infeasibility.
func (s *simplex) conflictSize() float64 {
	size, heaviest := math.Inf(1), floats.Max(s.dual)
	for i, v := range s.dual {
		if v >= 1e-6*heaviest {
			size = min(size, s.size[i])
		}
	}
	return size
}
