package claim

import (
	"math"
	"slices"

	"deepmip/engine/internal/graph"
)

// queryRoundings is how often a term of a typed query may be rounded, besides in the sum that holds it.
const queryRoundings = 8

// coarsest is the format that a typed query may be read in.
func (c *Claim) coarsest() graph.Format {
	return slices.Max(append([]graph.Format{graph.Double}, c.formats...))
}

// TypedGraph is the graph with its derived variables rounded as a typed query's may be.
func (c *Claim) TypedGraph() *graph.Graph {
	g := c.Graph.Rewritten()
	for k := c.networkLayers; k < len(g.Layers); k++ {
		g.SetRounding(k, graph.Rounding{Format: c.coarsest(), Extra: queryRoundings})
	}
	return g
}

// TypedErr is the relative error of an expression's numbers, if it is worked out in the query's types.
func (c *Claim) TypedErr(l Linear) float64 {
	if comparesTwo(l) {
		return l.Err
	}
	return l.Err + float64(len(l.Terms)+queryRoundings)*2*c.coarsest().Unit()
}

// comparesTwo reports whether an expression compares two variables, or one with 0, which needs no arithmetic.
func comparesTwo(l Linear) bool {
	opposite := len(l.Terms) == 2 && l.Terms[0].Coef == -l.Terms[1].Coef
	return l.Const == 0 && (len(l.Terms) == 1 || opposite) && math.Abs(l.Terms[0].Coef) == 1
}

// Slips is how far each input may have to leave its range to be a number of its type, or nil if none has to.
func (c *Claim) Slips(typed bool) (slips []float64) {
	for _, box := range c.Cases {
		for i, format := range c.formats {
			first := c.Values[i]
			lo, hi := box.Lower[first], box.Upper[first]
			nearest := format.Round(lo/2 + hi/2)
			if widens := typed && (format.Round(lo) < lo || format.Round(hi) > hi); lo <= nearest && nearest <= hi && !widens {
				continue
			}
			if slips == nil {
				slips = make([]float64, len(c.formats))
			}
			slips[first] = max(slips[first], format.Spacing(max(-lo, hi)))
		}
	}
	return slips
}

// Rounds reports whether an execution may differ from the real meaning.
func (c *Claim) Rounds() bool {
	return len(c.Graph.Roundings) > 0 || c.Graph.Unstated != "" || c.Slips(false) != nil
}
