package search

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/tune"
)

var squeezeSteps = backsub.Schedule{Steps: tune.I("qsteps", 8), Rate: tune.F("qrate", 0.3), Decay: tune.F("qdecay", 0.9)}
var qshare, qmu = tune.F("qshare", 0.6), tune.F("qmu", 1)

// reload puts one piece in every lane.
func (s *Neurons[T]) reload(b *backsub.Batch[T], j job[branch]) []job[branch] {
	pieces := slices.Repeat([]job[branch]{j}, lanes)
	for lane := range lanes {
		b.Aim(lane, j.piece.owner.Goal)
	}
	b.Load(s.Bounds, s.Top)
	s.restore(b, pieces)
	s.confine(b, 0, lanes, j.piece.cuts)
	return pieces
}

func (s *Neurons[T]) squeeze(ctx context.Context, b *backsub.Batch[T], j job[branch]) job[branch] {
	pieces := s.reload(b, j)
	b.Optimize(ctx, backsub.Schedule{Steps: 2}, &[lanes]float64{})
	reach := 0.0
	for _, row := range b.View[0].Rows {
		at := int(row) * lanes
		reach += math.Abs(float64(b.V[at] * (b.Hi[at] - b.Lo[at])))
	}
	if j.bound > qcap*reach {
		j.piece.noteSqueeze(0)
		return j
	}
	scores, total := b.Scores(), 0.0
	var ranked []backsub.Candidate
	for k, slice := range b.View[:s.Top] {
		if kind := b.Plan.Layers[k].Kind; kind == plan.ReLU || kind == plan.Curve {
			for _, row := range slice.Cells {
				if score := scores[int(row)*lanes]; score > 1e-20 {
					ranked, total = append(ranked, backsub.Candidate{Row: row, Score: float32(score)}), total+float64(score)
				}
			}
		}
	}
	slices.SortFunc(ranked, func(a, b backsub.Candidate) int { return cmp.Compare(b.Score, a.Score) })
	n, sum := 0, 0.0
	for ; n < len(ranked) && (sum < qshare*total || n%(lanes/2) != 0); n++ {
		sum += float64(ranked[n].Score)
	}
	ranked = ranked[:n]
	slices.SortFunc(ranked, func(a, b backsub.Candidate) int { return cmp.Compare(a.Row, b.Row) })

	shrink := 0.0
	for group := range slices.Chunk(ranked, lanes/2) {
		s.restore(b, pieces)
		for lane := range lanes {
			row := group[lane/2%len(group)].Row
			b.Pin(lane, row, float64(1-2*(lane%2)))
			weight := qmu * float64(b.Hi[int(row)*lanes]-b.Lo[int(row)*lanes]) / reach
			for i := range b.Mix[lane] {
				b.Mix[lane][i] *= weight
			}
			for _, d := range j.piece.lines.deltas {
				b.Delta[int(d.row)*lanes+lane] *= T(weight)
			}
		}
		var targets [lanes]float64
		for lane := range targets {
			targets[lane] = math.Inf(-1)
		}
		b.Optimize(ctx, squeezeSteps, &targets)
		for i, c := range group {
			at := int(c.Row) * lanes
			lo, hi := max(b.Lo[at], plan.Down[T](-b.Upper[2*i+1])), min(b.Hi[at], plan.Up[T](b.Upper[2*i]))
			if lo > hi {
				j.bound, j.lanes = math.Inf(-1), 0
				return j
			}
			shrink += float64((hi - lo) / (b.Hi[at] - b.Lo[at]))
			k := b.Plan.LayerOf(c.Row)
			j.piece.cuts = &cut{j.piece.cuts, c.Row, int32(k), float64(lo), float64(hi)}
			for lane := range lanes {
				b.Confine(lane, k, c.Row, lo, hi)
			}
		}
	}
	before := j.bound
	pieces = s.reload(b, j)
	b.Optimize(ctx, s.Child, &[lanes]float64{})
	j = s.harvest(ctx, b, pieces[:1], nil)[0]
	if qlog {
		tune.Log("squeeze %d neurons to %.3f: %.4f -> %.4f (reach %.2f) level %.4f", n, shrink/float64(n), before, j.bound, reach, j.piece.level)
	}
	j.piece.noteSqueeze(before - j.bound)
	return j
}

// pace decides when a piece is squeezed rather than split.
type pace struct {
	level float64 // what a split has lately gained
	wait  int     // splits before the next squeeze
}

var qlevels, qgood, qwait, qcap, qlog = tune.F("qlevels", 8), tune.F("qgood", 1), tune.I("qwait", 4), tune.F("qcap", 0.1), tune.I("qlog", 0) > 0

func (p *pace) squeezeDue(bound float64) bool {
	return p.wait <= 0 && p.level > 0 && bound > qlevels*p.level
}

func (p *pace) noteSplit(gain float64) {
	if p.wait--; p.level == 0 {
		p.level = gain
	}
	p.level += (gain - p.level) * 0.4
}

func (p *pace) noteSqueeze(gain float64) {
	if !(gain > qgood*p.level) {
		p.wait = qwait
	}
}
