package lp

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// applyInverse sets dst to inverse·v.
func (s *simplex) applyInverse(dst, v []float64) {
	for at := range dst {
		dst[at] = floats.Dot(s.inverseRow(at), v)
	}
}

// combineInverse sets dst to vᵀ·inverse.
func (s *simplex) combineInverse(dst, v []float64) {
	clear(dst)
	for at, weight := range v {
		if weight != 0 {
			floats.AddScaled(dst, weight, s.inverseRow(at))
		}
	}
}

// invert computes the inverse afresh, and reports whether there is one.
func (s *simplex) invert() bool {
	k := len(s.basic)
	if k == 0 {
		return true
	}
	basis := mat.NewDense(k, k, nil)
	for at, i := range s.active {
		basis.SetRow(at, s.packedRow(i))
	}
	if basis.Inverse(basis) != nil {
		return false
	}
	for at := range k {
		copy(s.inverseRow(at), basis.RawRowView(at))
	}
	return true
}

// exchange makes in basic in place of out. It reports whether the inverse still seems accurate.
func (s *simplex) exchange(out leaving, in breakpoint) bool {
	s.computeMoves(in)
	var pivot float64
	if out.at >= 0 {
		pivot = s.moves[out.at]
	} else {
		pivot = s.rowMove(out.variable-s.columns, in)
	}
	s.updateWeights(out, in)

	step := out.sign * in.step
	floats.AddScaled(s.reduced[:s.columns], step, s.alpha)
	for at, i := range s.active {
		s.reduced[s.columns+i] += step * s.rho[at]
	}
	s.reduced[out.variable] = -step

	s.updateBasis(out, in)
	return math.Abs(pivot-in.pivot) <= accurate*math.Abs(pivot)
}

// computeMoves finds how the basic columns move with the entering variable.
func (s *simplex) computeMoves(in breakpoint) {
	moves := s.moves[:len(s.basic)]
	if in.at >= 0 {
		for at := range moves {
			moves[at] = s.inverseRow(at)[in.at]
		}
		return
	}
	column := s.work[:len(s.active)]
	for at, i := range s.active {
		column[at] = -s.row(i)[in.variable]
	}
	s.applyInverse(moves, column)
}

// rowMove is how the slack of row i moves with the entering variable.
func (s *simplex) rowMove(i int, in breakpoint) float64 {
	move := floats.Dot(s.packedRow(i), s.moves[:len(s.basic)])
	if in.at < 0 {
		move += s.row(i)[in.variable]
	}
	return move
}

// updateWeights is the steepest-edge recurrence of Forrest and Goldfarb.
func (s *simplex) updateWeights(out leaving, in breakpoint) {
	const leastWeight = 1e-4
	rho, tau := s.rho[:len(s.active)], s.tau[:len(s.basic)]
	s.applyInverse(tau, rho)
	norm := floats.Dot(rho, rho)
	if out.at < 0 {
		norm++
	}
	scale := 1 / in.pivot
	for at, j := range s.basic {
		ratio := s.moves[at] * scale
		s.weight[j] = max(s.weight[j]+ratio*(ratio*norm-2*tau[at]), leastWeight)
	}
	for i, side := range s.side[s.columns:] {
		if side == 0 {
			ratio, w := s.rowMove(i, in)*scale, &s.weight[s.columns+i]
			*w = max(*w+ratio*(ratio*norm-2*floats.Dot(s.packedRow(i), tau)), 1)
		}
	}
	s.weight[in.variable] = max(norm*scale*scale, leastWeight)
}

// updateBasis pivots the inverse. It gains a column if a row becomes active and a row if a column
// becomes basic, and then loses those of the variables that go the other way.
func (s *simplex) updateBasis(out leaving, in breakpoint) {
	k, scale := len(s.basic), 1/in.pivot
	rho := s.rho[:k]
	if out.at < 0 {
		rho = append(rho, -1)
		s.active = append(s.active, out.variable-s.columns)
		s.side[out.variable] = -1
		for at := range k {
			s.inverseRow(at)[k] = 0
		}
	}
	for at, move := range s.moves[:k] {
		floats.AddScaled(s.inverseRow(at), -move*scale, rho)
	}
	if j := int(in.variable); in.at < 0 {
		s.basic = append(s.basic, j)
		s.setSide(j, 0)
		floats.ScaleTo(s.inverseRow(k), -scale, rho)
		for i := range s.b {
			s.packed[i*s.stride+k] = s.a[i*s.columns+j]
		}
	}
	if out.at >= 0 {
		s.setSide(out.variable, -out.sign)
		last := len(s.basic) - 1
		copy(s.inverseRow(out.at), s.inverseRow(last))
		for i := range s.b {
			s.packed[i*s.stride+out.at] = s.packed[i*s.stride+last]
		}
		s.basic[out.at] = s.basic[last]
		s.basic = s.basic[:last]
	}
	if in.at >= 0 {
		s.side[in.variable] = 0
		last := len(s.active) - 1
		for at := range s.basic {
			row := s.inverseRow(at)
			row[in.at] = row[last]
		}
		s.active[in.at] = s.active[last]
		s.active = s.active[:last]
	}
}
