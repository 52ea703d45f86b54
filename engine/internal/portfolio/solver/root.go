package solver

import (
	"context"
	"math"
	"slices"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/deepmip"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// thinGap is the largest gap that the rounding of float32 may account for.
const thinGap = 1e-2

// root is a region after the bounds that need no search.
type root[T cpu.Float] struct {
	tightener *tighten.Tightener[T]
	open      []*spec.Case
	thin      []*spec.Case // those that miss by no more than float32 rounds
	gap       float64      // the worst bound of an open case
	ceiling   float64      // the lowest spec.Ceiling of the open cases so far
	took      work.Amount
	swept     bool // whether the budget reached every neuron
	// latest is what the search on neurons has last started trees from.
	latest atomic.Pointer[startingPoint[T]]
}

// boundRoot tries the method's bounds in turn on a region.
func (s *solver[T]) boundRoot(ctx context.Context, region spec.Region) *root[T] {
	t := s.tightener(region.Box)
	r := &root[T]{tightener: t, open: region.Cases, gap: inf, ceiling: inf, swept: true}
	if s.Method == run.Auto && s.discrete(t.Bounds.Varying) {
		t.Forward(ctx)
		return r
	}
	var budget *tighten.Budget
	if s.Method == run.Auto && !s.fewInputs(t.Bounds) { // with few, every box starts from these ranges
		budget = &tighten.Budget{Work: s.FirstBudget}
	}
	start := work.Of(ctx).Spent()
	for _, stage := range s.stages(t) {
		s.Report(stage.name, len(r.open), r.gap)
		if t.Coupled = stage.name == run.StagePRIMA; t.Coupled && t.Bounds.Proof != nil {
			t.Bounds.Proof.Invalidate("the cuts between neurons of PRIMA have no rule")
		}
		if budget != nil {
			budget.Plain = stage.name == run.StageDeepPoly
		}
		r.swept = t.Sweep(ctx, stage.bound, budget)
		if ctx.Err() != nil {
			break
		}
		r.drop(r.uppers(ctx, stage.bound))
		if len(r.open) == 0 {
			break
		}
		s.Report(stage.name, len(r.open), r.gap)
	}
	r.took, r.ceiling = work.Of(ctx).Since(start), spec.Ceiling(r.open, r.gap)
	return r
}

type stage struct {
	name  string
	bound tighten.Bounder
}

// stages lists the bounds that the method tries in turn. Auto's later ones are in rounds.go.
func (s *solver[T]) stages(t *tighten.Tightener[T]) []stage {
	stages := []stage{{run.StageDeepPoly, t.DeepPoly()}}
	searchFollows := s.Method == run.Auto && !t.All && s.HiGHS == nil
	if s.Method == run.DeepPoly || searchFollows {
		return stages
	}
	stages = append(stages, stage{run.StageAlpha, t.Optimized()})
	if s.Method == run.PRIMA {
		return append(stages, stage{run.StagePRIMA, t.Optimized()})
	}
	method := deepmip.Method[T]{Space: s.space, Bounds: t.Bounds, Nodes: s.Budget, Solver: deepmip.Builtin[T](s.Limits)}
	if s.HiGHS != nil {
		method.Solver = deepmip.HiGHS(s.HiGHS)
	}
	switch {
	case s.Method == run.DeepMIP:
		method.Deep = true
		return append(stages, stage{run.StageDeepMIP, tighten.Unproved(method.Bound)})
	case s.Method == run.MiniMIP, s.Method == run.Auto && s.HiGHS != nil:
		return append(stages, stage{run.StageMiniMIP, tighten.Unproved(method.Bound)})
	}
	return stages
}

// uppers bounds each open case: by each of its atoms alone, and by their conjunction.
func (r *root[T]) uppers(ctx context.Context, bound tighten.Bounder) []float64 {
	var goals []spec.Goal
	var owners []int
	for i, c := range r.open {
		for k := 0; k < len(c.Goal) && len(c.Goal) > 1; k++ {
			goals = append(goals, c.Goal[k:k+1])
			owners = append(owners, i)
		}
		goals = append(goals, c.Goal)
		owners = append(owners, i)
	}
	uppers := slices.Repeat([]float64{inf}, len(r.open))
	ofGoals := bound(ctx, r.tightener.Space.Plan.Top(), goals)
	for k, b := range ofGoals {
		uppers[owners[k]] = min(uppers[owners[k]], b.Upper)
	}
	r.tightener.RecordRefuted(goals, ofGoals, func(k int) *spec.Case { return r.open[owners[k]] })
	return uppers
}

// boundAgain drops the open cases that DeepPoly refutes with the present ranges. It reports whether that is all of them.
func (r *root[T]) boundAgain(ctx context.Context) bool {
	uppers, cases := r.uppers(ctx, r.tightener.DeepPoly()), r.open
	r.open = nil
	for i, c := range cases {
		if !(uppers[i] < 0) {
			r.open = append(r.open, c)
		}
	}
	return len(r.open) == 0
}

// drop removes the open cases that are bounded below 0, and sets apart those that are near it.
func (r *root[T]) drop(uppers []float64) {
	bounds, cases := r.tightener.Bounds, r.open
	r.open = nil
	r.gap = 0
	for i, upper := range uppers {
		rounding := 0.0
		for _, a := range cases[i].Goal {
			upper = min(upper, bounds.Upper(a)+a.Constant())
			rounding = max(rounding, 1e-5*math.Abs(a.Constant()), 4*float64(bounds.Slack[a.Row]))
		}
		switch {
		case upper < 0:
		case upper < rounding && rounding < thinGap && cpu.Single[T]():
			r.thin = append(r.thin, cases[i])
		default:
			r.open = append(r.open, cases[i])
			r.gap = max(r.gap, upper)
		}
	}
}

// varying lists the input rows that are more than a point in a box.
func (s *solver[T]) varying(box spec.Box) (rows []int32) {
	for row, i := range s.plan.Inputs {
		if s.whole[row] || !simplify.Fixed(box.Lower[i], box.Upper[i]) {
			rows = append(rows, int32(row))
		}
	}
	return rows
}

// fewInputs reports whether so few inputs vary that halving them can finish. Those of a choice count as one.
func (s *solver[T]) fewInputs(b *crown.Bounds[T]) bool {
	return s.plan.Sets.Dimensions(b.Varying) <= s.SplitInputs
}

// discrete reports whether all of some input rows matter only through their floor.
func (s *solver[T]) discrete(rows []int32) bool {
	return !slices.ContainsFunc(rows, func(row int32) bool { return !s.whole[row] })
}

// tightener starts the bounds of a box.
func (s *solver[T]) tightener(box spec.Box) *tighten.Tightener[T] {
	lo := make([]float64, len(s.plan.Inputs))
	hi := make([]float64, len(s.plan.Inputs))
	for row, i := range s.plan.Inputs {
		lo[row], hi[row] = box.Lower[i], box.Upper[i]
	}
	bounds := crown.NewBounds(s.plan, lo, hi, s.varying(box))
	if s.space.Layout != nil {
		bounds.Proof = s.space.Layout.NewRangeProof(crown.GeneratorRows(bounds.Varying))
	}
	return &tighten.Tightener[T]{Space: s.space, Limits: s.Limits, Bounds: bounds}
}
