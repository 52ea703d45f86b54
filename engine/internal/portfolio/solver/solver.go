// Package solver refutes cases on one simplified graph, in one precision.
//
// It attacks them, bounds each region at the root, and hands what is left to branch and bound. searches.go has
// the table of searches, and race.go shares the work out between those that apply.
package solver

import (
	"context"
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// Problem is a graph to refute cases on, with what the solver needs to know about it.
type Problem struct {
	Graph *graph.Graph
	Sets  spec.Sets
	// Whole, unless nil, marks the inputs that matter only through their floor.
	Whole []bool
	// Judge is handed every point that seems to meet a case.
	Judge attack.Judge
	// ExactFollows says that rational arithmetic takes over what float64 leaves.
	ExactFollows bool
	// Allowance, if set, is the allowance for a runtime's rounding that the outputs carry.
	Allowance *bab.Rounding
	// Fallback, if set, is what would take over if a search were given up.
	Fallback *Fallback
	// Ceilings, if set, is what earlier searches on this graph have reached.
	Ceilings *Ceilings
	// OnRanges, if set, is given the ranges of the graph's values that each region has ended with. It may be
	// called from several goroutines at once.
	OnRanges func(context.Context, spec.Box, noise.Known)
	// Book, if set, records the proofs as being about Origin, which has this graph.
	Book   *record.Book
	Origin record.Subject

	// reducedAfter is 0 unless the graph is a reduced network, and then the work of the bounds that it was made from.
	reducedAfter work.Amount
}

// Remainder is what was not refuted.
type Remainder struct {
	Open []spec.Region
	Thin bool          // whether more precision might close some of it
	Best *attack.Point // where the attack came nearest to a case; may be nil
}

// Add takes in more that was not refuted.
func (r *Remainder) Add(more Remainder) {
	r.Open = append(r.Open, more.Open...)
	r.Thin = r.Thin || more.Thin && len(more.Open) > 0
	if more.Best != nil && (r.Best == nil || more.Best.Margin > r.Best.Margin) {
		r.Best = more.Best
	}
}

var inf = math.Inf(1)

// solver works on the plan of a problem. Its goals are on the rows of that plan.
type solver[T cpu.Float] struct {
	run.Run
	Problem
	plan   *plan.Plan[T]
	rowOf  []int32 // of each value of the graph
	whole  []bool  // of each input row
	space  *crown.Workspace[T]
	attack *attack.Attack[T]
	device *device.Choice // may be nil
	// boxInEachLane says that forward passes may run in lanes, which takes several times the memory.
	boxInEachLane bool
}

// newSolver plans a problem. It returns nil if the context ends first. The context that it returns has only as
// many cores as there is memory for. inLanes says that the caller may put a box in each lane, or needs as much.
func newSolver[T cpu.Float](ctx context.Context, r run.Run, p Problem, inLanes bool) (context.Context, *solver[T]) {
	compiled, rowOf, err := plan.Compile[T](ctx, p.Graph)
	if err != nil {
		return ctx, nil
	}
	compiled.Sets = support.Lay(p.Sets, compiled.Inputs)
	s := &solver[T]{
		Run: r, Problem: p, plan: compiled, rowOf: rowOf, whole: make([]bool, len(compiled.Inputs)),
		space: crown.NewWorkspace(compiled), attack: attack.New(compiled, p.Judge), device: device.Of(ctx),
	}
	for row, i := range compiled.Inputs {
		s.whole[row] = p.Whole != nil && p.Whole[i]
	}
	s.attack.NoSteps, s.attack.Seed, s.attack.Climbers = r.NoAttack, r.Seed, s.climber
	s.space.Layout = s.startRecord()
	s.boxInEachLane = inLanes || len(compiled.Inputs) <= crown.MaxGenerators || compiled.Sets != nil
	return s.withinMemory(ctx, compiled.Full), s
}

// withinMemory returns a context that has only as many cores as there is memory for, on a view of the plan.
func (s *solver[T]) withinMemory(ctx context.Context, view plan.View) context.Context {
	return work.Narrow(ctx, int(max(1, s.Memory/crown.Footprint(s.plan, view, s.boxInEachLane))))
}

// firstOutput is the row of the graph's first output.
func (s *solver[T]) firstOutput() int32 { return s.plan.Layers[s.plan.Top()].Start }

// Refute refutes what it can of some regions, in the precision T.
func Refute[T cpu.Float](ctx context.Context, r run.Run, p Problem, regions []spec.Region) Remainder {
	ctx, s := newSolver[T](ctx, r, p, len(regions) > 1)
	if s == nil {
		return Remainder{Open: regions}
	}
	s.plan.SplitFactors = r.Method == run.Auto && r.HiGHS == nil && s.plan.Has(plan.Product)
	regions = spec.Shifted(regions, s.firstOutput())
	var left Remainder
	s.besideFirstAttack(ctx, regions, func(ctx context.Context) {
		var rest []spec.Region
		left, rest = s.refuteTogether(ctx, regions)
		left.Add(s.refuteEach(ctx, rest, s.attacksLate(regions)))
	})
	left.Open = spec.Shifted(left.Open, -s.firstOutput())
	left.Add(Remainder{Best: s.attack.Best()})
	return left
}

// refuteTogether takes the regions in which few inputs vary, if there are several regions, and searches
// them all at once, with a box in each lane. It returns what that leaves, and the other regions.
func (s *solver[T]) refuteTogether(ctx context.Context, regions []spec.Region) (left Remainder, rest []spec.Region) {
	if s.Method != run.Auto || len(regions) == 1 {
		return left, regions
	}
	var narrow []spec.Region
	for _, r := range regions {
		if len(s.varying(r.Box)) <= s.FewInputs {
			narrow = append(narrow, r)
		} else {
			rest = append(rest, r)
		}
	}
	if len(narrow) == 0 {
		return left, rest
	}
	limit := work.Never
	if len(narrow) <= s.FewRegions { // if this is slow, each region gets all the searches
		limit = s.Briefly
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	t := s.tightener(spec.Hull(narrow))
	t.Forward(ctx)
	race := s.newRace(narrow, s.attack)
	race.enter(func(r *run.Reporter) search { return s.splitRegions(r, t.Bounds, narrow, s.attack) })
	s.enterBoxes(race, t.Bounds, s.attack)
	searching, stop := s.Concession.Until(ctx)
	defer stop()
	open := race.run(searching)
	if s.Concession.Closes(open, race.ceiling) {
		return left, rest
	}
	if searching.Err() != nil {
		return left, append(rest, open...)
	}
	return Remainder{Open: open, Thin: len(open) > 0}, rest
}

// refuteEach bounds and searches each region by itself. The regions run side by side.
func (s *solver[T]) refuteEach(ctx context.Context, regions []spec.Region, attackLate bool) (left Remainder) {
	task := work.Of(ctx)
	each, atOnce := *s, min(task.Cores(), len(regions))
	if atOnce > 1 {
		each.Limits = s.Limits.Part(atOnce)
	}
	remainders := make([]Remainder, len(regions))
	task.Each(atOnce, len(regions), func(_, i int) {
		remainders[i].Open = regions[i : i+1]
		if ctx.Err() == nil {
			work.Apart(ctx, func(ctx context.Context) { remainders[i] = each.refuteRegion(ctx, regions[i], attackLate) })
		}
	})
	for _, r := range remainders {
		left.Add(r)
	}
	return left
}

func (s *solver[T]) refuteRegion(ctx context.Context, region spec.Region, attackLate bool) Remainder {
	root := s.boundRoot(ctx, region)
	bounds := root.tightener.Bounds
	ctx = s.withinMemory(ctx, bounds.View) // which neurons are unstable is known only now
	if attackLate {
		s.firstAttack(ctx, s.attack.On(bounds.View), region.Cases)
	}
	left := Remainder{Open: spec.Of(root.thin), Thin: true}
	switch {
	case len(root.open) == 0:
	case s.Method == run.Auto && ctx.Err() == nil:
		searching, stop := s.Concession.Until(ctx)
		defer stop()
		searched := spec.Of(root.open)[0]
		rest := s.search(searching, root)
		if len(rest.Open) > 0 && !s.Concession.Closes(rest.Open, s.Ceilings.Lowest(searched, root.ceiling)) {
			left.Add(rest)
		}
	default:
		s.lastAttack(ctx, root)
		left.Open = append(left.Open, spec.Of(root.open)...)
		left.Thin = len(root.thin) > 0 || root.gap < thinGap || math.IsInf(root.gap, 1)
	}
	if s.OnRanges != nil && ctx.Err() == nil {
		s.OnRanges(ctx, region.Box, Known(s.Graph, s.rowOf, bounds.Lo, bounds.Hi))
	}
	return left
}

// startRecord returns the layout of the plan in the certificate, or nil if its proofs are not recorded.
func (s *solver[T]) startRecord() *record.Layout {
	if s.Book == nil {
		return nil
	}
	factors := func(visit func(row, a, b int32)) {
		for _, slice := range s.plan.Full {
			for _, e := range slice.Products {
				visit(e.Row, e.A, e.B)
			}
		}
	}
	return s.Book.NewLayout(s.Origin, record.Plan{Graph: s.Graph, RowOf: s.rowOf, Rows: s.plan.Rows(), Single: cpu.Single[T](), Factors: factors})
}
