package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// onNeurons is the strategy of splitting neurons. It searches on the open cases for as long as that
// looks the quicker way, and otherwise runs a round that tightens the hidden neurons.
type onNeurons[T cpu.Float] struct {
	*reporter
	rounds  *rounds[T]
	attack  *attack.Attack[T]
	open    []*spec.Case
	current *attempt[T]
	wait    float64 // the least search before the next round, in units of its cost
	// idealSteps is the length of the next try of the ideal encoding, or 0 if there is to be none.
	idealSteps int
	// watch, if set, is given each search before its roots are planted.
	watch func(*bab.Neurons[T])
}

var (
	caseRoot     = crown.Schedule{Steps: 30, Rate: 0.4, Decay: 0.91}
	anchoredRoot = crown.Schedule{Steps: 10, Rate: 0.5, Decay: 0.8}
	wideRoot     = crown.Schedule{Steps: 5, Rate: 0.5, Decay: 0.7} // thirty steps took 44% more work to a proof
	shallowChild = crown.Schedule{Steps: 4, Rate: 0.55, Decay: 0.8}
	caseChild    = crown.Schedule{Steps: 4, Rate: 0.2, Decay: 0.9}
)

const (
	shortWait, longWait = 0.03, 3  // after a round that paid, and one that did not
	stuckWait, stuckGap = 0.2, 0.9 // a long wait ends this early if this much of the gap is still there
	// Trying candidates before a split saves two thirds of the nodes with a single hidden layer. With
	// more, the nodes that it saves cost less than the trials.
	shallowTrials = 12
	// With no rounds to plan, the worst bound is of no interest, and depth first stays in the cache.
	shallowMemory = 1 << 20
	fewSteps      = 5 // of a root whose bound says little
)

func newOnNeurons[T cpu.Float](b *bounded[T], a *attack.Attack[T], r *reporter, horizon work.Amount) *onNeurons[T] {
	return &onNeurons[T]{reporter: r, rounds: newRounds(b, horizon), attack: a, open: b.open, wait: shortWait, idealSteps: firstIdealSteps}
}

func (s *onNeurons[T]) plan() *plan.Plan[T] { return s.rounds.Crew.Plan }

func (s *onNeurons[T]) advance(ctx context.Context, amount work.Amount) status {
	switch {
	case s.current == nil:
		s.begin(ctx)
	case s.roundDue():
		s.tighten(ctx)
	case s.idealDue():
		s.boundIdeally(ctx)
	default:
		s.report(stageNeurons, len(s.open), s.gap())
		stretch := max(s.current.spent/2, s.rounds.cost.Scaled(shortWait))
		s.current.grow(ctx, min(amount, stretch))
		s.open = s.current.dropClosed()
	}
	return s.status()
}

// begin plants the first trees. Where they would add nothing to the first bounds, a round comes before them.
func (s *onNeurons[T]) begin(ctx context.Context) {
	stage := stageAlpha
	if s.rootSteps() < fewSteps {
		stage = stageDeepPoly
		s.enter(stage, len(s.open))
		s.rounds.run(ctx, spec.Goals(s.open))
	}
	if ctx.Err() == nil {
		s.enter(stage, len(s.open))
		s.current = s.newAttempt(ctx)
	}
}

func (s *onNeurons[T]) status() status {
	if s.current == nil { // the context has ended
		return running
	}
	splittable := slices.ContainsFunc(s.current.trees, func(t *bab.Tree) bool { return t.Open() > 0 })
	curved := s.plan().Curved()
	switch {
	case len(s.open) == 0:
		return ended
	case splittable && !s.current.Blocked():
		return running
	case curved && (!splittable || math.IsInf(s.gap(), 1)):
		return stalled
	case splittable && !cpu.Single[T]():
		return running
	}
	return ended
}

// roundDue lets the search run for a share of what a round would cost: the better its outlook, the larger.
func (s *onNeurons[T]) roundDue() bool {
	a, cost := s.current, float64(s.rounds.cost)
	if s.rounds.kind == plainRound && a.Root.Steps < fewSteps {
		return true
	}
	if s.plan().Shallow() { // the only hidden layer's ranges are exact, so all that a round adds is cuts
		return s.rounds.anchors && !s.rounds.Anchored
	}
	resumedLong := a.resumedAt > 0 && float64(a.spent-a.resumedAt) > stuckWait*cost
	if resumedLong && a.worst > stuckGap*a.resumedWorst {
		return true
	}
	patience := min(1, math.Pow(cost/a.outlook(), 0.2))
	return float64(a.spent) >= max(s.wait, patience)*cost
}

// tighten runs a round, and starts the search again if that alone beats what the search had. If
// not, the old search goes on with the new ranges, and the next round must wait.
func (s *onNeurons[T]) tighten(ctx context.Context) {
	old, kind := s.current, s.rounds.kind
	s.report(kind.stage(), len(s.open), s.gap())
	s.rounds.run(ctx, spec.Goals(s.open))
	if ctx.Err() != nil {
		return
	}
	fresh := s.newAttempt(ctx)
	restart := kind == plainRound || fresh.beats(old)
	if restart {
		s.current = fresh
		s.wait = shortWait
		return
	}
	s.open = old.resume(fresh.Bounds, s.open)
	s.wait = longWait
}

// rootSteps is the most steps that a root is worth. Until every neuron has a bound, better lines are of little use.
func (s *onNeurons[T]) rootSteps() int {
	if s.rounds.kind > plainRound {
		return caseRoot.Steps
	}
	affordable := s.rounds.ration / float64(16*s.rounds.Bounds.View.Work())
	return int(min(float64(caseRoot.Steps), affordable))
}

// newAttempt starts a tree for each open case, and drops the cases that need no split.
func (s *onNeurons[T]) newAttempt(ctx context.Context) *attempt[T] {
	t := s.rounds.Tightener
	n := &bab.Neurons[T]{
		Crew: t.Crew, Bounds: t.Bounds.Clone(), Limits: t.Limits, Attack: s.attack,
		Top: s.plan().Top(), Root: caseRoot, Child: caseChild,
	}
	if t.Bounds.Anchored() {
		n.Root = anchoredRoot
	} else if wide(t.Bounds.View) {
		n.Root = wideRoot
	}
	n.Root.Steps = min(n.Root.Steps, s.rootSteps())
	if s.plan().Shallow() {
		n.Trials = shallowTrials
		n.Child = shallowChild
		n.Memory = shallowMemory
	}
	if s.watch != nil {
		s.watch(n)
	}
	a := newAttempt(ctx, n, s.open)
	s.open = a.dropClosed()
	a.root = a.worst
	return a
}

func (s *onNeurons[T]) least() work.Amount {
	switch {
	case s.current == nil:
		return s.rounds.cost / 2
	case s.roundDue():
		return s.rounds.cost
	}
	return 0
}

func (s *onNeurons[T]) gap() float64 {
	if s.current == nil {
		return inf
	}
	// The ranges of the outputs may say more than lines do, as after a step.
	known := 0.0
	for _, c := range s.open {
		least := inf
		for _, a := range c.Goal {
			least = min(least, s.current.Bounds.Upper(a)+a.Offset)
		}
		known = max(known, least)
	}
	return min(s.current.worst, known)
}

func (s *onNeurons[T]) tight() bool         { return s.rounds.kind > plainRound }
func (s *onNeurons[T]) cases() []*spec.Case { return s.open }
func (s *onNeurons[T]) left() []spec.Region { return spec.Of(s.open) }
