package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/tighten"
)

// cascade tries ever stronger methods in one precision, and drops each case once it is refuted.
type cascade[T kernel.Float] struct {
	*session
	plan   *plan.Plan[T]
	crew   *backsub.Crew[T]
	attack *attack.Attack[T]
	whole  []bool
	step   time.Duration // what a step of the attack last took
}

func newCascade[T kernel.Float](s *session, p *plan.Plan[T], whole []bool) *cascade[T] {
	workers := max(1, min(s.Threads, int(s.Memory/backsub.Footprint(p))))
	c := &cascade[T]{session: s, plan: p, crew: backsub.NewCrew(p, workers), whole: whole}
	if s.judge != nil {
		c.attack = attack.New(p, workers, s.judge.try)
		c.attack.Still = s.NoAttack
	}
	return c
}

// run returns the cases left open, and whether more precision might close them.
func (c *cascade[T]) run(ctx context.Context, regions [][]*attack.Case) (open [][]*attack.Case, rounding bool) {
	all := slices.Concat(regions...)
	c.strike(ctx, all, min(max(firstAttack/c.plan.Full.Work(), 3), 12), 0)
	for steps := 25; steps <= 200 && c.binarised(); steps *= 2 {
		c.strike(ctx, all, steps, 0)
	}

	var narrow, wide [][]*attack.Case
	for _, cases := range regions {
		if c.Method == Auto && len(regions) > 1 && len(c.varying(cases[0].Lower, cases[0].Upper)) <= fewInputs {
			narrow = append(narrow, cases)
		} else {
			wide = append(wide, cases)
		}
	}
	if len(narrow) > 0 { // small boxes are bounded side by side, a box to a lane
		together := ctx
		if len(narrow) <= fewRegions { // if that is slow, a few can each afford both searches
			var cancel context.CancelFunc
			together, cancel = context.WithTimeout(ctx, briefly)
			defer cancel()
		}
		t := c.tightener(hull(narrow))
		t.Forward(together)
		if open = c.schedule(together, narrow, c.onInputs(t, narrow)); together.Err() != nil {
			open, wide = nil, append(wide, open...)
		}
	}
	rounding = len(open) > 0
	for _, cases := range wide {
		left, blocked := c.region(ctx, cases)
		open, rounding = append(open, left...), rounding || blocked && len(left) > 0
	}
	return open, rounding
}

// region is the cascade for the cases of one box.
func (c *cascade[T]) region(ctx context.Context, cases []*attack.Case) (open [][]*attack.Case, rounding bool) {
	if ctx.Err() != nil {
		return [][]*attack.Case{cases}, false
	}
	t := c.tightener(cases[0].Lower, cases[0].Upper)
	if c.Method == Auto && !slices.ContainsFunc(t.Bounds.Varying, func(row int32) bool { return !c.whole[row] }) {
		t.Forward(ctx) // there are only so many points, and no line helps between them
		return c.schedule(ctx, [][]*attack.Case{cases}, c.onInputs(t, [][]*attack.Case{cases})), true
	}
	gap, start, whole := math.Inf(1), time.Now(), true
	var ration *tighten.Ration
	if c.Method == Auto {
		ration = &tighten.Ration{Work: firstRation}
	}
	for _, stage := range c.stages(t) {
		c.report(stage.name, len(cases), gap)
		whole = t.Sweep(ctx, stage.bound, ration)
		var near []*attack.Case
		cases, near, gap = c.refute(ctx, t, stage.bound, cases)
		if len(near) > 0 {
			open = append(open, near)
		}
		if len(cases) == 0 {
			return open, true
		}
		c.report(stage.name, len(cases), gap)
	}
	regions := [][]*attack.Case{cases}
	if c.Method != Auto || ctx.Err() != nil {
		c.strike(ctx, cases, 100, time.Since(start)/10)
		return append(open, cases), len(open) > 0 || gap < nearlyClosed || math.IsInf(gap, 1)
	}

	c.attack.View = t.Bounds.View
	defer func() { c.attack.View = c.plan.Full }()
	return append(open, c.schedule(ctx, regions, c.strategies(t, cases, time.Since(start), whole)...)...), true
}

// strategies lists the searches that suit a box, the leader first.
func (c *cascade[T]) strategies(t *tighten.Tightener[T], cases []*attack.Case, deepPoly time.Duration, whole bool) []strategy {
	neurons, regions := c.onNeurons(t, cases, deepPoly, whole), [][]*attack.Case{cases}
	switch n := len(t.Bounds.Varying); {
	case n <= fewInputs && t.Bounds.View.Work() > largeWork:
		return []strategy{c.onSingleBoxes(t, cases, whole), neurons}
	case n <= fewInputs:
		return []strategy{c.onInputs(t, regions), neurons}
	case n <= someInputs && !c.plan.Shallow() || c.plan.Has(plan.Product) || c.plan.Has(plan.Curve):
		return []strategy{neurons, c.onInputs(t, regions)}
	}
	return []strategy{neurons}
}

const (
	firstAttack  = 2e7  // of work, in 3 to 12 steps
	firstRation  = 1e8  // of work for a layer: about 50 ms of one core
	largeWork    = 1e6  // of a pass, from which a box needs all the lanes
	nearlyClosed = 1e-2 // a gap that float32's allowance may account for
	fewRegions   = 8
	fewInputs    = 8  // up to which the search on inputs leads
	someInputs   = 32 // and up to which it trails
)
