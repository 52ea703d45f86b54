package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
)

// A derivative passes through a ReLU as a switched product s·x, where s is the step function of the ReLU's argument.
// The three neurons are one decision, so they are relaxed and split together.

// switched reports whether layer k holds such products.
func (b *Batch[T]) switched(k int) bool { return b.plan.Layers[k].Switches != nil }

// startSwitched mixes the planes of each product s·x, where s is 0 or 1, so that s gets the least coefficient. The
// relaxation of a step function is far looser than what is then left, which is the chord of relu(x) or of -relu(-x).
func (b *Batch[T]) startSwitched(products []cpu.Link) {
	for _, e := range products {
		alpha, lo, hi := cpu.Row(b.alpha, e.Row), cpu.Row(b.lo, e.B), cpu.Row(b.hi, e.B)
		for lane := range Lanes {
			switch {
			case lo[lane] >= 0:
				alpha[lane] = 0
			case hi[lane] <= 0:
				alpha[lane] = 1
			case hi[lane]-lo[lane] < T(plan.Huge[T]()):
				alpha[lane] = lo[lane] / (lo[lane] - hi[lane])
			}
		}
	}
	b.charge(Lanes * len(products))
}

// scoreSwitches adds the error of each product of layer k to the score of its step, since a split there removes it.
func (b *Batch[T]) scoreSwitches(k int, score []T) {
	l := &b.plan.Layers[k]
	for _, e := range b.view[k].Products {
		step := l.Switches[b.rows.Global(e.Row)-l.Start]
		if !b.rows.HasRange(step) {
			continue
		}
		scores, coef := cpu.Row(score, b.rows.Local(step)), cpu.Row(b.coef, e.Row)
		lo, hi := cpu.Row(b.lo, e.B), cpu.Row(b.hi, e.B)
		for lane := range Lanes {
			if scores[lane] > 0 { // or else the step is constant
				scores[lane] += switchShare * T(math.Abs(float64(coef[lane]))) * (hi[lane] - lo[lane])
			}
		}
	}
	b.charge(Lanes * len(b.view[k].Products))
}

// switchShare is the mean error of a switched product, relative to the range of its second factor.
const switchShare = 0.5

// openStep returns the step that has the same argument as a ReLU, if there is one that is not constant in a lane.
func (b *Batch[T]) openStep(lane int, row int32) (step int32, ok bool) {
	step, ok = b.plan.Kinks[row]
	if !ok || b.plan.Layers[b.plan.LayerOf(row)].Kind != plan.ReLU || !b.rows.HasRange(step) {
		return 0, false
	}
	return step, b.lo[b.at(step, lane)] <= 0 && b.hi[b.at(step, lane)] > 0
}

// shareWithReLU extends a constraint that makes a step constant to the ReLU with the same argument, in a lane too.
// It returns the constraint on the ReLU, if there is one.
func (b *Batch[T]) shareWithReLU(lane int, c *bound.Constraint) *bound.Constraint {
	relu, ok := b.plan.Kinks[c.Row]
	if !ok || b.plan.Layers[c.Layer].Kind != plan.Curve {
		return nil
	}
	shared := &bound.Constraint{Row: relu, Layer: int32(b.plan.LayerOf(relu)), Lo: -inf, Hi: inf}
	if c.Hi <= 0 {
		shared.Hi = 0
	} else if c.Lo > 0 {
		shared.Lo = 0
	}
	b.constrain(lane, 1, shared)
	shared.Before, c.Before = c.Before, shared
	return shared
}
