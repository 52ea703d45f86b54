package forward

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Upper bounds an atom from above, after Enclose has succeeded.
func (z *Zonotope) Upper(a spec.Atom) float64 {
	lo, hi := z.Range(z.net.graph.Outputs[a.Row])
	if hi-lo > math.MaxFloat64 {
		return math.Inf(1)
	}
	return max(a.Sign*lo, a.Sign*hi) + a.Constant() // a rounded sum keeps its sign
}

// Refute returns the cases that stay open, with the worst of their bounds. The radii of their outputs are
// tightened by passes that go twice as far back each time, for as long as that may help.
func (z *Zonotope) Refute(ctx context.Context, cases []*spec.Case) (open []*spec.Case, gap float64) {
	steps, open := z.net.steps, slices.Clone(cases)
	for depth := 4; ; depth *= 2 {
		gap = 0
		open = slices.DeleteFunc(open, func(c *spec.Case) bool {
			bound := math.Inf(1)
			for _, a := range c.Goal {
				bound = min(bound, z.Upper(a))
			}
			gap = max(gap, bound)
			return bound < 0
		})
		outputs := z.looseOutputs(open)
		if len(outputs) == 0 || depth > 2*max(len(steps), 2) || ctx.Err() != nil {
			return open, gap
		}
		z.tighten(ctx, outputs, steps[max(len(steps)-1-depth, 0)])
	}
}

// TightenOutputs lowers the radii of all the outputs by passes back to the inputs.
func (z *Zonotope) TightenOutputs(ctx context.Context) {
	z.tighten(ctx, slices.Clone(z.net.graph.Outputs), z.net.steps[0])
}

// Blur is the radius of the last functions relative to their values. It is 0 if the residuals are only a small part
// of the bounds of some cases, since a pass with a lower tolerance would then do no better.
func (z *Zonotope) Blur(cases []*spec.Case) float64 {
	if len(z.looseOutputs(cases)) == 0 {
		return 0
	}
	checkpoints := z.checkpoints()
	last := checkpoints[len(checkpoints)-1]
	return last.radii / last.size
}

// looseOutputs lists the outputs of some cases whose radius is a good part of their range.
func (z *Zonotope) looseOutputs(cases []*spec.Case) (outputs []graph.Value) {
	const negligible = 1.0 / 32
	for _, c := range cases {
		for _, a := range c.Goal {
			if v := z.net.graph.Outputs[a.Row]; z.rad[v] > negligible*z.reach[v] {
				outputs = append(outputs, v)
			}
		}
	}
	return outputs
}
