package solver

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// reducedSearch is neuronSearch for a network on which most of a pass goes to stable neurons. It searches reduced
// networks, each made for one of the worst open cases. The search on the whole network goes on beside them, since it
// alone is complete and finds counterexamples, and it takes over the cases that no reduced network can close.
type reducedSearch[T cpu.Float] struct {
	*neuronSearch[T]

	mu          sync.Mutex
	relaxations map[*spec.Case]*reduce.Relaxation[T] // from the latest roots; nil where a reduction is no use
	restarts    int                                  // how often the roots have been bounded

	targets []*target[T] // the oldest first
	kept    int          // ReLUs in the next reduced network
	// owed is the work that the whole network's search is owed, and spent that on reduced networks since the latest roots.
	owed, spent work.Amount
}

const (
	wholeShare = 0.08 // the whole network's search, relative to the others
	// A reduced network that took fewer nodes than fewNodes cost more to make than it saved. The whole network's
	// search is then owed easyShare times that cost.
	fewNodes, easyShare = 2 * crown.Lanes, 4
	// Until the first round of tightening, each case gets at most 1/manyCases of what that round costs.
	manyCases = 4
	// A reduced network is rebuilt once tightening has lowered its root bound to this fraction.
	rebuildAt = 0.9
	// coresPerTarget is how many cores the search on one reduced network can keep busy.
	coresPerTarget = 4
)

func newReducedSearch[T cpu.Float](whole *neuronSearch[T]) *reducedSearch[T] {
	s := &reducedSearch[T]{neuronSearch: whole, kept: whole.FirstKept}
	whole.watch = s.watch
	return s
}

// watch keeps the relaxations that the roots of a new search end with.
func (s *reducedSearch[T]) watch(bounder *crown.NodeBounder[T]) {
	s.relaxations = map[*spec.Case]*reduce.Relaxation[T]{}
	s.restarts++
	s.spent = 0
	s.owed = 1 // a first batch may close all
	bounder.OnRoot = func(c *spec.Case, r crown.Relaxation[T]) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.relaxations[c] = reduce.NewRelaxation(bounder.Bounds, r)
	}
}

func (s *reducedSearch[T]) advance(ctx context.Context, amount work.Amount) status {
	if s.current == nil || s.rounds.kind == plainRound || len(s.reducible()) == 0 {
		return s.neuronSearch.advance(ctx, amount)
	}
	s.targets = slices.DeleteFunc(s.targets, s.stale)
	switch fresh := s.newTargets(ctx); {
	case s.owed > 0:
		s.searchWhole(ctx)
	case len(fresh) > 0:
		s.Enter(run.StageReduced, len(s.open))
		s.each(ctx, fresh, func(ctx context.Context, t *target[T]) { t.build(ctx, s.kept) })
		s.targets = append(s.targets, fresh...)
	case s.tighteningDue():
		s.tighten(ctx)
	default:
		s.Report(run.StageReduced, len(s.open), s.gap())
		s.each(ctx, s.targets, func(ctx context.Context, t *target[T]) { t.advance(ctx, amount/work.Amount(len(s.targets))) })
	}
	s.targets = slices.DeleteFunc(s.targets, s.settle)
	return s.status()
}

func (s *reducedSearch[T]) searchWhole(ctx context.Context) {
	s.Report(run.StageNeurons, len(s.open), s.gap())
	before := s.current.spent
	s.current.branch(ctx, s.owed)
	s.owed -= max(s.current.spent-before, 1)
	s.open = s.current.dropClosed()
}

// each takes a step for some targets side by side, and counts its work.
func (s *reducedSearch[T]) each(ctx context.Context, targets []*target[T], step func(context.Context, *target[T])) {
	task := work.Of(ctx)
	start := task.Spent()
	task.Each(len(targets), len(targets), func(_, i int) {
		work.Apart(ctx, func(ctx context.Context) { step(ctx, targets[i]) })
	})
	took := task.Since(start)
	s.spent += took
	s.owed += took.Scaled(wholeShare)
}

// stale reports whether a target's case is closed, or has a better relaxation now.
func (s *reducedSearch[T]) stale(t *target[T]) bool {
	latest := s.relaxations[t.of]
	return !slices.Contains(s.open, t.of) || latest == nil || latest.Upper() < rebuildAt*t.relaxation.Upper()
}

// tighteningDue gives the reduced networks as much work as the next round would take. The first round gains
// most, and gains for every case.
func (s *reducedSearch[T]) tighteningDue() bool {
	patience := 1.0
	if s.restarts == 1 {
		patience = min(1, manyCases/float64(len(s.open)))
	}
	return s.targets[0].trees.spent >= s.rounds.cost.Scaled(patience/manyCases) && s.spent >= s.rounds.cost.Scaled(patience)
}

// reducible lists the trees whose cases a reduced network may close, the worst first.
func (s *reducedSearch[T]) reducible() []*bab.Tree {
	trees := slices.DeleteFunc(slices.Clone(s.current.trees), func(t *bab.Tree) bool { return s.relaxations[t.Case] == nil })
	slices.SortStableFunc(trees, func(a, b *bab.Tree) int { return cmp.Compare(b.Upper(), a.Upper()) })
	return trees
}

// newTargets returns unbuilt targets for the worst cases that have none, as far as there are cores for them.
func (s *reducedSearch[T]) newTargets(ctx context.Context) (fresh []*target[T]) {
	room := (work.Of(ctx).Cores()+coresPerTarget-1)/coresPerTarget - len(s.targets)
	for _, tree := range s.reducible() {
		if len(fresh) < room && !slices.ContainsFunc(s.targets, func(t *target[T]) bool { return t.of == tree.Case }) {
			fresh = append(fresh, &target[T]{
				of: tree.Case, relaxation: s.relaxations[tree.Case],
				space: s.rounds.Space, limits: s.rounds.Limits, most: max(mostKept(s.current.Bounds.View), s.FirstKept),
			})
		}
	}
	return fresh
}

// settle closes a target's case if its reduced network is refuted, and gives it up if none can be. It reports
// whether the target is done with.
func (s *reducedSearch[T]) settle(t *target[T]) bool {
	switch {
	case t.hopeless():
		s.relaxations[t.of] = nil
	case t.refuted():
		s.current.trees = slices.DeleteFunc(s.current.trees, func(tree *bab.Tree) bool { return tree.Case == t.of })
		s.open = s.current.dropClosed()
		s.learnFrom(t)
	default:
		return false
	}
	return true
}

// learnFrom takes a refuted target as a guide to the next, which is likely to be a little easier.
func (s *reducedSearch[T]) learnFrom(t *target[T]) {
	s.kept = t.kept
	if !t.attacked {
		s.kept = max(t.kept/2, s.FirstKept)
	}
	if t.trees.Nodes() < fewNodes {
		s.owed += easyShare * t.building
	}
}
