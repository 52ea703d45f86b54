package cli

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// Large allocations are estimated before they are made. The guard is for what those estimates miss:
// it watches the process, and ends the command with a refusal just before the memory runs out.

// exhausted is the error of a command that the guard has ended.
type exhausted struct{ limit int64 }

func (e exhausted) Error() string {
	return fmt.Sprintf("this needs more than the %d MiB of memory that are allowed: raise --memory, or the limit that the system sets", e.limit>>20)
}

// Is makes a result file say "unknown".
func (exhausted) Is(target error) bool { return target == errors.ErrUnsupported }

// givenMemory is the value of --memory, or 0.
var givenMemory atomic.Int64

// usage is the memory that the process takes.
type usage struct {
	resident int64 // which --memory, the cgroup and the machine limit
	mapped   int64 // which ulimit -d limits, whether it is touched or not
}

const (
	// fastestGrowth is in bytes a second. The guard sleeps for as long as the limit is out of reach at that pace.
	fastestGrowth = 8 << 30
	shortestSleep = 2 * time.Millisecond
	longestSleep  = 50 * time.Millisecond // --memory may not have been read yet
)

// guardMemory returns a context that ends with the cause exhausted when a limit is all but reached.
func guardMemory(ctx context.Context) context.Context {
	ctx, refuse := context.WithCancelCause(ctx)
	start := time.AfterFunc(5*shortestSleep, func() { // the shortest runs never pay for it
		g := guard{system: usage{machineMemory(), dataLimit()}, measure: currentUsage, collect: debug.FreeOSMemory}
		for ctx.Err() == nil {
			room, err := g.check(givenMemory.Load())
			if err != nil {
				refuse(err)
			}
			time.Sleep(min(max(time.Duration(room/(fastestGrowth/1000))*time.Millisecond, shortestSleep), longestSleep))
		}
	})
	context.AfterFunc(ctx, func() { start.Stop() })
	return ctx
}

type guard struct {
	system  usage // the limits
	measure func() usage
	collect func()
}

// check returns how many more bytes the process may take, or an error if that is next to none.
func (g guard) check(given int64) (room int64, err error) {
	limit := g.system
	if given > 0 {
		limit.resident = min(limit.resident, max(given, leastMemory))
	}
	// What is mapped never shrinks, and a request past that limit is fatal, so it gets the wider margin.
	most := usage{limit.resident - limit.resident/20, limit.mapped - limit.mapped/16}
	now := g.measure()
	if now.resident > most.resident && now.mapped <= most.mapped {
		g.collect()
		now = g.measure()
	}
	switch {
	case now.mapped > most.mapped:
		return 0, exhausted{limit.mapped}
	case now.resident > most.resident:
		return 0, exhausted{limit.resident}
	}
	return min(most.resident-now.resident, most.mapped-now.mapped), nil
}

// exhaustion is the error with which the guard has ended ctx, or nil.
func exhaustion(ctx context.Context) error {
	if e, ok := errors.AsType[exhausted](context.Cause(ctx)); ok {
		return e
	}
	return nil
}
