package engine

import (
	"context"
	"math"
	"slices"
	"time"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/tune"
)

// strategy is a complete search that can be paused.
type strategy interface {
	// advance works for about that long, and reports whether there is more that it can do.
	advance(ctx context.Context, d time.Duration) bool
	// gap is the worst bound still open.
	gap() float64
	// left returns what is not refuted, and cases the cases that this may belong to.
	left() [][]*attack.Case
	cases() []*attack.Case
}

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
			if s.gap() < next.gap() {
				next = s
			}
		}
		for _, s := range strategies {
			if s != next && spent[s] < time.Duration(trailerShare*float64(total-10*time.Millisecond)) {
				next, slice = s, slice/4
			}
		}
		before := time.Now()
		more := next.advance(ctx, slice)
		if spent[next] += time.Since(before); !more && ctx.Err() == nil {
			if left := next.left(); len(left) == 0 || len(strategies) == 1 || !math.IsInf(next.gap(), 1) && c.roundingStops(next) {
				return left
			}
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

func (c *cascade[T]) roundingStops(s strategy) bool {
	_, ok := s.(*onInputs[T])
	return ok
}
