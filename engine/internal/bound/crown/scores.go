package crown

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// Split scores estimate, from an optimised bound, what splitting each neuron would gain.

// candidate is a neuron to split, with an estimate of what the bound would gain.
type candidate struct {
	row   int32
	score float32
	// convex is set for a ReLU whose lower relaxation the bound uses: splitting it gains nothing that
	// enough gradient steps would not.
	convex bool
}

// rankNeurons finds each lane's best neurons to split, after optimize: best[0] first, and a score
// of 0 where there are no more. It overwrites the moments.
func (b *Batch[T]) rankNeurons(n int) [][Lanes]candidate {
	best := make([][Lanes]candidate, n)
	score, top := b.splitScores(), len(b.view)-1
	for i := range best {
		var largest, which [Lanes]T
		for k, s := range b.view[:top] {
			if b.plan.Splittable(k) {
				cpu.Largest(s.Unstable, score, b.labels, &largest, &which)
			}
		}
		for lane, label := range which {
			local := cpu.Labelled(label)
			row, at := b.rows.Global(local), int(local)*Lanes+lane
			relu := b.plan.Layers[b.plan.LayerOf(row)].Kind == plan.ReLU
			best[i][lane], score[at] = candidate{row, float32(largest[lane]), relu && b.coef[at] <= 0}, 0
		}
	}
	return best
}

// splitScores rates splitting each ReLU, curve and factor in each lane, after optimize. It overwrites the moments.
func (b *Batch[T]) splitScores() []T {
	worst, _, _ := ScoreWeights(b.anchored())
	score, top := b.moments[0], len(b.view)-1
	for k, s := range b.view[:top] {
		switch b.plan.Layers[k].Kind {
		case plan.ReLU:
			cpu.ReLUScore(s.Unstable, score, b.coef, b.lo, b.hi, b.primal, T(worst))
		case plan.Linear:
			cpu.Set(s.Unstable, score, 0)
		case plan.Product:
			if b.switched(k) {
				b.scoreSwitches(k, score)
			} else if b.plan.SplitFactors {
				cpu.FactorScore(s.Products, score, b.lo, b.hi, b.coef, FactorShare)
			}
		case plan.Curve:
			if b.hasTangents(k) {
				cpu.SquareScore(s.Unstable, score, b.coef, b.lo, b.hi)
				break
			}
			cpu.CurveScore(s.Unstable, score, b.coef, b.lo, b.hi, b.primal, b.slope[4], b.offset[4], b.slope[1], b.offset[1])
			if b.plan.Layers[k].F.Stepwise() {
				b.scoreSteps(k, score)
			}
		}
	}
	b.scoreAnchored(score)
	return score
}

// FactorShare is the largest error of a product's planes, relative to the area of its factors' ranges.
const FactorShare = 0.25

// scoreSteps mends the scores of a step function. If it feeds only functions whose relaxations are constant, its
// coefficient is 0, and yet a node may need it split. So each that is not itself constant gets a score barely above 0.
// So does one that has only the point of the jump left, on the side that does not count.
func (b *Batch[T]) scoreSteps(k int, score []T) {
	const barely = 1e-25
	threshold := b.plan.Layers[k].F.Threshold()
	for _, row := range b.view[k].Unstable {
		for at := int(row) * Lanes; at < int(row+1)*Lanes; at++ {
			lo, hi := b.lo[at], b.hi[at]
			constant := b.slope[1][at] == 0 && b.slope[4][at] == 0 && b.offset[1][at] == b.offset[4][at]
			idle := threshold && (lo == 0 && b.coef[at] > 0 || hi == 0 && b.coef[at] < 0)
			if rated := score[at] > barely; !constant && (idle || !rated) {
				score[at] = barely * (1e-3 + max(min(-lo, hi), 0)/(hi-lo+barely))
			}
		}
	}
	b.charge(stepScoreWork * len(b.view[k].Unstable))
}

const stepScoreWork = 200

// rises reports whether a lane's bound grows with the result of a plan's row, after backward.
func (b *Batch[T]) rises(row int32, lane int) bool { return b.coef[b.at(row, lane)] > 0 }
