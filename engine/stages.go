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
	"deepmip/engine/internal/simplify"
	"deepmip/engine/internal/tighten"
)

// The steps that the cascade is made of.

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
