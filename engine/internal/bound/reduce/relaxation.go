package reduce

import (
	"cmp"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
)

const lanes = crown.Lanes

// Relaxation is what the optimised bound of one goal says about the unstable ReLUs.
type Relaxation[T cpu.Float] struct {
	bounds *crown.Bounds[T]
	goal   spec.Goal
	upper  float64
	relus  []crown.RelaxedReLU[T] // all that the goal depends on
}

// NewRelaxation takes the relaxation that a root has ended with. The plan must have no activation but ReLU, and the
// bounds must stay as they are from now on.
func NewRelaxation[T cpu.Float](bounds *crown.Bounds[T], r crown.Relaxation[T]) *Relaxation[T] {
	return &Relaxation[T]{bounds: bounds, goal: r.Goal, upper: r.Upper, relus: r.ReLUs}
}

// Len is the number of unstable ReLUs that the goal depends on.
func (l *Relaxation[T]) Len() int { return len(l.relus) }

// Upper is the goal's bound with this relaxation.
func (l *Relaxation[T]) Upper() float64 { return l.upper }

// rank puts the relus that are most worth splitting first.
func (l *Relaxation[T]) rank() {
	slices.SortStableFunc(l.relus, func(x, y crown.RelaxedReLU[T]) int { return cmp.Compare(y.Score, x.Score) })
}
