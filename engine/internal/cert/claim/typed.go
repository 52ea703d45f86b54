package claim

import "slices"

// A typed query's bounds are also read in the type of their input. There a lower bound may meet an upper
// one that lies a little below it in the reals, be that the box's own or that of a choice's option.

// reachRounded widens a box to every such bound that it meets only when rounded. It returns the ends
// that it has moved as constraints, which hold as before in the reals, and round as the query does.
func (c *Claim) reachRounded(box Box) (moved []Linear) {
	given := Box{slices.Clone(box.Lower), slices.Clone(box.Upper)}
	for i, format := range c.formats {
		first := c.Values[i]
		reach := func(lo, hi float64) {
			if end := given.Lower[first]; end > hi && format.Round(end) <= format.Round(hi) {
				box.Lower[first] = min(box.Lower[first], hi)
			}
			if end := given.Upper[first]; end < lo && format.Round(end) >= format.Round(lo) {
				box.Upper[first] = max(box.Upper[first], lo)
			}
		}
		reach(given.Lower[first], given.Upper[first])
		for _, option := range c.optionsOf[first] {
			reach(option.lo, option.hi)
		}
	}
	for i := range box.Lower {
		if box.Lower[i] != given.Lower[i] {
			moved = append(moved, Linear{Terms: []Term{{-1, i}}, Const: given.Lower[i]})
		}
		if box.Upper[i] != given.Upper[i] {
			moved = append(moved, Linear{Terms: []Term{{1, i}}, Const: -given.Upper[i]})
		}
	}
	return moved
}
