package portfolio

import (
	"context"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// fewRegions is how many regions can each afford a cascade of their own.
const fewRegions = 8

// sideBySide takes the regions in which few inputs vary, if there are several regions, and searches
// them together with a box to each lane. It returns what that leaves, and the other regions.
func (c *cascade[T]) sideBySide(ctx context.Context, regions []spec.Region) (left remainder, rest []spec.Region) {
	if c.Method != Auto || len(regions) == 1 {
		return left, regions
	}
	var narrow []spec.Region
	for _, r := range regions {
		if len(c.varying(r.Box)) <= fewInputs {
			narrow = append(narrow, r)
		} else {
			rest = append(rest, r)
		}
	}
	if len(narrow) == 0 {
		return left, rest
	}
	limit := work.Never
	if len(narrow) <= fewRegions { // if this is slow, each gets both searches
		limit = briefly
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	t := c.tightener(spec.Hull(narrow))
	t.Forward(ctx)
	s := newScheduler(narrow, c.attacker, c.onInputs(t, narrow, c.attacker.attack))
	s.run(ctx, work.Never)
	open := s.left
	if ctx.Err() != nil {
		return left, append(rest, open...)
	}
	left.add(remainder{open: open, rounding: true})
	return left, rest
}
