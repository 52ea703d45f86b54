package portfolio

import (
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// onFrozen is onNeurons for a wide network. It takes the worst open case, and searches a network that
// is cut down for it. The whole network's search goes on beside that, since it alone is complete and
// finds counterexamples, and takes over the cases that no cut can close.
type onFrozen[T cpu.Float] struct {
	*onNeurons[T]

	mu    sync.Mutex
	lines map[*spec.Case]*reduce.Relaxation[T] // from the latest roots; nil where a cut is no use
	roots int                                  // how often they have been planted

	target *target[T] // may be nil
	live   int        // ReLUs in the next cut
	// due is the work that the whole network's search is owed, and spent that on cuts since the latest roots.
	due, spent work.Amount
}

const (
	besideShare = 0.08 // the whole network's search, relative to the cuts
	// After a cut that took fewer nodes than fewNodes, making it cost more than it saved.
	fewNodes, easyShare = 2 * crown.Lanes, 4
	// Until the first round of tightening, each case gets at most 1/manyCases of what that costs.
	manyCases = 4
	// A cut is made again once a round has lowered its first bound to this share.
	betterLines = 0.9
)

func newOnFrozen[T cpu.Float](whole *onNeurons[T]) *onFrozen[T] {
	s := &onFrozen[T]{onNeurons: whole, live: firstLive}
	whole.watch = s.watch
	return s
}

// watch keeps the lines of a new search's roots.
func (s *onFrozen[T]) watch(n *bab.Neurons[T]) {
	s.lines = map[*spec.Case]*reduce.Relaxation[T]{}
	s.roots++
	s.spent = 0
	s.due = 1 // a first batch may close all
	n.OnRoots = func(b *crown.Batch[T], trees []*bab.Tree) {
		goals := make([]spec.Goal, len(trees))
		for i, t := range trees {
			goals[i] = t.Goal
		}
		lines := reduce.Read(b, n.Bounds, goals)
		s.mu.Lock()
		defer s.mu.Unlock()
		for i, t := range trees {
			s.lines[t.Case] = lines[i]
		}
	}
}

func (s *onFrozen[T]) advance(ctx context.Context, amount work.Amount) status {
	switch {
	case s.current == nil || s.rounds.kind == plainRound:
		return s.onNeurons.advance(ctx, amount)
	case s.worstToCut() == nil:
		return s.onNeurons.advance(ctx, amount)
	case s.due > 0:
		s.searchWhole(ctx)
	case s.stale():
		s.charged(func() { s.aim(ctx) })
	case s.tighteningDue():
		s.tighten(ctx)
	default:
		s.report(stageFrozen, len(s.open), s.gap())
		s.charged(func() { s.target.advance(ctx, amount) })
	}
	s.settle()
	return s.status()
}

func (s *onFrozen[T]) searchWhole(ctx context.Context) {
	s.report(stageNeurons, len(s.open), s.gap())
	before := s.current.spent
	s.current.grow(ctx, s.due)
	s.due -= max(s.current.spent-before, 1)
	s.open = s.current.dropClosed()
}

// charged runs a step of the search on cuts, and counts its work.
func (s *onFrozen[T]) charged(step func()) {
	meter := s.rounds.Crew.Meter
	start := meter.Now()
	step()
	took := meter.Since(start)
	s.spent += took
	s.due += took.Scaled(besideShare)
}

// stale reports whether there is no target, or one that has better lines now.
func (s *onFrozen[T]) stale() bool {
	t := s.target
	if t == nil || !slices.Contains(s.open, t.of) {
		return true
	}
	latest := s.lines[t.of]
	return latest == nil || latest.Upper() < betterLines*t.lines.Upper()
}

// tighteningDue gives the cuts as much work as the next round would take. The first round gains
// most, and gains for every case.
func (s *onFrozen[T]) tighteningDue() bool {
	patience := 1.0
	if s.roots == 1 {
		patience = min(1, manyCases/float64(len(s.open)))
	}
	return s.target.spent() >= s.rounds.cost.Scaled(patience/manyCases) && s.spent >= s.rounds.cost.Scaled(patience)
}

// worstToCut returns the tree with the largest bound of those that a cut may close, or nil.
func (s *onFrozen[T]) worstToCut() (worst *bab.Tree) {
	for _, t := range s.current.trees {
		if s.lines[t.Case] != nil && (worst == nil || t.Upper() > worst.Upper()) {
			worst = t
		}
	}
	return worst
}

func (s *onFrozen[T]) aim(ctx context.Context) {
	s.enter(stageFrozen, len(s.open))
	worst := s.worstToCut().Case
	s.target = &target[T]{
		of: worst, lines: s.lines[worst],
		crew: s.rounds.Crew, limits: s.limits, most: mostLive(s.current.Bounds.View),
	}
	s.target.cut(ctx, s.live)
}

// settle closes the target's case once its cut is refuted, and gives it up once none can be.
func (s *onFrozen[T]) settle() {
	t := s.target
	switch {
	case t == nil:
		return
	case t.hopeless():
		s.lines[t.of] = nil
	case t.refuted():
		s.current.trees = slices.DeleteFunc(s.current.trees, func(tree *bab.Tree) bool { return tree.Case == t.of })
		s.open = s.current.dropClosed()
		s.learnFrom(t)
	default:
		return
	}
	s.target = nil
}

// learnFrom takes a refuted target as a guide to the next, which is likely to be a little easier.
func (s *onFrozen[T]) learnFrom(t *target[T]) {
	s.live = t.live
	if !t.examined {
		s.live = max(t.live/2, firstLive)
	}
	if t.search.nodes < fewNodes {
		s.due += easyShare * t.making
	}
}

func (s *onFrozen[T]) least() work.Amount {
	if s.target != nil {
		return 0
	}
	return s.onNeurons.least()
}
