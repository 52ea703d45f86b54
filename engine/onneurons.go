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
	"deepmip/engine/internal/search"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/tune"
)

// onNeurons is the strategy of splitting neurons. It alternates between tightening the hidden
// neurons, in rounds of growing budget, and searching on the open cases from the tighter bounds.
type onNeurons[T kernel.Float] struct {
	*cascade[T]
	tightener *tighten.Tightener[T]
	open      []*attack.Case
	search    *search.Neurons[T]
	trees     []*search.Tree

	nodes    int           // of each hidden bound in the next round; the first only optimises lines
	cost     time.Duration // expected of the next round
	first    time.Duration // expected of the first planting
	searched time.Duration // since the last round
	wait     float64       // the search to do before the next round, in units of its cost
	root     float64       // the cases' bounds after the last round, summed
	worst    float64
}

func (c *cascade[T]) onNeurons(t *tighten.Tightener[T], cases []*attack.Case, deepPoly time.Duration) strategy {
	s := &onNeurons[T]{cascade: c, tightener: t, open: cases, cost: 10 * deepPoly, first: 2 * deepPoly, wait: wait0, worst: math.Inf(1)}
	if !slices.ContainsFunc(c.plan.Layers, func(l plan.Layer[T]) bool { return l.Depth > 1 }) {
		s.wait = math.Inf(1) // the only hidden layer's ranges are exact
	}
	return s
}

var (
	caseRoot  = backsub.Schedule{Steps: tune.I("orsteps", 40), Rate: tune.F("orrate", 0.4), Decay: tune.F("ordecay", 0.93)}
	caseChild = backsub.Schedule{Steps: tune.I("osteps", 8), Rate: tune.F("orate", 0.12), Decay: tune.F("odecay", 0.9)}
	wait0     = tune.F("wait0", 0.1)
	waitGood  = tune.F("waitgood", 0.05)
	waitBad   = tune.F("waitbad", 3)
	nodes0    = tune.I("nodes0", 16)
	growth    = tune.I("growth", 4)
)

func (s *onNeurons[T]) advance(ctx context.Context, d time.Duration) status {
	switch {
	case s.search == nil:
		s.report(stageAlpha, len(s.open), s.state.Gap)
		s.plant(ctx)
	case s.roundDue():
		s.tighten(ctx)
	default:
		s.report(stageNeurons, len(s.open), s.worst)
		start := time.Now()
		s.search.Grow(ctx, s.trees, start.Add(time.Duration(min(float64(d), s.wait*float64(s.cost)-float64(s.searched)))))
		s.searched += time.Since(start)
		s.dropClosed()
	}
	open := slices.ContainsFunc(s.trees, func(t *search.Tree) bool { return t.Open() > 0 })
	switch {
	case open && !s.search.Blocked():
		return running
	case len(s.trees) > 0 && (!open || math.IsInf(s.worst, 1)) && (s.plan.Has(plan.Product) || s.plan.Has(plan.Curve)):
		return stalled
	case open && !kernel.Single[T]():
		return running
	}
	return ended
}

func (s *onNeurons[T]) tighten(ctx context.Context) {
	start, rootBefore, worstBefore := time.Now(), s.root, s.worst
	if s.nodes == 0 {
		s.report(stageAlpha, len(s.open), s.worst)
		s.tightener.Sweep(ctx, s.tightener.Optimized())
		s.nodes = nodes0
	} else {
		s.report(stageDeep, len(s.open), s.worst)
		s.tightener.Sweep(ctx, s.tightener.Branching(s.nodes))
		s.nodes = min(s.nodes*growth, 1<<24)
	}
	if ctx.Err() != nil {
		return
	}
	s.cost, s.searched = max(time.Since(start)*time.Duration(growth), 2*s.cost), 0
	s.plant(ctx)
	// Go on tightening if this round gained a good part of what the search had.
	if s.wait = waitGood; rootBefore-s.root < tune.F("good", 0.25)*(rootBefore-worstBefore) {
		s.wait = waitBad
	}
	tune.Log("  round: root %.4f -> %.4f, searched to %.4f, wait %v, work %d", rootBefore, s.root, worstBefore, s.wait, s.tightener.Bounds.View.Work())
}

// plant starts a tree for each open case.
func (s *onNeurons[T]) plant(ctx context.Context) {
	s.search = &search.Neurons[T]{
		Crew: s.crew, Bounds: s.tightener.Bounds, Limits: &s.limits, Attack: s.attack, Top: s.plan.Top(),
		Root: caseRoot, Child: caseChild, Trials: tune.I("trials", 0),
	}
	s.trees = nil
	for _, c := range s.open {
		s.trees = append(s.trees, &search.Tree{Goal: c.Goal, Case: c})
	}
	s.search.Plant(ctx, s.trees, true)
	s.dropClosed()
	s.root = s.worst
}

func (s *onNeurons[T]) dropClosed() {
	s.trees = slices.DeleteFunc(s.trees, func(t *search.Tree) bool { return t.Upper() < 0 })
	s.open, s.worst = nil, 0
	for _, t := range s.trees {
		s.open, s.worst = append(s.open, t.Case), max(s.worst, t.Upper())
	}
}

func (s *onNeurons[T]) roundDue() bool { return float64(s.searched) >= s.wait*float64(s.cost) }

func (s *onNeurons[T]) least() time.Duration {
	switch {
	case s.search == nil:
		return s.first
	case s.roundDue():
		return s.cost
	}
	return 0
}

func (s *onNeurons[T]) gap() float64          { return s.worst }
func (s *onNeurons[T]) cases() []*attack.Case { return s.open }

func (s *onNeurons[T]) left() [][]*attack.Case {
	if len(s.open) == 0 {
		return nil
	}
	return [][]*attack.Case{s.open}
}
