package cli

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"deepmip/vnncomp/internal/common/memory"
)

// A time limit is for the whole process, as a harness measures it. So the work is abandoned, not
// awaited, and early enough to write the result and exit.

// exitTimePerGiB is about twice what Linux takes to free memory at exit: 110 to 170 ms on busy cores.
const exitTimePerGiB = 300 * time.Millisecond

// margin is the part of a time limit kept for what came before main, for the wait for a busy core
// and for writing the result.
func margin(limit time.Duration) time.Duration {
	return min(limit*3/10, 150*time.Millisecond+limit/200, time.Second)
}

// withLimit returns a context that ends in time for the process to be gone at the limit.
func withLimit(ctx context.Context, limit timeLimit) (context.Context, context.CancelFunc) {
	if limit == 0 {
		return context.WithCancel(ctx)
	}
	deadline := started.Add(time.Duration(limit) - margin(time.Duration(limit)))
	ctx, cancel := context.WithDeadline(ctx, deadline)
	ctx, expire := context.WithCancelCause(ctx)
	go func() {
		// The heap may grow meanwhile, so look again half way to each estimate.
		for {
			left := time.Until(deadline) - time.Duration(memory.Held()>>20)*exitTimePerGiB/1024
			if left <= 0 {
				expire(context.DeadlineExceeded)
				return
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(max(left/2, 5*time.Millisecond)):
			}
		}
	}()
	return ctx, cancel
}

// withoutSignals returns a context that ends with ctx only if that runs out of time or of memory. It is for
// awaiting work that has something to show after an interrupt.
func withoutSignals(ctx context.Context) (context.Context, context.CancelFunc) {
	limited, end := context.WithCancelCause(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		if cause := context.Cause(ctx); errors.Is(cause, context.DeadlineExceeded) || exhaustion(ctx) != nil {
			end(cause)
		}
	})
	return limited, func() { stop(); end(nil) }
}

// abandoned says that some work was left running or has panicked, so that the process should take on no more.
var abandoned atomic.Bool

// await runs work and returns its result, or the cause of ctx's end as soon as that comes. The
// work is then left running, for the process is about to exit. A panic becomes an error.
func await[T any](ctx context.Context, work func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		var o outcome
		defer func() {
			if p := recover(); p != nil {
				abandoned.Store(true)
				o.err = fmt.Errorf("internal error, please report it: %v\n%s", p, debug.Stack())
			}
			done <- o
		}()
		o.value, o.err = work()
	}()
	select {
	case o := <-done:
		if o.err == nil || ctx.Err() == nil {
			return o.value, o.err
		}
	case <-ctx.Done():
	}
	abandoned.Store(true)
	var none T
	return none, whyStopped(ctx)
}

// whyStopped is the error of work that the end of ctx cut short.
func whyStopped(ctx context.Context) error {
	if err := exhaustion(ctx); err != nil {
		return err
	}
	return stopped{context.Cause(ctx)}
}

// stopped is the error of work that a time limit or a signal cut short.
type stopped struct{ cause error }

func (s stopped) Error() string {
	if errors.Is(s.cause, context.DeadlineExceeded) {
		return "the time ran out"
	}
	return "interrupted"
}
