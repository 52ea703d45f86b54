package crown

import (
	"math"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// The outputs may include an allowance for a runtime's rounding, of which a small box needs only a part.

// LessSurplus returns a case whose offsets take off the allowance that a box does not need.
func (s *BoxBounder[T]) LessSurplus(c *spec.Case, x *bound.Box) *spec.Case {
	if x.Surplus == nil {
		return c
	}
	lowered := *c
	lowered.Goal = slices.Clone(c.Goal)
	for i, a := range c.Goal {
		if surplus := x.Surplus.Outputs[s.outputOf(a)]; surplus > 0 {
			lowered.Goal[i].Offset = math.Nextafter(a.Offset-surplus, inf)
		}
	}
	return &lowered
}

// roundingOf is what rounding of either kind has added to the bound of a pass. It enters the two
// parts in the box's result, if the runtime's is the largest so far.
func (s *BoxBounder[T]) roundingOf(x *bound.Box, result *bound.BoxResult, p *BoxPass, allowance []float64) float64 {
	rounding := p.Rounding
	if allowance == nil {
		return rounding
	}
	var included, unneeded float64
	for i, a := range p.Goal {
		included += p.Mix[i] * allowance[s.outputOf(a)]
		if x.Surplus != nil {
			unneeded += p.Mix[i] * x.Surplus.Outputs[s.outputOf(a)]
		}
	}
	if included-unneeded > result.Allowance {
		result.Allowance, result.Rounding = included-unneeded, rounding-included
	}
	return rounding - unneeded
}

func (s *BoxBounder[T]) outputOf(a Atom) int32 {
	p := s.Space.Plan
	return a.Row - p.Layers[p.Top()].Start
}
