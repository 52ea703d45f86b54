package crown

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
)

// Package device takes the same steps as a batch, on the same cuts. This is what it needs to know of them.

// Rates are the constants of one gradient step.
type Rates struct {
	Rate, Mix             float64
	First, Second, Primal float64 // the shares of the running means that the step replaces
	Beta, BetaOfLayer     float64
	Follow                float64 // how far the guess of a cut moves to the last anchor
}

// RatesAt returns those of the nth step, from 1. cold says that the cuts have no guesses to start from.
func RatesAt(n int, rate float64, cold bool) Rates {
	r := Rates{
		Rate: rate, Mix: rate * mixRate, Beta: betaRate, BetaOfLayer: betaLayerRate, Follow: guessFollows,
		First: replaces(firstMoment, n), Second: replaces(secondMoment, n), Primal: replaces(1-primalWeight, n),
	}
	if n == 1 && cold {
		r.Follow = 1
	}
	return r
}

// ScoreWeights returns the constants of cpu.ReLUScore and cpu.AnchorScore. worst is the weight of a chord's largest error,
// against 1 for the error at the relaxed optimum. That optimum says more once anchored cuts have brought it near a true point.
func ScoreWeights(anchored bool) (worst, times, least float64) {
	worst = 10
	if anchored {
		worst = 1
	}
	return worst, 1 + worst, leastScore
}

// Form returns the form with some number, without its slopes.
func (f *Forms[T]) Form(i int32) Form[T] {
	return Form[T]{Row: f.rows[i], RestLo: float64(f.restLo[i]), RestHi: float64(f.restHi[i]), Span: float64(f.span[i])}
}

// Slopes returns the slopes of all the forms, and their magnitudes. A block's Outs are numbers of forms, and its Ins are
// input rows.
func (f *Forms[T]) Slopes() (blocks []plan.Block, weights, sizes []T) {
	return f.groups, f.weights, f.sizes
}

// Lines are those of a curve over its range.
func (b *Bounds[T]) Lines(row int32) (l Lines[T]) {
	for i := range l.Slope {
		l.Slope[i], l.Offset[i] = b.slope[i][row], b.offset[i][row]
	}
	return l
}

// Tunable lists the rows of layer k in a view that have a slope or a multiplier.
func Tunable[T cpu.Float](p *plan.Plan[T], v plan.View, k int) []int32 { return tunable(p, v, k) }

// IsShallow reports whether the bounds come from Shallow.
func (b *Bounds[T]) IsShallow() bool { return b.shallow }

// FirstBox is the box that the forms refer to.
func (b *Bounds[T]) FirstBox() (centre, radius []T) { return b.centre, b.radius }
