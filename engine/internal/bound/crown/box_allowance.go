package crown

import (
	"math"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// The outputs may include an allowance for a runtime's rounding, of which a small box needs only a part.

// lessSurplus returns a case whose offsets take off the allowance that a box does not need.
func (w *boxWorker[T]) lessSurplus(c *spec.Case, x *bound.Box) *spec.Case {
	if x.Surplus == nil {
		return c
	}
	lowered := *c
	lowered.Goal = slices.Clone(c.Goal)
	for i, a := range c.Goal {
		if surplus := x.Surplus.Outputs[w.outputOf(a)]; surplus > 0 {
			lowered.Goal[i].Offset = math.Nextafter(a.Offset-surplus, inf)
		}
	}
	return &lowered
}

// roundingOf is what rounding of either kind has added to a lane's latest bound of a goal. It enters the two
// parts in the lane's result, if the runtime's is the largest so far.
func (w *boxWorker[T]) roundingOf(goal Goal, lane int) float64 {
	rounding := w.b.rounding[lane]
	if w.options.Allowance == nil {
		return rounding
	}
	var included, unneeded float64
	for i, a := range goal {
		included += w.b.mix[lane][i] * w.options.Allowance[w.outputOf(a)]
		if surplus := w.boxes[lane].Surplus; surplus != nil {
			unneeded += w.b.mix[lane][i] * surplus.Outputs[w.outputOf(a)]
		}
	}
	if result := &w.results[lane]; included-unneeded > result.Allowance {
		result.Allowance, result.Rounding = included-unneeded, rounding-included
	}
	return rounding - unneeded
}

func (w *boxWorker[T]) outputOf(a Atom) int32 {
	p := w.Space.Plan
	return a.Row - p.Layers[p.Top()].Start
}
