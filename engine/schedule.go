package engine

import (
	"context"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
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

// schedule runs strategies in growing slices of time until one ends, and returns what that one
// leaves open. The first leads to begin with, and later the one with the lowest bound. The others,
// and the attack, get a small share.
func (c *cascade[T]) schedule(ctx context.Context, regions [][]*attack.Case, strategies ...strategy) [][]*attack.Case {
	start, spent := time.Now(), map[strategy]time.Duration{}
	var attacked time.Duration
	for round := 0; ctx.Err() == nil; round++ {
		total := time.Since(start)
		slice := min(max(total/4, 2*time.Millisecond), 500*time.Millisecond)
		next := strategies[0]
		for _, s := range strategies[1:] {
			if s.gap() < next.gap() && spent[next] > 0 {
				next = s
			}
		}
		for _, s := range strategies {
			if s != next && spent[s]+s.least() < time.Duration(trailerShare*float64(total)) {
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
		if due := time.Duration(attackShare*float64(time.Since(start))) - attacked; due > 0 {
			before = time.Now()
			c.strike(ctx, next.cases(), []int{30, 10, 100, 30, 10, 300}[round%6*min(1, int(total/(50*time.Millisecond)))], due)
			attacked += time.Since(before)
		}
	}
	return regions
}
