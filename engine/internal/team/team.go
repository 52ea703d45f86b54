// Package team spreads work over cores.
package team

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// Run calls work on the given number of goroutines, numbered from 0, and waits for all of them.
// A panic in one is raised again in the caller.
func Run(workers int, work func(worker int)) {
	var group sync.WaitGroup
	var fault atomic.Value
	guarded := func(worker int) {
		defer func() {
			if r := recover(); r != nil {
				fault.Store(fmt.Sprintf("%v\n%s", r, debug.Stack()))
			}
		}()
		work(worker)
	}
	for worker := 1; worker < workers; worker++ {
		group.Go(func() { guarded(worker) })
	}
	guarded(0)
	group.Wait()
	if r := fault.Load(); r != nil {
		panic(r)
	}
}

// Each calls work for every i below n, on at most the given number of goroutines.
func Each(workers, n int, work func(worker, i int)) {
	var next atomic.Int64
	Run(min(workers, n), func(worker int) {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			work(worker, i)
		}
	})
}
