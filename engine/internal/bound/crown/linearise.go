package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
)

// These serve a caller that builds a reduced network. The plan must have no activation but ReLU.

// Relaxation is the optimised relaxation of one goal.
type Relaxation[T cpu.Float] struct {
	Goal  Goal
	Upper float64
	ReLUs []RelaxedReLU[T] // all the unstable ones that the goal depends on, in the order of their rows
}

// RelaxedReLU is what a relaxation has made of one unstable ReLU.
type RelaxedReLU[T cpu.Float] struct {
	Row    int32
	Slope  T // of the line that stands for it, in [0, 1]
	Weight T // of its argument in the bound
	Score  T // for splitting it
}

// showRoots hands the relaxations of the roots that have just been optimised to OnRoot.
func (w *nodeWorker[T]) showRoots(roots []bound.Result) {
	const readWork = 40 // for each ReLU
	if w.OnRoot == nil {
		return
	}
	b := w.b
	scores := b.splitScores()
	for lane := range roots {
		if b.upper[lane] < 0 {
			continue
		}
		r := Relaxation[T]{Goal: roots[lane].Goal, Upper: b.upper[lane]}
		for k := 1; k < w.Top; k++ {
			for _, row := range b.view[k].Unstable {
				r.ReLUs = append(r.ReLUs, RelaxedReLU[T]{row, b.slopeOf(row, lane), T(b.weight(k, row, lane)), scores[int(row)*Lanes+lane]})
			}
		}
		b.charge(readWork * len(r.ReLUs))
		w.OnRoot(roots[lane].Case, r)
	}
}

// slopeOf is the slope of the line that stood for a ReLU in one lane of the last pass, held to [0, 1].
func (b *Batch[T]) slopeOf(row int32, lane int) T {
	at := int(row)*Lanes + lane
	slope := b.v[at] / b.coef[at]
	if b.coef[at] == 0 {
		slope = b.hi[at] / (b.hi[at] - b.lo[at])
	}
	if slope > 0 {
		return min(slope, 1)
	}
	return 0 // for a NaN too
}

// Basis says what Linearise writes a neuron in terms of. There is a term for each input, and for each unstable
// ReLU one for relu(z) - slope·z.
type Basis[T cpu.Float] struct {
	Terms  int
	TermOf []int32 // by row
	Slopes []T     // by row; 0 for an input
}

// Linear is a constant plus a multiple of each term of a Basis, to within Err.
type Linear[T cpu.Float] struct {
	Coefs         []T
	Constant, Err float64
}

// Linearise writes the arguments of up to Lanes rows of layer k in a basis. Apart from rounding that is exact.
func (b *Batch[T]) Linearise(bounds *Bounds[T], k int, rows []int32, basis Basis[T]) []Linear[T] {
	forms := make([]Linear[T], len(rows))
	b.clearGoals()
	for lane, row := range rows {
		b.setGoal(lane, Goal{{Row: row, Sign: 1}})
		forms[lane].Coefs = make([]T, basis.Terms)
	}
	b.load(bounds, k)
	b.beginPass()
	for j := k - 1; j > 0; j-- {
		b.takeTerms(bounds, b.view[j].Unstable, basis, forms)
		b.substitute(j)
	}
	b.takeTerms(bounds, b.view[0].Rows, basis, forms)
	constants := b.constants()
	for lane := range forms {
		forms[lane].Constant = constants[lane].Sum
		forms[lane].Err = (forms[lane].Err + constants[lane].Err) * (1 + 0x1p-30)
	}
	return forms
}

// takeTerms moves each row's coefficient s into the forms, and leaves s·slope in its place. The rounding of that
// product is an error of the form.
func (b *Batch[T]) takeTerms(bounds *Bounds[T], rows []int32, basis Basis[T], forms []Linear[T]) {
	const (
		underflow = 1e-37 // of a product in float32, even if it is flushed to 0
		rowWork   = 200
	)
	for _, row := range rows {
		v, slope, term := cpu.Row(b.v, row), basis.Slopes[row], basis.TermOf[row]
		size := float64(max(-bounds.Lo[row], bounds.Hi[row]))
		for lane := range forms {
			forms[lane].Coefs[term] = v[lane]
			v[lane] *= slope
			forms[lane].Err += (2*plan.Unit[T]()*math.Abs(float64(v[lane])) + underflow) * size
		}
		b.charge(rowWork)
	}
}
