package bab

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// Squeezing tightens neurons again inside a tree. Only inputs that meet the case matter, and when
// a piece's bound is nearly 0 they lie in a small cap of the box, where the neurons vary less. So
// each of the neurons that cost the bound most is bounded with the case as one more constraint.

var squeezeSteps = crown.Schedule{Steps: 8, Rate: 0.3, Decay: 0.9}

const (
	squeezeShare  = 0.6 // of the neurons' total score that those squeezed have
	squeezeCap    = 0.1 // the largest bound, as a share of its plane's range, whose cap is small enough
	squeezeLevels = 32  // splits that a piece must seem to need yet
	squeezeWait   = 4   // splits after a squeeze that gained less than one of them
)

// reload puts one piece in every lane.
func (s *Neurons[T]) reload(b *crown.Batch[T], j job[branch]) []job[branch] {
	pieces := slices.Repeat([]job[branch]{j}, lanes)
	for lane := range lanes {
		b.Aim(lane, j.piece.owner.Goal)
	}
	b.Load(s.Bounds, s.Top)
	s.restore(b, pieces)
	s.confine(b, 0, lanes, j.piece.cuts)
	return pieces
}

// squeeze returns the same piece, with cuts that lose no input that meets its case.
func (s *Neurons[T]) squeeze(ctx context.Context, b *crown.Batch[T], j job[branch]) job[branch] {
	pieces := s.reload(b, j)
	b.Optimize(ctx, crown.Schedule{Steps: 2}, &[lanes]float64{})
	reach := 0.0
	for _, row := range b.View[0].Rows {
		at := int(row) * lanes
		reach += math.Abs(float64(b.V[at] * (b.Hi[at] - b.Lo[at])))
	}
	if !(j.bound <= squeezeCap*reach) {
		j.piece.noteSqueeze(0)
		return j
	}
	for rows := range slices.Chunk(s.costliest(b), lanes/2) {
		s.restore(b, pieces)
		pin(b, rows, j.piece.lines, reach)
		b.Optimize(ctx, squeezeSteps, (*[lanes]float64)(slices.Repeat([]float64{math.Inf(-1)}, lanes)))
		s.noteSqueeze(b, j.piece.note, rows)
		for i, row := range rows {
			at := int(row) * lanes
			lo, hi := max(b.Lo[at], plan.Down[T](-b.Upper[2*i+1])), min(b.Hi[at], plan.Up[T](b.Upper[2*i]))
			if lo > hi {
				return job[branch]{j.tree, node[branch]{bound: math.Inf(-1)}}
			}
			c := cut{nil, row, int32(b.Plan.LayerOf(row)), float64(lo), float64(hi)}
			s.confine(b, 0, lanes, &c)
			c.before, j.piece.cuts = j.piece.cuts, &c
		}
	}
	pieces = s.reload(b, j)
	b.Optimize(ctx, s.throttle.apply(s.Child), &[lanes]float64{})
	b.Recall(math.Inf(1))
	squeezed := s.collect(ctx, b, pieces[:1], nil)[0]
	squeezed.piece.noteSqueeze(j.bound - squeezed.bound)
	return squeezed
}

// costliest lists in order the rows to squeeze, which are more the longer the search has run.
func (s *Neurons[T]) costliest(b *crown.Batch[T]) (rows []int32) {
	scores, total := b.Scores(), 0.0
	score := func(row int32) float64 { return float64(scores[int(row)*lanes]) }
	for k, slice := range b.View[:s.Top] {
		if b.Plan.Splittable(k) {
			for _, row := range slice.Unstable {
				if score(row) > 1e-20 {
					rows, total = append(rows, row), total+score(row)
				}
			}
		}
	}
	slices.SortFunc(rows, func(a, b int32) int { return cmp.Compare(score(b), score(a)) })
	n, most := 0, min(len(rows), lanes/2*int(1+s.batches.Load()/4))
	for sum := 0.0; n < most && (sum < squeezeShare*total || n%(lanes/2) != 0); n++ {
		sum += score(rows[n])
	}
	slices.Sort(rows[:n])
	return rows[:n]
}

// pin aims a pair of lanes at the two sides of each row. The case's multiplier starts where the
// case and the row vary alike over the box.
func pin[T cpu.Float](b *crown.Batch[T], rows []int32, start lines, reach float64) {
	for lane := range lanes {
		row := rows[lane/2%len(rows)]
		b.Pin(lane, row, float64(1-2*(lane%2)))
		weight := float64(b.Hi[int(row)*lanes]-b.Lo[int(row)*lanes]) / reach
		for i := range b.Mix[lane] {
			b.Mix[lane][i] *= weight
		}
		for _, d := range start.deltas {
			b.Delta[int(d.row)*lanes+lane] *= T(weight)
		}
	}
}

// pace decides when a piece is squeezed rather than split.
type pace struct {
	level float64 // what a split has lately gained
	wait  int     // splits before the next squeeze
}

func (p *pace) squeezeDue(bound float64) bool {
	return p.wait <= 0 && p.level > 0 && bound > squeezeLevels*p.level
}

func (p *pace) noteSplit(gain float64) {
	if p.wait--; p.level == 0 {
		p.level = gain
	}
	p.level += (gain - p.level) * 0.4
}

func (p *pace) noteSqueeze(gain float64) {
	if !(gain > p.level) {
		p.wait = squeezeWait
	}
}
