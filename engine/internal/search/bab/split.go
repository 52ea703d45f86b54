package bab

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// split divides a row's range in a piece at a point.
type split struct {
	row, layer    int32
	lo, point, hi float64
	skip          float64 // how far short of the point the half on that side stops; see steps.go
}

// half is the cut that leaves one side of the split, 0 or 1. The two sides cover the range.
func (p split) half(side int, before *cut) cut {
	if side == 0 {
		return cut{before, p.row, p.layer, p.lo, p.point + min(p.skip, 0)}
	}
	return cut{before, p.row, p.layer, p.point + max(p.skip, 0), p.hi}
}

// splitOf picks the point at which to split a cell in a lane, and reports whether each half is smaller.
func splitOf[T cpu.Float](b *crown.Batch[T], lane int, row int32) (at split, smaller bool) {
	k, point := b.Plan.LayerOf(row), 0.0
	lo, hi := float64(b.Lo[int(row)*lanes+lane]), float64(b.Hi[int(row)*lanes+lane])
	if l := &b.Plan.Layers[k]; l.Kind == plan.Curve {
		point = float64(T(l.F.Split(lo, hi)))
	}
	if !(point > lo && point < hi) {
		point = float64(T(max(lo, -plan.Huge[T]())/2 + min(hi, plan.Huge[T]())/2))
	}
	return split{row, int32(k), lo, point, hi, 0}, point > lo && point < hi
}

// divide gives the halves of a split to a lane and the next.
func divide[T cpu.Float](b *crown.Batch[T], lane int, at split) {
	for side := range 2 {
		c := at.half(side, nil)
		b.Confine(lane+side, int(c.layer), c.row, T(c.lo), T(c.hi))
	}
}

// choose picks the split for each job, whose piece is in two lanes. It bounds both halves of each
// candidate with the parent's lines, and takes the candidate that gains most on both.
func (s *Neurons[T]) choose(b *crown.Batch[T], jobs []job[branch]) []split {
	chosen, best := make([]split, len(jobs)), make([]float64, len(jobs))
	for i, j := range jobs {
		chosen[i], best[i] = j.piece.candidates[0], math.Inf(1)
	}
	for trial := 0; trial < s.Trials && s.Trials > 1; trial++ {
		tried := func(i int) split { return jobs[i].piece.candidates[min(trial, len(jobs[i].piece.candidates)-1)] }
		for i := range jobs {
			divide(b, 2*i, tried(i))
		}
		b.Backward()
		for i := range jobs {
			at := tried(i)
			if left := b.Upper[2*i] + b.Upper[2*i+1]; left < best[i] {
				chosen[i], best[i] = at, left
			}
			for side := range 2 {
				b.Confine(2*i+side, int(at.layer), at.row, T(at.lo), T(at.hi))
			}
		}
	}
	return chosen
}
