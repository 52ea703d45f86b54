package solver

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// neuronSearch is branch and bound on neurons. It searches on the open cases for as long as that
// looks the quicker way, and otherwise runs a round that tightens the hidden neurons.
type neuronSearch[T cpu.Float] struct {
	run.Run
	plan    *plan.Plan[T]
	root    *root[T]
	rounds  *rounds[T]
	attack  *attack.Attack[T]
	open    []*spec.Case
	current *trees[T]
	wait    float64 // the least search before the next round, in units of its cost
	// rootGap is the worst bound of the latest roots, and gain how far the last round lowered it.
	rootGap, gain float64
	// idealSteps is the length of the next try of the ideal encoding, or 0 if there is to be none.
	idealSteps int
	// givesWay says that another search may finish where rounding blocks this one.
	givesWay bool
}

var (
	caseRoot     = crown.Schedule{Steps: 30, Rate: 0.4, Decay: 0.91}
	anchoredRoot = crown.Schedule{Steps: 10, Rate: 0.5, Decay: 0.8}
	shallowChild = crown.Schedule{Steps: 4, Rate: 0.55, Decay: 0.8}
	caseChild    = crown.Schedule{Steps: 4, Rate: 0.2, Decay: 0.9}
)

const (
	shortWait, longWait = 0.03, 3  // after a round that paid, and one that did not
	stuckWait, stuckGap = 0.2, 0.9 // a long wait ends this early if this much of the gap is still there
	stuckGain           = 0.2      // and the last round gained this much of it
	// A search's patience falls with its outlook, to one of these powers. The first cutting planes often halve the gap.
	usualEagerness, cutsEagerness = 0.2, 0.7
	// Trying candidates before a split saves two thirds of the nodes with a single hidden layer. With
	// more, the nodes that it saves cost less than the trials.
	shallowTrials = 12
	// With no rounds to plan, the worst bound is of no interest, and depth first stays in the cache.
	shallowMemory = 1 << 20
	fewSteps      = 5 // of a root whose bound says little
)

// splitNeurons starts the search of one region. It goes on tightening the root's own bounds.
func (s *solver[T]) splitNeurons(reporter *run.Reporter, r *root[T], a *attack.Attack[T]) search {
	search := &neuronSearch[T]{
		Run: s.Run, plan: s.plan, root: r, rounds: s.newRounds(r), attack: a, open: r.open, wait: shortWait, idealSteps: firstIdealSteps,
	}
	// An optimum is often reached all along a ridge, which no number of small boxes would cover.
	search.Reporter, search.givesWay = reporter, !s.Optimizing && s.smallBoxesHelp(r.tightener.Bounds)
	return search
}

func (s *neuronSearch[T]) advance(ctx context.Context, amount work.Amount) status {
	switch {
	case s.current == nil:
		s.begin(ctx)
	case s.roundDue():
		s.tighten(ctx)
	case s.idealDue():
		s.boundIdeally(ctx)
	default:
		s.Report(s.current.stage(), len(s.open), s.gap())
		stretch := max(s.current.spent/2, s.rounds.cost.Scaled(shortWait))
		s.current.branch(ctx, min(amount, stretch))
		s.open = s.current.dropClosed()
	}
	if s.completesRoot() && ctx.Err() == nil {
		s.root.swept, s.root.took = true, s.rounds.spent
		return ended
	}
	return s.status()
}

// completesRoot reports whether the rounds have reached all the neurons that the root bounds left out. Far more of them
// are then stable, so the race starts again on what is left of the network.
func (s *neuronSearch[T]) completesRoot() bool { return !s.root.swept && s.rounds.kind > plainRound }

// begin starts the first trees. Where they would add little to the bounds so far, it runs a round instead.
func (s *neuronSearch[T]) begin(ctx context.Context) {
	if s.roundComesFirst() {
		s.Enter(s.rounds.kind.stage(), len(s.open))
		s.rounds.run(ctx, spec.Goals(s.open))
		return
	}
	s.Enter(run.StageAlpha, len(s.open))
	s.current = s.newTrees(ctx)
}

func (s *neuronSearch[T]) roundComesFirst() bool {
	switch r := s.rounds; {
	case !slices.ContainsFunc(s.open, func(c *spec.Case) bool { return !r.Bounds.Refutes(c.Goal) }):
		return false
	case s.plan.Layers[s.plan.Top()].Gated: // lines say little about a count of thresholds, and ranges say much
		return r.kind < branchingRound
	default:
		return s.rootSteps() < fewSteps && r.kind <= briefRound
	}
}

func (s *neuronSearch[T]) status() status {
	if s.current == nil {
		return running
	}
	splittable := slices.ContainsFunc(s.current.trees, func(t *bab.Tree) bool { return t.Open() > 0 })
	curved := s.plan.Curved()
	switch {
	case len(s.open) == 0:
		return ended
	case s.stuckAtRounding():
		return ended
	case splittable && !s.current.Blocked():
		return running
	case s.givesWay:
		return stalled
	case cpu.Single[T]() && s.gap() < thinGap*min(s.current.root, 1): // float64 is the likelier to close so little
		return ended
	case curved && (!splittable || math.IsInf(s.gap(), 1)):
		return stalled
	case splittable && !cpu.Single[T]():
		return running
	}
	return ended
}

