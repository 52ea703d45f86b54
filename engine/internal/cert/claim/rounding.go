package claim

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// queryRoundings is how often a term of a typed query may be rounded, besides in the sum that holds it.
const queryRoundings = 8

// typedGraph is the graph with its derived variables rounded as a typed query's may be.
func (c *Claim) typedGraph() *graph.Graph {
	g := c.Graph.Rewritten()
	for k := c.networkLayers; k < len(g.Layers); k++ {
		g.SetRounding(k, graph.Rounding{Format: c.coarsest, Extra: queryRoundings})
	}
	return g
}

// InTypes is an expression with the errors of working it out in the query's types. Underflow makes a
// small coefficient coarser, and may lose a little of the sum, which is taken off the constant. If a
// coefficient overflows, nothing is known, and the result is an expression that is always below 0.
func (c *Claim) InTypes(l Linear) Linear {
	if comparesTwo(l) {
		return l
	}
	roundings, finest := float64(len(l.Terms)+queryRoundings), c.coarsest.Spacing(0)
	unit := 2 * c.coarsest.Unit()
	for _, t := range l.Terms {
		if math.Abs(t.Coef) > c.coarsest.Largest() {
			return Linear{Const: -1}
		}
		if t.Coef != 0 {
			unit = max(unit, min(finest/math.Abs(t.Coef), 1))
		}
	}
	l.Err += roundings * unit
	l.Const -= roundings * finest
	return l
}

// Coarsest is the format that a typed query may be worked out in.
func (c *Claim) Coarsest() graph.Format { return c.coarsest }

// HasVariants reports whether a runtime may compute another function than that of some network as written.
func (c *Claim) HasVariants() bool {
	return slices.ContainsFunc(c.Models, func(m *graph.Model) bool { return len(m.Variants()) > 0 })
}

// comparesTwo reports whether an expression compares two variables, or one with 0, which needs no arithmetic.
func comparesTwo(l Linear) bool {
	opposite := len(l.Terms) == 2 && l.Terms[0].Coef == -l.Terms[1].Coef
	return l.Const == 0 && (len(l.Terms) == 1 || opposite) && math.Abs(l.Terms[0].Coef) == 1
}

// Slips is how far each input may have to leave its range to be a number of its type, or nil if none has to.
func (c *Claim) Slips(typed bool) (slips []float64) {
	slip := func(input int, lo, hi float64) {
		format, first := c.formats[input], c.Values[input]
		nearest := format.Round(lo/2 + hi/2)
		if widens := typed && (format.Round(lo) < lo || format.Round(hi) > hi); lo <= nearest && nearest <= hi && !widens {
			return
		}
		if slips == nil {
			slips = make([]float64, len(c.formats))
		}
		slips[first] = max(slips[first], format.Spacing(max(-lo, hi)))
	}
	for _, box := range c.Cases {
		for i, first := range c.Values[:len(c.formats)] {
			slip(i, box.Lower[first], box.Upper[first])
		}
	}
	for _, choice := range c.choices {
		for _, option := range choice.Options {
			for k, i := range choice.Inputs {
				slip(i, option.Lower[k], option.Upper[k])
			}
		}
	}
	return slips
}

// typedRadius holds every point that a typed query's own arithmetic may take to be in a ball.
func (c *Claim) typedRadius(b Ball) float64 {
	centre, finest := 0.0, 1.0
	for k, scale := range b.Scale {
		finest = min(finest, scale)
		if b.Norm == 1 {
			centre += math.Abs(b.Centre[k] / scale)
		} else {
			centre = math.Hypot(centre, b.Centre[k]/scale)
		}
	}
	unit, roundings := c.coarsest.Unit(), float64(len(b.Inputs)+queryRoundings)
	underflow := math.Pow(roundings*c.coarsest.Spacing(0), 1/float64(b.Norm)) / finest
	return (b.Radius + queryRoundings*unit*centre + underflow) * math.Exp(2*roundings*unit)
}

// Rounds reports whether an execution may differ from the real meaning.
func (c *Claim) Rounds() bool {
	return len(c.Graph.Roundings) > 0 || c.Graph.Unstated != "" || c.Slips(false) != nil
}
