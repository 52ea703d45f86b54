package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/deepmip"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/team"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

const (
	firstRation  = 1e8  // of work for a layer, in Auto's first sweep
	nearlyClosed = 1e-2 // a gap that float32's allowance may account for
)

// bounded is a region after the bounds that need no search.
type bounded[T cpu.Float] struct {
	tightener *tighten.Tightener[T]
	open      []*spec.Case
	near      []*spec.Case // those that miss by no more than float32 rounds
	gap       float64      // the worst bound of an open case
	took      work.Amount
	swept     bool // whether the ration reached every neuron
	anchors   bool // whether later bounds may use anchored cuts
}

func (b *bounded[T]) nearlyClosed() bool { return b.gap < nearlyClosed || math.IsInf(b.gap, 1) }

// boundNext bounds one or more of the first regions. A sweep waits for each layer in turn, and so
// keeps few workers busy: where there are several regions, each gets a part of the crew.
func (c *cascade[T]) boundNext(ctx context.Context, regions []spec.Region) []*bounded[T] {
	n := min(len(regions), c.crew.Size())
	if n == 1 || c.Method != Auto || c.HiGHS != nil {
		return []*bounded[T]{c.bound(ctx, regions[0])}
	}
	c.enter(stageDeepPoly, spec.Count(regions[:n]))
	all := make([]*bounded[T], n)
	team.Run(n, func(i int) {
		part := *c
		part.crew = c.crew.Part(i, n)
		part.reporter = &reporter{limits: c.limits}
		all[i] = part.bound(ctx, regions[i])
		all[i].tightener.Crew = c.crew
		all[i].took /= work.Amount(n)
	})
	return all
}

// bound tries the method's bounds in turn on a region.
func (c *cascade[T]) bound(ctx context.Context, r spec.Region) *bounded[T] {
	t := c.tightener(r.Box)
	b := &bounded[T]{tightener: t, open: r.Cases, gap: math.Inf(1), swept: true, anchors: c.mayAnchor()}
	if c.Method == Auto && c.discrete(t.Bounds.Varying) {
		t.Forward(ctx)
		return b
	}
	var ration *tighten.Budget
	if c.Method == Auto {
		ration = &tighten.Budget{Work: firstRation}
	}
	start := c.crew.Meter.Now()
	for _, stage := range c.stages(t) {
		c.report(stage.name, len(b.open), b.gap)
		t.Coupled = stage.name == stagePRIMA
		b.swept = t.Sweep(ctx, stage.bound, ration)
		if ctx.Err() != nil {
			break
		}
		b.drop(b.uppers(ctx, stage.bound))
		if len(b.open) == 0 {
			break
		}
		c.report(stage.name, len(b.open), b.gap)
	}
	b.took = c.crew.Meter.Since(start)
	return b
}

// mayAnchor reports whether anchored cuts are of use. The checker follows them only among sums and ReLUs.
func (c *cascade[T]) mayAnchor() bool {
	return c.plan.Sets == nil && (!c.Certifying || !c.plan.Has(plan.Curve) && !c.plan.Has(plan.Product))
}

type stage struct {
	name  string
	bound tighten.Bounder
}

// stages lists the bounds that the method tries in turn. Auto's later ones are the scheduler's.
func (c *cascade[T]) stages(t *tighten.Tightener[T]) []stage {
	stages := []stage{{stageDeepPoly, t.DeepPoly()}}
	searchFollows := c.Method == Auto && !t.All && c.HiGHS == nil
	if c.Method == DeepPoly || searchFollows {
		return stages
	}
	stages = append(stages, stage{stageAlpha, t.Optimized()})
	if c.Method == PRIMA && !c.Certifying {
		return append(stages, stage{stagePRIMA, t.Optimized()})
	}
	method := deepmip.Method[T]{Crew: c.crew, Bounds: t.Bounds, Nodes: c.Budget, Solver: deepmip.Builtin[T](c.crew.Size(), c.limits)}
	if c.HiGHS != nil {
		method.Solver = deepmip.HiGHS(c.HiGHS, c.Threads)
	}
	switch {
	case c.Method == DeepMIP:
		method.Deep = true
		return append(stages, stage{stageDeepMIP, method.Bound})
	case c.Method == MiniMIP, c.Method == Auto && c.HiGHS != nil:
		return append(stages, stage{stageMiniMIP, method.Bound})
	}
	return stages
}

// uppers bounds each open case: by each of its atoms alone, and by their conjunction.
func (b *bounded[T]) uppers(ctx context.Context, bound tighten.Bounder) []float64 {
	var goals []spec.Goal
	var owners []int
	for i, c := range b.open {
		for k := 0; k < len(c.Goal) && len(c.Goal) > 1; k++ {
			goals = append(goals, c.Goal[k:k+1])
			owners = append(owners, i)
		}
		goals = append(goals, c.Goal)
		owners = append(owners, i)
	}
	uppers := slices.Repeat([]float64{math.Inf(1)}, len(b.open))
	ofGoals := bound(ctx, b.tightener.Crew.Plan.Top(), goals)
	for k, upper := range ofGoals {
		uppers[owners[k]] = min(uppers[owners[k]], upper)
	}
	b.tightener.NoteRefuted(goals, ofGoals, func(k int) *spec.Case { return b.open[owners[k]] })
	return uppers
}

// drop removes the open cases that are bounded below 0, and sets apart those that are near it.
func (b *bounded[T]) drop(uppers []float64) {
	bounds, cases := b.tightener.Bounds, b.open
	b.open = nil
	b.gap = 0
	for i, upper := range uppers {
		rounding := 0.0
		for _, a := range cases[i].Goal {
			upper = min(upper, bounds.Upper(a)+a.Offset)
			rounding = max(rounding, 1e-5*math.Abs(a.Offset), 4*float64(bounds.Slack[a.Row]))
		}
		switch {
		case upper < 0:
		case upper < rounding && rounding < nearlyClosed && cpu.Single[T]():
			b.near = append(b.near, cases[i])
		default:
			b.open = append(b.open, cases[i])
			b.gap = max(b.gap, upper)
		}
	}
}

// varying lists the input rows that are more than a point in a box.
func (c *cascade[T]) varying(box spec.Box) (rows []int32) {
	for row, i := range c.plan.Inputs {
		if c.whole[row] || !simplify.Fixed(box.Lower[i], box.Upper[i]) {
			rows = append(rows, int32(row))
		}
	}
	return rows
}

// discrete reports whether all of some input rows matter only through their floor.
func (c *cascade[T]) discrete(rows []int32) bool {
	return !slices.ContainsFunc(rows, func(row int32) bool { return !c.whole[row] })
}

func (c *cascade[T]) tightener(box spec.Box) *tighten.Tightener[T] {
	lo := make([]float64, len(c.plan.Inputs))
	hi := make([]float64, len(c.plan.Inputs))
	for row, i := range c.plan.Inputs {
		lo[row], hi[row] = box.Lower[i], box.Upper[i]
		if c.whole[row] { // room for the points that stand for whole numbers
			lo[row] = min(lo[row], math.Floor(lo[row])+0.5)
			hi[row] = max(hi[row], math.Floor(hi[row])+0.5)
		}
	}
	bounds := crown.NewBounds(c.plan, lo, hi, c.varying(box))
	if c.crew.Layout != nil {
		bounds.Ground = c.crew.Layout.NewGround(crown.Followed(bounds.Varying))
	}
	return &tighten.Tightener[T]{Crew: c.crew, Limits: c.limits, Bounds: bounds}
}
