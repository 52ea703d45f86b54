package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/plan"
)

// strategy is a complete search that can be paused.
type strategy interface {
	// advance works for about that long.
	advance(ctx context.Context, d time.Duration) status
	// least is how long the next advance will take at the least.
	least() time.Duration
	// gap is the worst bound still open.
	gap() float64
	// left returns what is not refuted, and cases the cases that this may belong to.
	left() [][]*attack.Case
	cases() []*attack.Case
}

type status uint8

const (
	running status = iota
	ended          // all is refuted, but for what needs more precision
	stalled        // this kind of split cannot finish
)

// The time that the attack and each trailing strategy get, relative to the search.
const attackShare, trailerShare = 0.12, 0.12

// An attack that misses by less than this share of the bound's gap is the likelier to succeed, and
// gets half the time at first.
const nearMiss = 0.005

// attackSteps is the length of each attack in turn.
var attackSteps = [...]int{15, 40, 10, 100, 30, 10, 300}

// binarised reports whether most neurons are step functions, about which lines say next to nothing.
func (c *cascade[T]) binarised() bool {
	var steps, others int32
	for _, l := range c.plan.Layers {
		if l.Kind == plan.Curve && l.F.Stepwise() {
			steps += l.End - l.Start
		} else if l.Kind > plan.Linear {
			others += l.End - l.Start
		}
	}
	return steps > 1000 && steps > others/4
}

// schedule runs strategies in growing slices of time until one ends, and returns what that one
// leaves open. The attack gets its share in between.
func (c *cascade[T]) schedule(ctx context.Context, regions [][]*attack.Case, strategies ...strategy) [][]*attack.Case {
	spent := map[strategy]time.Duration{}
	var searched, attacked time.Duration
	strikes := 0
	for ctx.Err() == nil {
		next, slice := choose(strategies, spent, searched)
		start := time.Now()
		state := next.advance(ctx, slice)
		spent[next], searched = spent[next]+time.Since(start), searched+time.Since(start)
		if state == ended || state == stalled && len(strategies) == 1 {
			return next.left()
		} else if state == stalled {
			strategies = slices.DeleteFunc(strategies, func(s strategy) bool { return s == next })
		}

		steps, due := attackSteps[strikes%len(attackSteps)], c.attackTime(strategies[0], next, searched)-attacked
		if due > c.step*time.Duration(steps)/2 {
			start = time.Now()
			c.strike(ctx, next.cases(), steps, min(due, time.Second))
			attacked, strikes = attacked+time.Since(start), strikes+1
		}
	}
	return regions
}

// attackTime is how long the attack should have had by now, when last has just had its turn.
func (c *cascade[T]) attackTime(first, last strategy, searched time.Duration) time.Duration {
	if c.binarised() {
		return 10 * searched
	}
	// What it has not found in the first second, it seldom will.
	d := time.Duration(attackShare * float64(searched-max(searched-time.Second, 0)*2/3))
	if s, ok := first.(*onNeurons[T]); ok && s.round > plainRound && !math.IsInf(last.gap(), 1) && c.attack.Miss(last.cases()) < nearMiss*last.gap() {
		d = max(d, min(searched+last.least(), 2*time.Second))
	}
	return d
}

// choose picks who runs next, and for how long. The first strategy leads, unless another has
// brought its bound to half the first's. A trailer gets a small share, and less if it is far behind.
func choose(strategies []strategy, spent map[strategy]time.Duration, total time.Duration) (strategy, time.Duration) {
	leader, slice := strategies[0], min(max(total/4, 2*time.Millisecond), 500*time.Millisecond)
	for _, s := range strategies[1:] {
		if 2*s.gap() < leader.gap() {
			leader = s
		}
	}
	for _, s := range strategies {
		share := trailerShare
		if s.gap() > 2*leader.gap() && spent[s] > 0 {
			share /= 4
		}
		if s != leader && spent[s]+s.least() < time.Duration(share*float64(total)) {
			return s, slice / 4
		}
	}
	return leader, slice
}
