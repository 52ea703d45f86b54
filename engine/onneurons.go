package engine

import (
	"context"
	"fmt"
	"math"
	"os"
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

// onNeurons is the strategy of splitting neurons. It searches on the open cases for as long as that
// looks the quicker way, and otherwise tightens the hidden neurons, in rounds of growing budget.
type onNeurons[T kernel.Float] struct {
	*cascade[T]
	tightener *tighten.Tightener[T]
	open      []*attack.Case
	current   *attempt[T]

	nodes int           // for each hidden bound in the next round; the first only optimises lines
	cost  time.Duration // expected of the next round
	wait  float64       // the least search before the next round, in units of its cost
}

// attempt is a search on the open cases from one state of the hidden bounds.
type attempt[T kernel.Float] struct {
	*search.Neurons[T]
	trees       []*search.Tree
	root, worst float64 // the largest bound at first, and now
	time        time.Duration
	nodes       int64
}

func (c *cascade[T]) onNeurons(t *tighten.Tightener[T], cases []*attack.Case, deepPoly time.Duration) strategy {
	s := &onNeurons[T]{cascade: c, tightener: t, open: cases, cost: alphaCost * deepPoly, wait: shortWait}
	if !slices.ContainsFunc(c.plan.Layers, func(l plan.Layer[T]) bool { return l.Depth > 1 }) {
		s.wait = math.Inf(1) // the only hidden layer's ranges are exact
	}
	return s
}

const alphaCost = 10

var (
	caseRoot  = backsub.Schedule{Steps: tune.I("orsteps", 30), Rate: tune.F("orrate", 0.4), Decay: tune.F("ordecay", 0.91)}
	caseChild = backsub.Schedule{Steps: tune.I("osteps", 5), Rate: tune.F("orate", 0.2), Decay: tune.F("odecay", 0.9)}
	shortWait = tune.F("waitgood", 0.03)
	longWait  = tune.F("waitbad", 3)
	nodes0    = tune.I("nodes0", 24)
	fit       = tune.F("fit", 0.6)
	growth    = tune.I("growth", 4)
)

func (s *onNeurons[T]) advance(ctx context.Context, d time.Duration) status {
	switch {
	case s.current == nil:
		s.report(stageAlpha, len(s.open), s.state.Gap)
		s.current = s.plant(ctx)
	case s.roundDue():
		s.tighten(ctx)
	default:
		s.report(stageNeurons, len(s.open), s.gap())
		a, start, nodes := s.current, time.Now(), s.limits.Nodes.Load()
		a.Grow(ctx, a.trees, start.Add(min(d, max(a.time/2, time.Duration(shortWait*float64(s.cost))))))
		a.time, a.nodes = a.time+time.Since(start), a.nodes+s.limits.Nodes.Load()-nodes
		s.dropClosed(a)
	}
	if tune.Done() {
		fmt.Printf("{\"verdict\":\"t\",\"gap\":%g,\"nodes\":%d}", s.gap(), s.limits.Nodes.Load())
		os.Exit(0)
	}
	open := slices.ContainsFunc(s.current.trees, func(t *search.Tree) bool { return t.Open() > 0 })
	switch {
	case len(s.open) == 0:
		return ended
	case open && !s.current.Blocked():
		return running
	case (!open || math.IsInf(s.gap(), 1)) && (s.plan.Has(plan.Product) || s.plan.Has(plan.Curve)):
		return stalled
	case open && !kernel.Single[T]():
		return running
	}
	return ended
}

// outlook guesses how much longer the search needs. Its bound falls by about the same amount each
// time that its nodes double.
func (a *attempt[T]) outlook() float64 {
	fall := (a.root - a.worst) / math.Log2(2+float64(a.nodes)/float64(2*len(a.trees)))
	if !(fall > 0) {
		return math.Inf(1)
	}
	return float64(a.time) * (math.Exp2(outlookScale*a.worst/fall) - 1)
}

var outlookScale = tune.F("outlook", 1.5)

func (s *onNeurons[T]) roundDue() bool {
	searched, cost := float64(s.current.time), float64(s.cost)
	return searched >= s.wait*cost && (s.current.outlook() > cost || searched > cost)
}

// tighten runs a round, and starts the search again if that gained a good part of what the search
// had. If not, the old search goes on, and the next round must wait.
func (s *onNeurons[T]) tighten(ctx context.Context) {
	start, old, first := time.Now(), s.current, s.nodes == 0
	if first {
		s.report(stageAlpha, len(s.open), s.gap())
		s.tightener.Sweep(ctx, s.tightener.Optimized())
		s.nodes = nodes0
	} else {
		s.report(stageDeep, len(s.open), s.gap())
		if deadline, ok := ctx.Deadline(); ok && fit > 0 { // an unfinished round gains nothing
			share := min(1, fit*float64(time.Until(deadline))/float64(s.cost))
			if float64(time.Until(deadline)) < 3*float64(s.cost) {
				share = fit * float64(time.Until(deadline)) / float64(s.cost)
			}
			s.nodes = max(1, int(share*float64(s.nodes)))
		}
		var goals []backsub.Goal
		for _, c := range s.open {
			goals = append(goals, c.Goal)
		}
		s.tightener.Sweep(ctx, s.tightener.Branching(s.nodes, s.tightener.Worth(ctx, goals)))
		s.nodes = min(s.nodes*growth, 1<<24)
	}
	if ctx.Err() != nil {
		return
	}
	if took := time.Since(start) * time.Duration(growth); first {
		s.cost = took
	} else {
		s.cost = max(took, 2*s.cost)
	}
	fresh := s.plant(ctx)
	if s.nodes > tune.I("stop", 1<<30) {
		s.report("stop", 1, fresh.root)
		s.judge.found()
	}
	good := !(old.root-fresh.root < tune.F("good", 0.3)*(old.root-old.worst))
	if s.wait = longWait; good || first {
		s.current, s.wait = fresh, shortWait
	} else {
		old.trees = slices.DeleteFunc(old.trees, func(t *search.Tree) bool { return !slices.Contains(s.open, t.Case) })
		s.dropClosed(old)
	}
	tune.Log("  round: root %.4f -> %.4f, searched to %.4f, wait %v, work %d", old.root, fresh.root, old.worst, s.wait, s.tightener.Bounds.View.Work())
}

// plant starts a tree for each open case.
func (s *onNeurons[T]) plant(ctx context.Context) *attempt[T] {
	tune.Passes.Store(0)
	a := &attempt[T]{Neurons: &search.Neurons[T]{
		Crew: s.crew, Bounds: s.tightener.Bounds.Clone(), Limits: &s.limits, Attack: s.attack, Top: s.plan.Top(),
		Root: caseRoot, Child: caseChild, Trials: tune.I("trials", 0),
	}}
	for _, c := range s.open {
		a.trees = append(a.trees, &search.Tree{Goal: c.Goal, Case: c})
	}
	a.Plant(ctx, a.trees, true)
	s.dropClosed(a)
	a.root = a.worst
	return a
}

func (s *onNeurons[T]) dropClosed(a *attempt[T]) {
	a.trees = slices.DeleteFunc(a.trees, func(t *search.Tree) bool { return t.Upper() < 0 })
	s.open, a.worst = nil, 0
	for _, t := range a.trees {
		s.open, a.worst = append(s.open, t.Case), max(a.worst, t.Upper())
	}
}

func (s *onNeurons[T]) least() time.Duration {
	switch {
	case s.current == nil:
		return s.cost / 4
	case s.roundDue():
		return s.cost
	}
	return 0
}

func (s *onNeurons[T]) gap() float64 {
	if s.current == nil {
		return math.Inf(1)
	}
	return s.current.worst
}

func (s *onNeurons[T]) cases() []*attack.Case { return s.open }

func (s *onNeurons[T]) left() [][]*attack.Case {
	if len(s.open) == 0 {
		return nil
	}
	return [][]*attack.Case{s.open}
}
