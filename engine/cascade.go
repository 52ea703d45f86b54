package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/mip"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/simplify"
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
	c.strike(ctx, slices.Concat(regions...), min(max(2e7/c.plan.Full.Work(), 3), 12), 0)

	for i := 0; i < 4 && c.binarised(); i++ {
		c.strike(ctx, slices.Concat(regions...), 25<<i, 0)
	}

	var narrow, wide [][]*attack.Case
	for _, cases := range regions {
		if c.Method == Auto && len(regions) > 1 && len(c.varying(cases[0].Lower, cases[0].Upper)) <= fewInputs {
			narrow = append(narrow, cases)
		} else {
			wide = append(wide, cases)
		}
	}
	if len(narrow) > 0 { // many small boxes are bounded side by side, a box to a lane
		t := c.tightener(hull(narrow))
		t.Forward(ctx)
		open = c.schedule(ctx, narrow, c.onInputs(t, narrow))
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
	strategies := []strategy{c.onNeurons(t, cases, time.Since(start), whole), c.onInputs(t, regions)}
	switch n := len(t.Bounds.Varying); {
	case n <= fewInputs:
		slices.Reverse(strategies)
	case n > someInputs && !c.plan.Has(plan.Product) && !c.plan.Has(plan.Curve):
		strategies = strategies[:1]
	}
	return append(open, c.schedule(ctx, regions, strategies...)...), true
}

const (
	firstRation  = 1e8  // of work for a layer: about 50 ms of one core
	nearlyClosed = 1e-2 // a gap that float32's allowance may account for
	fewInputs    = 8
	someInputs   = 32
)

type stage struct {
	name  string
	bound tighten.Bounder
}

// stages lists the bounds that the method tries in turn. Auto's later ones are the scheduler's.
func (c *cascade[T]) stages(t *tighten.Tightener[T]) []stage {
	stages := []stage{{stageDeepPoly, t.DeepPoly()}}
	if c.Method == DeepPoly || c.Method == Auto && !t.All && c.highs == nil {
		return stages
	}
	stages = append(stages, stage{stageAlpha, t.Optimized()})
	method := mip.Method[T]{Crew: c.crew, Bounds: t.Bounds, Nodes: c.Budget, Solver: mip.Builtin[T](c.crew.Size(), &c.limits)}
	if c.highs != nil {
		method.Solver = mip.HiGHS(c.highs, c.Threads)
	}
	switch {
	case c.Method == DeepMIP:
		method.Deep = true
		return append(stages, stage{stageDeepMIP, method.Bound})
	case c.Method == MiniMIP || c.Method == Auto && c.highs != nil:
		return append(stages, stage{stageMiniMIP, method.Bound})
	}
	return stages
}

// refute drops the cases whose goals are bounded below 0. It sets apart those that miss by no more
// than float32 rounds, and returns the worst bound of the rest.
func (c *cascade[T]) refute(ctx context.Context, t *tighten.Tightener[T], bound tighten.Bounder, cases []*attack.Case) (open, near []*attack.Case, gap float64) {
	if ctx.Err() != nil {
		return cases, nil, c.state.Gap
	}
	var goals []backsub.Goal // each atom alone, and then the conjunction
	var owners []int
	for i, x := range cases {
		for k := 0; k < len(x.Goal) && len(x.Goal) > 1; k++ {
			goals, owners = append(goals, x.Goal[k:k+1]), append(owners, i)
		}
		goals, owners = append(goals, x.Goal), append(owners, i)
	}
	uppers := slices.Repeat([]float64{math.Inf(1)}, len(cases))
	for k, upper := range bound(ctx, c.plan.Top(), goals) {
		uppers[owners[k]] = min(uppers[owners[k]], upper)
	}
	for i, upper := range uppers {
		rounding := 0.0
		for _, a := range cases[i].Goal {
			upper, rounding = min(upper, t.Bounds.Upper(a)+a.Offset), max(rounding, 1e-5*math.Abs(a.Offset), 4*float64(t.Bounds.Slack[a.Row]))
		}
		switch {
		case upper < 0:
		case upper < rounding && rounding < nearlyClosed && kernel.Single[T]():
			near = append(near, cases[i])
		default:
			open, gap = append(open, cases[i]), max(gap, upper)
		}
	}
	return open, near, gap
}

// strike attacks for a while, and at least once.
func (c *cascade[T]) strike(ctx context.Context, cases []*attack.Case, steps int, d time.Duration) {
	if !c.NoAttack && ctx.Err() == nil {
		bounding := c.state.Stage
		c.report(stageAttack, len(cases), c.state.Gap)
		if c.step = c.attack.Restarts(ctx, cases, steps, time.Now().Add(d)); c.judge.witness() == nil {
			c.state.Stage = bounding
		}
	}
}

// varying lists the input rows that are more than a point in a box.
func (c *cascade[T]) varying(lower, upper []float64) (rows []int32) {
	for row, i := range c.plan.Inputs {
		if c.whole[row] || !simplify.Fixed(lower[i], upper[i]) {
			rows = append(rows, int32(row))
		}
	}
	return rows
}

func (c *cascade[T]) tightener(lower, upper []float64) *tighten.Tightener[T] {
	lo, hi := make([]float64, len(c.plan.Inputs)), make([]float64, len(c.plan.Inputs))
	for row, i := range c.plan.Inputs {
		if lo[row], hi[row] = lower[i], upper[i]; c.whole[row] { // room for the points that stand for whole numbers
			lo[row], hi[row] = min(lo[row], math.Floor(lo[row])+0.5), max(hi[row], math.Floor(hi[row])+0.5)
		}
	}
	return &tighten.Tightener[T]{Crew: c.crew, Limits: &c.limits, Bounds: backsub.NewBounds(c.plan, lo, hi, c.varying(lower, upper))}
}
