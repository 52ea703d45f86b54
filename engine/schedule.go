package engine

import (
	"context"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/tune"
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

var (
	attackShare  = tune.F("ashare", 0.12)
	trailerShare = tune.F("tshare", 0.12)
)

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
// leaves open. The first leads to begin with, and later the one with the lowest bound. The others,
// and the attack, get a small share.
func (c *cascade[T]) schedule(ctx context.Context, regions [][]*attack.Case, strategies ...strategy) [][]*attack.Case {
	start, spent := time.Now(), map[strategy]time.Duration{}
	attacked, strikes, share := time.Duration(0), 0, attackShare
	if c.binarised() {
		share = 10
	}
	for round := 0; ctx.Err() == nil; round++ {
		total := time.Since(start) - attacked
		slice := min(max(total/4, 2*time.Millisecond), 500*time.Millisecond)
		next := strategies[0]
		for _, s := range strategies[1:] {
			if 2*s.gap() < next.gap() && spent[next] > 0 {
				next = s
			}
		}
		for _, s := range strategies {
			share := trailerShare
			if s.gap() > 2*next.gap() && spent[s] > 0 {
				share /= 4
			}
			if s != next && round > 0 && spent[s]+s.least() < time.Duration(share*float64(total)) {
				next, slice = s, slice/4
			}
		}
		before := time.Now()
		state := next.advance(ctx, slice)
		spent[next] += time.Since(before)
		if state == ended || state == stalled && len(strategies) == 1 {
			return next.left()
		} else if state == stalled {
			strategies = slices.DeleteFunc(strategies, func(s strategy) bool { return s == next })
		}
		steps := attackSteps[strikes%len(attackSteps)]
		due := time.Duration(share*float64(time.Since(start)-attacked)) - attacked
		if due > c.step*time.Duration(steps)/2 {
			before = time.Now()
			c.strike(ctx, next.cases(), steps, due)
			attacked, strikes = attacked+time.Since(before), strikes+1
		}
	}
	return regions
}
