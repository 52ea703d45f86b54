package team

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestRunStartsAllWorkersTogether(t *testing.T) {
	var arrived sync.WaitGroup
	calls := make([]int, 5)
	arrived.Add(len(calls))
	Run(len(calls), func(worker int) {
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
			Each(workers, n, func(worker, i int) {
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

func TestPanicReachesTheCallerAfterAllHaveEnded(t *testing.T) {
	var ended atomic.Int32
	defer func() {
		if text, _ := recover().(string); !strings.Contains(text, "broken") || !strings.Contains(text, "team_test.go") || ended.Load() != 3 {
			t.Errorf("got %q after %d workers had ended", text, ended.Load())
		}
	}()
	Run(4, func(worker int) {
		if worker == 2 {
			panic("broken")
		}
		ended.Add(1)
	})
}
