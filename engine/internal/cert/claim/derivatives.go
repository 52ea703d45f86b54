package claim

import (
	"fmt"
	"maps"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/presolve/derivative"
)

// Package derivative defines what a derivative in a query means, at kinks too, as the loader defines what a model means.
// So the checker trusts it for the layers of a derivative. Those are ordinary layers, and need no rule of their own.

// Differentiates reports whether some derived variable is a derivative.
func (p *Problem) Differentiates() bool {
	return slices.ContainsFunc(p.Derived, func(d Derivation) bool { return d.Derivative })
}

// separate returns the values that a network is to read for its inputs, which are numbered from first. A partial derivative
// moves one input and no other, even one that is equal to it or that feeds it. So each input then gets a copy of its own.
func (c *Claim) separate(first int, sources []graph.Value) []graph.Value {
	if !c.Differentiates() || len(sources) == 0 {
		return sources
	}
	copies := c.Graph.Add(graph.Sum([]float64{1}, sources))
	for k, v := range copies {
		c.copies[first+k] = v
	}
	return copies
}

// deriveAll adds the layers of the derived variables. A derivative waits until nothing else can be added, so that as
// many as possible share their layers. A stated graph can then share them too.
func (c *Claim) deriveAll() error {
	first := len(c.Values)
	c.Values = append(c.Values, slices.Repeat([]graph.Value{pending}, len(c.Derived))...)
	waits := func(l Linear) bool {
		return slices.ContainsFunc(l.Terms, func(t Term) bool { return c.Values[t.Var] == pending })
	}
	for {
		var derivatives []int
		for i, d := range c.Derived {
			switch {
			case c.Values[first+i] != pending || slices.ContainsFunc(d.Args, waits):
			case d.Derivative:
				derivatives = append(derivatives, i)
			default:
				c.Values[first+i] = c.derive(d)
			}
		}
		if derivatives == nil {
			return nil
		}
		values, err := c.differentiate(derivatives)
		if err != nil {
			return fmt.Errorf("the checker cannot differentiate the model: %w", err)
		}
		for k, v := range values {
			c.Values[first+derivatives[k]] = v
		}
	}
}

// differentiate adds the layers of some derived variables that are derivatives, and returns their values.
func (c *Claim) differentiate(derived []int) ([]graph.Value, error) {
	var terms []Linear
	var partials []derivative.Partial
	valueOf := map[string]graph.Value{} // of each term, once the next layer is added
	for _, i := range derived {
		term, input := c.Derived[i].Args[0], c.Derived[i].Args[1].Terms[0].Var
		key := fmt.Sprint(term)
		if _, known := valueOf[key]; !known {
			valueOf[key], terms = graph.Value(c.Graph.Len()+len(terms)), append(terms, term)
		}
		partials = append(partials, derivative.Partial{Of: valueOf[key], By: c.valueOf(input)})
	}
	c.Graph.Add(c.rows(terms))
	return derivative.Add(c.Graph, partials, slices.Collect(maps.Values(c.copies)))
}
