package solver

import (
	"slices"
	"sync"

	"deepmip/engine/internal/model/spec"
)

// Ceilings keeps the spec.Ceiling that each search of one problem has ended with. A search in another precision or with
// another allowance starts from the root again, and can then still concede what the last one had reached. A nil Ceilings
// keeps nothing.
type Ceilings struct {
	mu   sync.Mutex
	kept []ceiling
}

type ceiling struct {
	box   spec.Box
	cases map[int]bool
	rise  float64
}

// Lowest takes in a ceiling for the cases of a region, and returns the lowest that is known for them.
func (c *Ceilings) Lowest(r spec.Region, rise float64) float64 {
	if c == nil {
		return rise
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, old := range c.kept {
		if old.rise < rise && old.box.Holds(r.Box) && !slices.ContainsFunc(r.Cases, func(c *spec.Case) bool { return !old.cases[c.ID] }) {
			rise = old.rise
		}
	}
	const most = 256 // each region is compared with all of them
	if len(c.kept) < most {
		c.kept = append(c.kept, ceiling{r.Box, spec.IDs([]spec.Region{r}), rise})
	}
	return rise
}
