package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// cascade tries ever stronger methods in one precision, and drops each case once it is refuted.
// Its goals are on the rows of its plan.
type cascade[T cpu.Float] struct {
	Settings
	*reporter
	plan     *plan.Plan[T]
	crew     *crown.Crew[T]
	attacker *attacker[T]
	whole    []bool        // of each input row
	exact    bool          // as in subject
	rival    *rival        // as in subject
	rounding *bab.Rounding // as in subject
	// finished, if set, is given the ranges that a region has ended with.
	finished func(spec.Box, *crown.Bounds[T])
}

// run is the method: attack, bound each region, and search what is left.
func (c *cascade[T]) run(ctx context.Context, regions []spec.Region) remainder {
	late := c.attacksLate(regions)
	if !late {
		c.attacker.open(ctx, spec.Cases(regions))
	}
	left, rest := c.sideBySide(ctx, regions)
	for len(rest) > 0 && ctx.Err() == nil {
		for _, b := range c.boundNext(ctx, rest) {
			if late {
				c.attacker.on(b.tightener.Bounds.View).open(ctx, regions[0].Cases)
			}
			left.add(c.finish(ctx, b))
			if c.finished != nil && ctx.Err() == nil {
				c.finished(rest[0].Box, b.tightener.Bounds)
			}
			rest = rest[1:]
		}
	}
	left.add(remainder{open: rest})
	return left
}

// attacksLate reports whether the first attack waits for the first bounds, which Auto rations.
func (c *cascade[T]) attacksLate(regions []spec.Region) bool {
	return c.Method == Auto && len(regions) == 1 && c.attacker.late()
}

// finish searches what the bounds leave of a region. The search on neurons tightens the hidden
// ranges in rounds as it goes.
func (c *cascade[T]) finish(ctx context.Context, b *bounded[T]) remainder {
	left := remainder{open: spec.Of(b.near), rounding: true}
	switch {
	case len(b.open) == 0:
	case c.Method == Auto && ctx.Err() == nil:
		left.add(remainder{open: c.search(ctx, b), rounding: true})
	default:
		c.attacker.close(ctx, b.open, b.took)
		left.open = append(left.open, spec.Of(b.open)...)
		left.rounding = len(b.near) > 0 || b.nearlyClosed()
	}
	return left
}

// search shares the work out between the strategies that suit a bounded region, and the attack.
func (c *cascade[T]) search(ctx context.Context, b *bounded[T]) []spec.Region {
	attacker := c.attacker.on(b.tightener.Bounds.View)
	var strategies []strategy
	for _, k := range strategiesFor(c.structure(b)) {
		strategies = append(strategies, c.strategy(k, b, attacker.attack))
	}
	s := newScheduler(spec.Of(b.open), attacker, strategies...)
	if c.rounding != nil && (!c.relieves() || strategiesFor(c.structure(b))[0] != boxes) {
		s.futile = func(cases []*spec.Case) bool { return c.withinAllowance(attacker.attack, cases) }
	}
	c.rival.glance(b.took, b.gap, b.tightener.Allowance)
	if s.run(ctx, c.rival.trial(b.took)) {
		return s.left
	}
	onOutputs := spec.Shifted(s.left, -c.plan.Layers[c.plan.Top()].Start)
	if !c.rival.wins(ctx, onOutputs[0], b.gap) {
		s.run(ctx, work.Never)
	}
	return s.left
}

// withinAllowance reports whether an attack has come nearer to a case than the allowance for a runtime's rounding.
func (c *cascade[T]) withinAllowance(a *attack.Attack[T], cases []*spec.Case) bool {
	first := c.plan.Layers[c.plan.Top()].Start
	return slices.ContainsFunc(cases, func(open *spec.Case) bool {
		miss := a.Miss([]*spec.Case{open})
		return miss > 0 && !slices.ContainsFunc(open.Goal, func(atom spec.Atom) bool { return miss > c.rounding.Assumed[atom.Row-first] })
	})
}

func newCascade[T cpu.Float](ctx context.Context, r *run, s subject, p *plan.Plan[T]) *cascade[T] {
	workers := max(1, min(r.Threads, int(r.Memory/crown.Footprint(p))))
	c := &cascade[T]{
		Settings: r.Settings,
		reporter: r.reporter,
		plan:     p,
		crew:     crown.NewCrew(p, workers, work.Of(ctx)),
		whole:    make([]bool, len(p.Inputs)),
		exact:    s.exact,
		rival:    s.rival,
		rounding: s.rounding,
	}
	for row, i := range p.Inputs {
		c.whole[row] = s.whole != nil && s.whole[i]
	}
	if r.judge != nil {
		c.attacker = newAttacker(r, c.crew)
	}
	return c
}
