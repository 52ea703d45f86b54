package work

import (
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestEachUsesAllTheCoresTogether(t *testing.T) {
	const cores = 5
	var arrived sync.WaitGroup
	arrived.Add(cores)
	calls := make([]int, cores)
	Of(Start(t.Context(), cores)).Each(cores, cores, func(worker, _ int) {
		arrived.Done()
		arrived.Wait()
		calls[worker]++
	})
	if !slices.Equal(calls, []int{1, 1, 1, 1, 1}) {
		t.Errorf("got the calls %v", calls)
	}
}

func TestEachVisitsEveryItemOnce(t *testing.T) {
	for _, workers := range []int{1, 3, 64} {
		for _, n := range []int{0, 1, 2, 100} {
			visits, busy := make([]int, n), make([]atomic.Bool, min(workers, n))
			Of(Start(t.Context(), 8)).Each(workers, n, func(worker, i int) {
				if busy[worker].Swap(true) {
					t.Errorf("two goroutines are worker %d", worker)
				}
				visits[i]++
				busy[worker].Store(false)
			})
			if !slices.Equal(visits, slices.Repeat([]int{1}, n)) {
				t.Errorf("%d workers: got the visits %v", workers, visits)
			}
		}
	}
}

// steady is a contestant that works in small steps, and ends the race after some of them.
func steady(share float64, steps int, step func()) *Contestant {
	return &Contestant{Share: share, Run: func(ctx context.Context) bool {
		for n := 0; n < steps && Proceed(ctx); n++ {
			step()
			Of(ctx).Add(Millisecond)
		}
		return true
	}}
}

func TestNestedTasksKeepToThePoolAndLoseNoCore(t *testing.T) {
	for _, cores := range []int{1, 2, 7} {
		ctx := Start(t.Context(), cores)
		var computing, jobs atomic.Int64
		compute := func() {
			if n := computing.Add(1); n > int64(cores) {
				t.Errorf("%d goroutines compute on %d cores", n, cores)
			}
			computing.Add(-1)
		}
		Of(ctx).Each(cores, 10, func(_, _ int) {
			Apart(ctx, func(ctx context.Context) {
				wide := &Contestant{Share: 0.9, Run: func(ctx context.Context) bool {
					Of(ctx).Each(cores, 50, func(_, _ int) {
						compute()
						jobs.Add(1)
						Of(ctx).Add(Millisecond)
						Proceed(ctx)
					})
					return true
				}}
				Race(ctx, wide, steady(0.1, math.MaxInt, compute), steady(0, math.MaxInt, compute))
			})
		})
		if free := Of(ctx).pool.free; jobs.Load() != 500 || free != cores-1 {
			t.Errorf("%d cores: %d jobs were done, and %d cores are free", cores, jobs.Load(), free)
		}
	}
}

func TestOneCoreFollowsTheSharesAndRepeatsItself(t *testing.T) {
	race := func() (turns string, trailer, late *Contestant) {
		leader := steady(0.8, 800, func() { turns += "a" })
		trailer = steady(0.2, math.MaxInt, func() { turns += "b" })
		late = steady(1, math.MaxInt, func() { turns += "c" })
		late.Delay = 2 * Second
		Race(Start(t.Context(), 1), leader, trailer, late)
		return turns, trailer, late
	}
	first, trailer, late := race()
	if got := trailer.Task.Spent(); got < 180*Millisecond || got > 220*Millisecond || late.Task.Spent() > 0 {
		t.Errorf("beside 800 ms, the trailer did %d ms and the late one %d", got/Millisecond, late.Task.Spent()/Millisecond)
	}
	if again, _, _ := race(); again != first {
		t.Errorf("the turns differ:\n%s\n%s", first, again)
	}
}

func TestATrailerDoesNotRunAwayOnIdleCores(t *testing.T) {
	trailer := steady(0.1, math.MaxInt, func() {})
	Race(Start(t.Context(), 16), steady(0.9, 900, func() {}), trailer)
	if got := trailer.Task.Spent(); got > 220*Millisecond {
		t.Errorf("beside 900 ms, the trailer did %d ms", got/Millisecond)
	}
}

func TestAContestantWithoutAShareTakesOverFromOneThatGivesUp(t *testing.T) {
	var order []string
	Race(Start(t.Context(), 4),
		&Contestant{Run: func(context.Context) bool { order = append(order, "reserve"); return true }},
		&Contestant{Share: 1, Run: func(context.Context) bool { order = append(order, "first"); return false }},
	)
	if !slices.Equal(order, []string{"first", "reserve"}) {
		t.Errorf("got %v", order)
	}
}

func TestAPanicReachesTheCaller(t *testing.T) {
	defer func() {
		if text, _ := recover().(string); !strings.Contains(text, "broken") || !strings.Contains(text, "pool_test.go") {
			t.Errorf("got %q", text)
		}
	}()
	broken := &Contestant{Share: 1, Run: func(ctx context.Context) bool {
		Of(ctx).Each(4, 8, func(_, i int) {
			if i == 2 {
				panic("broken")
			}
		})
		return false
	}}
	Race(Start(t.Context(), 4), broken, steady(0.1, math.MaxInt, func() {}))
}
