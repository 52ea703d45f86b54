package bab

import (
	"math"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// This file makes boxes and halves them. The ends of a box are always numbers of the bounder's domain. An input that
// matters only through its floor is halved at a whole number, and the lower half stops a sliver short of it.

// wholeOf returns the box that covers a region.
func (s *Inputs) wholeOf(r spec.Region, varying []int32) *box {
	x := &box{Box: bound.Box{Region: &bound.Region{Box: r.Box, Varying: varying}, Share: 1, Cases: r.Cases, Upper: math.Inf(1)}}
	for _, row := range varying {
		i := s.domain.Inputs[row]
		lo, hi := r.Lower[i], r.Upper[i]
		if s.domain.Whole[row] {
			hi = min(hi, s.shortOf(math.Floor(hi)+1))
			lo = min(lo, hi)
		}
		x.Lo, x.Hi = append(x.Lo, s.domain.Down(lo)), append(x.Hi, s.domain.Up(hi))
	}
	return x
}

// shortOf is a number of the domain just below a whole one.
func (s *Inputs) shortOf(whole float64) float64 {
	const sliver = 1e-30
	return s.domain.Down(min(math.Nextafter(whole, math.Inf(-1)), whole-sliver))
}

// inputsOf is a box with a range for each input of the graph.
func (s *Inputs) inputsOf(x *box) spec.Box {
	lower, upper := slices.Clone(x.Region.Lower), slices.Clone(x.Region.Upper)
	for d, row := range x.Region.Varying {
		i := s.domain.Inputs[row]
		lower[i], upper[i] = min(max(x.Lo[d], lower[i]), upper[i]), max(min(x.Hi[d], upper[i]), lower[i])
	}
	return spec.Box{Lower: lower, Upper: upper}
}

func (x *box) clone() *box {
	y, n := *x, len(x.Lo)
	ends := append(append(make([]float64, 0, 2*n), x.Lo...), x.Hi...)
	y.Lo, y.Hi = ends[:n], ends[n:]
	return &y
}

// bytes is about the memory of an open box. Its ranges count by half, since its two halves share them.
func (x *box) bytes() int {
	n := nodeBytes + 24*len(x.Lo) + 8*len(x.Cases)
	if x.Ranges != nil {
		n += 8 * len(x.Ranges.Lo)
	}
	return n
}

// axis is the varying row, by its position, that is most worth halving, or -1 if none can be.
func (s *Inputs) axis(x *box) int {
	best, most := -1, -1.0
	for d, lo := range x.Lo {
		hi := x.Hi[d]
		mid := s.domain.Round(lo/2 + hi/2)
		divisible := lo < mid && mid < hi
		if s.domain.Whole[x.Region.Varying[d]] {
			divisible = math.Floor(lo) < math.Floor(hi)
		}
		if !divisible {
			continue
		}
		gain := hi - lo
		if x.Scores != nil {
			gain *= x.Scores[d]
		}
		if gain > most || best < 0 {
			best, most = d, gain
		}
	}
	return best
}

// halve shrinks x to its lower half and returns the upper half.
func (s *Inputs) halve(x *box) *box {
	d := s.axis(x)
	x.Share /= 2
	y, row, mid := x.clone(), x.Region.Varying[d], s.domain.Round(x.Lo[d]/2+x.Hi[d]/2)
	if s.domain.Sets.Chosen(row) {
		s.divideOptions(x, y, d, mid)
		return y
	}
	x.Hi[d], y.Lo[d] = mid, mid
	if s.domain.Whole[row] {
		y.Lo[d] = math.Floor((math.Floor(x.Lo[d])+math.Floor(y.Hi[d]))/2) + 1
		x.Hi[d] = s.shortOf(y.Lo[d])
	}
	x.Proof, y.Proof = x.Proof.Halved(row, y.Lo[d], x.Hi[d]-y.Lo[d])
	return y
}

// divideOptions gives two copies of a box the two sides of an input that belongs to a choice. It splits where that
// input has no option, so that each option is left in one half.
func (s *Inputs) divideOptions(lower, upper *box, d int, middle float64) {
	row := lower.Region.Varying[d]
	from, to, found := s.domain.Sets.Gap(row, lower.Lo[d], lower.Hi[d])
	from, to = s.domain.Up(from), s.domain.Down(to)
	if !found || from >= to {
		from, to = middle, middle
	}
	lower.Hi[d], upper.Lo[d] = from, to
	lower.Proof, upper.Proof = lower.Proof.Halved(row, from/2+to/2, 0)
	s.snap(lower)
	s.snap(upper)
}

// snap shrinks a box to the options in it.
func (s *Inputs) snap(x *box) {
	if s.domain.Sets.Narrow(x.Region.Varying, x.Lo, x.Hi) {
		for d := range x.Lo {
			x.Lo[d], x.Hi[d] = s.domain.Down(x.Lo[d]), s.domain.Up(x.Hi[d])
		}
	}
}
