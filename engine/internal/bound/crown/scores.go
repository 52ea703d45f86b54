package crown

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// What an optimised bound says about where to work next.

// Candidate is a neuron to split, with an estimate of what the bound would gain.
type Candidate struct {
	Row   int32
	Score float32
	// Convex is set for a ReLU that the lines can already follow: splitting it gains nothing that
	// enough gradient steps would not.
	Convex bool
}

// Candidates finds each lane's best neurons to split, after Optimize: best[0] first, and a Score
// of 0 where there are no more. It uses up the moments.
func (b *Batch[T]) Candidates(best [][Lanes]Candidate) {
	score, top := b.Scores(), len(b.View)-1
	for i := range best {
		var largest, which [Lanes]T
		for k, s := range b.View[:top] {
			if b.Plan.Splittable(k) {
				cpu.Largest(s.Unstable, score, b.Plan.Labels, &largest, &which)
			}
		}
		for lane, row := range which {
			at, relu := int(row)*Lanes+lane, b.Plan.Layers[b.Plan.LayerOf(int32(row))].Kind == plan.ReLU
			best[i][lane], score[at] = Candidate{int32(row), float32(largest[lane]), relu && b.coef[at] <= 0}, 0
		}
	}
}

// Scores rates splitting each ReLU, curve and factor in each lane, after Optimize. It uses up the moments.
func (b *Batch[T]) Scores() []T {
	score, top := b.moments[0], len(b.View)-1
	for k, s := range b.View[:top] {
		switch b.Plan.Layers[k].Kind {
		case plan.ReLU:
			cpu.ReLUScore(s.Unstable, score, b.coef, b.Lo, b.Hi, b.primal, b.worstShare())
		case plan.Linear:
			cpu.Set(s.Unstable, score, 0)
		case plan.Product:
			if b.Plan.SplitFactors {
				cpu.FactorScore(s.Products, score, b.Lo, b.Hi, b.coef, factorShare)
			}
		case plan.Curve:
			cpu.CurveScore(s.Unstable, score, b.coef, b.Lo, b.Hi, b.primal, b.slope[4], b.offset[4], b.slope[1], b.offset[1])
			if b.Plan.Layers[k].F.Stepwise() {
				b.scoreSteps(k, score)
			}
		}
	}
	b.scoreAnchored(score)
	return score
}

// factorShare is the largest error of a product's planes, relative to the area of its factors' ranges.
const factorShare = 0.25

// worstShare is the weight of a chord's largest error in a score, against 1 for the error at the
// relaxed optimum. That optimum says more once anchored cuts have brought it near a true point.
func (b *Batch[T]) worstShare() T {
	if b.Anchored() {
		return 1
	}
	return 10
}

// scoreSteps mends the scores of a step function. Behind level lines its coefficient is 0, and yet a
// piece may need it split: so each that is not level rates barely above 0. So does one that has only
// the jump's own point left, on the side that does not count.
func (b *Batch[T]) scoreSteps(k int, score []T) {
	const barely = 1e-25
	threshold := b.Plan.Layers[k].F.Threshold()
	for _, row := range b.View[k].Unstable {
		for at := int(row) * Lanes; at < int(row+1)*Lanes; at++ {
			lo, hi := b.Lo[at], b.Hi[at]
			level := b.slope[1][at] == 0 && b.slope[4][at] == 0 && b.offset[1][at] == b.offset[4][at]
			idle := threshold && (lo == 0 && b.coef[at] > 0 || hi == 0 && b.coef[at] < 0)
			if rated := score[at] > barely; !level && (idle || !rated) {
				score[at] = barely * (1e-3 + max(min(-lo, hi), 0)/(hi-lo+barely))
			}
		}
	}
	b.charge(stepScoreWork * len(b.View[k].Unstable))
}

const stepScoreWork = 200

// Sensitivities visits, after Optimize, each ReLU that a lane bounds by its chord. It gives how fast
// the lane's bound falls as either end of the range moves in, and the chord's error at the primal point.
func (b *Batch[T]) Sensitivities(visit func(lane int, row int32, ofLo, ofHi, gap float64)) {
	for k, s := range b.View[:len(b.View)-1] {
		for i := 0; i < len(s.Unstable) && b.Plan.Layers[k].Kind == plan.ReLU; i++ {
			for lane, goal := range b.goals {
				at := int(s.Unstable[i])*Lanes + lane
				c, l, u := float64(b.coef[at]), float64(b.Lo[at]), float64(b.Hi[at])
				if goal == nil || !(c > 0 && l < 0 && u > 0 && c*(u-l) < inf) {
					continue
				}
				// The point is drawn towards the kink, where other branches will lie.
				z, w := 0.7*min(max(float64(b.primal[at]), l), u), u-l
				visit(lane, s.Unstable[i], c*u*(u-z)/(w*w), c*-l*(z-l)/(w*w), c*(u*(z-l)/w-max(z, 0)))
			}
		}
	}
}

// Rises reports whether a lane's bound grows with the result of a cell, after Backward.
func (b *Batch[T]) Rises(row int32, lane int) bool { return b.coef[int(row)*Lanes+lane] > 0 }
