package tighten

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// In a wide layer most of the ReLUs that the forward pass leaves unstable are in truth stable, and
// one bound shows it. So each is first bounded on the side that is nearer 0, and on the other only
// if it is unstable still. That nearly halves a sweep of a deep convolutional network.

// fewSides is how many goals are bounded at once, since two steps would leave more lanes idle than they save.
const fewSides = 4 * lanes

// nearSideFirst returns a Bounder for the goals that Sweep lists: both sides of each row in turn.
func (t *Tightener[T]) nearSideFirst(bound Bounder) Bounder {
	return func(ctx context.Context, top int, goals []crown.Goal) []float64 {
		if t.All || t.Space.Plan.Layers[top].Kind != plan.ReLU || len(goals) <= fewSides {
			return bound(ctx, top, goals)
		}
		uppers := slices.Repeat([]float64{math.Inf(1)}, len(goals))
		boundSome := func(chosen []int) {
			some := make([]crown.Goal, len(chosen))
			for i, at := range chosen {
				some[i] = goals[at]
			}
			for i, upper := range bound(ctx, top, some) {
				uppers[chosen[i]] = upper
			}
		}
		var near, far []int
		for i := 0; i < len(goals); i += 2 {
			if t.Bounds.Upper(goals[i][0]) < t.Bounds.Upper(goals[i+1][0]) {
				near = append(near, i)
			} else {
				near = append(near, i+1)
			}
		}
		boundSome(near)
		for _, i := range near {
			if !(uppers[i] <= 0) {
				far = append(far, i^1)
			}
		}
		boundSome(far)
		return uppers
	}
}
