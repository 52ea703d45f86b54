package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// strategy is a complete search that can be paused. Its amounts are of work for each worker.
type strategy interface {
	// advance does about that much work.
	advance(ctx context.Context, amount work.Amount) status
	// least is what the next advance will take at the least.
	least() work.Amount
	// gap is the worst bound still open, and tight whether it rests on good ranges for all neurons.
	gap() float64
	tight() bool
	// left returns what is not refuted, and cases the cases that this may belong to.
	left() []spec.Region
	cases() []*spec.Case
}

type status uint8

const (
	running status = iota
	ended          // all is refuted, but for what needs more precision
	stalled        // this kind of split cannot finish
)

var inf = math.Inf(1)

const (
	trailerShare          = 0.12 // of the work, for each strategy that does not lead
	leastSlice, mostSlice = 2 * work.Millisecond, 500 * work.Millisecond
)

// scheduler runs strategies in growing slices of work. The attack gets its share in between.
type scheduler[T cpu.Float] struct {
	attacker   *attacker[T]
	strategies []strategy
	spent      map[strategy]work.Amount
	searched   work.Amount
	attacks    turns
	left       []spec.Region
	// futile, if set, reports whether no search can refute all of some cases.
	futile func([]*spec.Case) bool
}

func newScheduler[T cpu.Float](regions []spec.Region, a *attacker[T], strategies ...strategy) *scheduler[T] {
	return &scheduler[T]{attacker: a, strategies: strategies, spent: map[strategy]work.Amount{}, left: regions}
}

// run goes on until the next step would exceed that much search in all. It reports whether a strategy
// has ended, and then s.left is what that one leaves open.
func (s *scheduler[T]) run(ctx context.Context, until work.Amount) bool {
	meter := s.attacker.meter
	for ctx.Err() == nil && s.searched < until {
		next, slice := choose(s.strategies, s.spent, s.searched)
		if s.searched+next.least() > until {
			break
		}
		start := meter.Now()
		state := next.advance(ctx, slice)
		took := max(meter.Since(start), 1)
		s.spent[next] += took
		s.searched += took

		if state == ended || state == stalled && len(s.strategies) == 1 {
			s.left = next.left()
			return true
		}
		if state == stalled {
			s.strategies = slices.DeleteFunc(s.strategies, func(other strategy) bool { return other == next })
		}
		s.attacker.catchUp(ctx, &s.attacks, s.strategies[0], next, s.searched)
		if s.futile != nil && s.futile(next.cases()) {
			s.left = next.left()
			return true
		}
	}
	return false
}

// choose picks who runs next, and for how much. The first strategy leads, unless another has
// brought its bound to half the first's. A trailer gets a small share, and less if it is far behind.
func choose(strategies []strategy, spent map[strategy]work.Amount, total work.Amount) (strategy, work.Amount) {
	slice := min(max(total/4, leastSlice), mostSlice)
	leader := strategies[0]
	for _, s := range strategies[1:] {
		if 2*s.gap() < leader.gap() {
			leader = s
		}
	}
	for _, s := range strategies {
		share := trailerShare
		farBehind := s.gap() > 2*leader.gap() && spent[s] > 0
		if farBehind {
			share /= 4
		}
		if s != leader && spent[s]+s.least() < total.Scaled(share) {
			return s, slice / 4
		}
	}
	return leader, slice
}
