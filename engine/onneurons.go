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
)

// onNeurons is the strategy of splitting neurons. It searches on the open cases for as long as that
// looks the quicker way, and otherwise tightens the hidden neurons, in rounds of growing budget.
type onNeurons[T kernel.Float] struct {
	*cascade[T]
	tightener *tighten.Tightener[T]
	open      []*attack.Case
	current   *attempt[T]

	// The rounds: DeepPoly's lines, then optimised lines, each with a growing ration until every
	// neuron has had them; then branching, with a growing number of nodes.
	round  round
	ration float64
	nodes  int
	cost   time.Duration // expected of the next round
	wait   float64       // the least search before the next round, in units of its cost
}

type round uint8

const (
	plainRound round = iota
	alphaRound
	branchingRound
)

// attempt is a search on the open cases from one state of the hidden bounds.
type attempt[T kernel.Float] struct {
	*search.Neurons[T]
	trees       []*search.Tree
	root, worst float64 // the largest bound at first, and now
	time        time.Duration
	nodes       int64
	// The state when the search last went on after a round.
	resumedAt    time.Duration
	resumedWorst float64
}

func (c *cascade[T]) onNeurons(t *tighten.Tightener[T], cases []*attack.Case, deepPoly time.Duration, whole bool) strategy {
	s := &onNeurons[T]{cascade: c, tightener: t, open: cases, ration: firstRation, nodes: firstNodes, cost: deepPoly, wait: shortWait}
	s.next(whole, deepPoly)
	if c.plan.Shallow() {
		s.wait = math.Inf(1) // the only hidden layer's ranges are exact
	}
	return s
}

// next plans the round after one that took that long, and did or did not reach every neuron.
func (s *onNeurons[T]) next(whole bool, took time.Duration) {
	s.cost, s.ration = max(took*time.Duration(growth), s.cost*3/2), s.ration*float64(growth)
	switch {
	case s.round == branchingRound:
		s.nodes = min(s.nodes*growth, 1<<24)
	case whole:
		s.round++
	}
}

// alphaPasses is what a batch of optimised lines costs, in plain passes.
const alphaPasses = 30

var (
	caseRoot     = backsub.Schedule{Steps: 30, Rate: 0.4, Decay: 0.91}
	shallowChild = backsub.Schedule{Steps: 4, Rate: 0.55, Decay: 0.8}
	caseChild    = backsub.Schedule{Steps: 5, Rate: 0.2, Decay: 0.9}
)

const (
	firstNodes, growth  = 24, 4    // of the rounds
	shortWait, longWait = 0.03, 3  // after a round that paid, and one that did not
	stuckWait, stuckGap = 0.2, 0.9 // a long wait ends this early if this much of the gap is still there
	lastRound           = 0.6      // of the time left, if there is not enough for two more rounds
	// Trying candidates before a split saves two thirds of the nodes with a single hidden layer. With
	// more, the nodes that it saves cost less than the trials.
	shallowTrials = 12
	// With no rounds to plan, the worst bound is of no interest, and depth first stays in the cache.
	shallowMemory = 1 << 20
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
// time that its nodes double, or by somewhat less.
func (a *attempt[T]) outlook() float64 {
	fall := (a.root - a.worst) / math.Log2(2+float64(a.nodes)/float64(2*len(a.trees)))
	if !(fall > 0) {
		return math.Inf(1)
	}
	return float64(a.time) * (math.Exp2(1.5*a.worst/fall) - 1)
}

// roundDue lets the search run for a share of what a round would cost: the better its outlook, the larger.
func (s *onNeurons[T]) roundDue() bool {
	searched, cost := float64(s.current.time), float64(s.cost)
	if s.round == plainRound && s.current.Root.Steps < 5 {
		return true
	}
	if a := s.current; a.resumedAt > 0 && float64(a.time-a.resumedAt) > stuckWait*cost && a.worst > stuckGap*a.resumedWorst {
		return true
	}
	patience := min(1, math.Pow(cost/s.current.outlook(), 0.2))
	return searched >= max(s.wait, patience)*cost
}

// tighten runs a round, and starts the search again if that alone beats what the search had. If
// not, the old search goes on with the new ranges, and the next round must wait.
func (s *onNeurons[T]) tighten(ctx context.Context) {
	start, old, t, round, whole := time.Now(), s.current, s.tightener, s.round, true
	s.report([...]string{stageDeepPoly, stageAlpha, stageDeep}[round], len(s.open), s.gap())
	var goals []backsub.Goal
	for _, c := range s.open {
		goals = append(goals, c.Goal)
	}
	switch round {
	case plainRound:
		whole = t.Sweep(ctx, t.DeepPoly(), &tighten.Ration{Work: s.ration, Weights: t.Weights(ctx, goals)})
	case alphaRound:
		whole = t.Sweep(ctx, t.Optimized(), &tighten.Ration{Work: s.ration / alphaPasses, Weights: t.Weights(ctx, goals)})
	case branchingRound:
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < 3*s.cost { // an unfinished round gains nothing
			s.nodes = max(1, int(lastRound*float64(s.nodes)*float64(time.Until(deadline))/float64(s.cost)))
		}
		t.Sweep(ctx, t.Branching(s.nodes, t.Worth(ctx, goals)), nil)
	}
	if ctx.Err() != nil {
		return
	}
	s.next(whole, time.Since(start))
	fresh := s.plant(ctx)
	if s.wait = longWait; !(fresh.root > old.worst) || round == plainRound {
		s.current, s.wait = fresh, shortWait
	} else {
		old.Bounds = fresh.Bounds
		old.trees = slices.DeleteFunc(old.trees, func(t *search.Tree) bool { return !slices.Contains(s.open, t.Case) })
		s.dropClosed(old)
		old.resumedAt, old.resumedWorst = old.time, old.worst
	}
}

// plant starts a tree for each open case.
func (s *onNeurons[T]) plant(ctx context.Context) *attempt[T] {
	a := &attempt[T]{Neurons: &search.Neurons[T]{
		Crew: s.crew, Bounds: s.tightener.Bounds.Clone(), Limits: &s.limits, Attack: s.attack, Top: s.plan.Top(),
		Root: caseRoot, Child: caseChild,
	}}
	if s.plan.Shallow() {
		a.Trials, a.Child, a.Memory = shallowTrials, shallowChild, shallowMemory
	}
	if s.round == plainRound { // the network is large, and better lines are no use yet
		a.Root.Steps = min(a.Root.Steps, int(s.ration)/a.Bounds.View.Work()/16)
	}
	for _, c := range s.open {
		a.trees = append(a.trees, &search.Tree{Goal: c.Goal, Case: c})
	}
	a.Plant(ctx, a.trees, true)
	a.trees = slices.DeleteFunc(a.trees, func(t *search.Tree) bool {
		return slices.ContainsFunc(t.Goal, func(atom backsub.Atom) bool { return a.Bounds.Upper(atom)+atom.Offset < 0 })
	})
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
		return s.cost / 2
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