// stuckAtRounding reports whether an optimisation in float32 has stayed for long at a gap that is hardly more than the
// rounding of its bounds. Ever more steps and splits would lower that only slowly, and float64 closes it at once.
func (s *neuronSearch[T]) stuckAtRounding() bool {
	const nearly, patience = 4, 1.5
	a := s.current
	far := func(t *bab.Tree) bool { return !(t.Upper() < nearly*t.Rounding) }
	if !s.Optimizing || !cpu.Single[T]() || slices.ContainsFunc(a.trees, far) {
		a.farUntil = a.spent
	}
	return a.spent > max(a.farUntil.Scaled(patience), s.Briefly/10)
}

// roundDue lets the search run for a share of what a round would cost: the better its outlook, the larger.
func (s *neuronSearch[T]) roundDue() bool {
	a, cost := s.current, float64(s.rounds.cost)
	if s.plan.Shallow() { // the only hidden layer's ranges are exact, so all that a round adds is cutting planes
		return s.rounds.anchors && !s.rounds.Anchored
	}
	resumedLong := a.resumedAt > 0 && float64(a.spent-a.resumedAt) > stuckWait*cost
	if resumedLong && a.worst > stuckGap*a.resumedWorst && !(s.gain < stuckGain*a.worst) {
		return true
	}
	eagerness := usualEagerness
	if s.rounds.kind == briefRound && s.rounds.anchors {
		eagerness = cutsEagerness
	}
	patience := min(1, math.Pow(cost/a.outlook(), eagerness))
	return float64(a.spent) >= max(s.wait, patience)*cost
}

// tighten runs a round, and starts the search again if that alone beats what the search had. If
// not, the old search goes on with the new ranges, and the next round must wait.
func (s *neuronSearch[T]) tighten(ctx context.Context) {
	old, kind := s.current, s.rounds.kind
	s.Report(kind.stage(), len(s.open), s.gap())
	s.rounds.run(ctx, spec.Goals(s.open))
	if ctx.Err() != nil || s.completesRoot() {
		return
	}
	fresh := s.newTrees(ctx)
	restart := kind == plainRound || fresh.beats(old)
	if restart {
		s.current = fresh
		s.wait = shortWait
		return
	}
	s.open = old.resume(fresh.Bounds, s.open)
	s.wait = longWait
}

// rootSteps is the most gradient steps that the roots are worth. Beyond that, the next round is the better use of the work.
func (s *neuronSearch[T]) rootSteps() int {
	r, batches := s.rounds, (len(s.open)+crown.Lanes-1)/crown.Lanes
	pass, affordable := float64(r.Bounds.View.Work()), inf
	switch {
	case r.kind == plainRound: // until every neuron has a bound, better lines are of little use
		affordable = r.budget / (16 * pass)
	case !s.plan.Shallow():
		affordable = float64(r.cost) / (2 * pass * float64(max(batches, r.spread)))
	}
	return int(min(affordable, float64(caseRoot.Steps)))
}

// newTrees starts a tree for each open case, and drops the cases that need no split.
func (s *neuronSearch[T]) newTrees(ctx context.Context) *trees[T] {
	t := s.rounds.Tightener
	bounder := &crown.NodeBounder[T]{Space: t.Space, Bounds: t.Bounds.Clone(), Top: s.plan.Top(), Attacker: s.attack}
	n := newNeurons(bounder, t.Limits)
	if device.Of(ctx).Required() {
		moveToDevice(ctx, n)
	}
	n.Root.Steps = min(n.Root.Steps, max(s.rootSteps(), fewSteps))
	a := newTrees(ctx, n, bounder, s.open)
	s.open = a.dropClosed()
	s.root.latest.Store(&startingPoint[T]{bounder.Bounds, s.open})
	a.root = a.worst
	s.rootGap, s.gain = a.root, s.rootGap-a.root
	return a
}

func newNeurons[T cpu.Float](bounder *crown.NodeBounder[T], limits *bab.Limits) *bab.Neurons {
	n := &bab.Neurons{Bounder: bounder, Limits: limits, Root: caseRoot, Child: caseChild}
	if bounder.Bounds.Anchored() {
		n.Root = anchoredRoot
	}
	if bounder.Space.Plan.Shallow() {
		n.Trials = shallowTrials
		n.Child = shallowChild
		n.Memory = shallowMemory
	}
	return n
}

func (s *neuronSearch[T]) gap() float64 {
	if s.current == nil {
		return inf
	}
	// The ranges of the outputs may say more than lines do, as after a step.
	known := 0.0
	for _, c := range s.open {
		least := inf
		for _, a := range c.Goal {
			least = min(least, s.current.Bounds.Upper(a)+a.Constant())
		}
		known = max(known, least)
	}
	return min(s.current.worst, known)
}

func (s *neuronSearch[T]) standing() standing {
	return standing{cases: s.open, gap: s.gap(), covers: true, tight: s.rounds.kind > plainRound, volume: 1}
}

func (s *neuronSearch[T]) left() []spec.Region { return spec.Of(s.open) }
