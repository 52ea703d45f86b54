package tester

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"time"

	"deepmip/engine"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// The engine's calls end by its own count of work, and never by the clock. So with one thread a seed takes
// the same path under any load. The clock only turns a call that hangs into a failure.

// hangsAfter is far more time than the most generous allowance of work takes.
const hangsAfter = 2 * time.Minute

// asWork is what a fast core does in some time.
func asWork(d time.Duration) work.Amount { return work.Second.Scaled(d.Seconds()) }

// allow returns the context of a call with some thresholds, which ends after that much work.
func allow(thresholds tuning.Tuning, amount work.Amount) (context.Context, context.CancelFunc) {
	return work.Allow(tuning.With(context.Background(), thresholds), amount)
}

// verify calls the engine with the default thresholds, for that much work.
func verify(p engine.Problem, options engine.Options, amount time.Duration) (engine.Result, error) {
	ctx, cancel := allow(tuning.Default(), asWork(amount))
	defer cancel()
	return engine.Verify(ctx, p, options)
}

// refuseAll is an Accept that turns every counterexample down, so that the search has to go on.
func refuseAll(_, _ []float64) bool { return false }

// guarded turns a panic or a hang into an error, so that the instance is reported and shrunk.
func guarded[T any](call func() (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		defer func() {
			if fault := recover(); fault != nil {
				done <- outcome{err: fmt.Errorf("panic: %v\n%s", fault, debug.Stack())}
			}
		}()
		value, err := call()
		done <- outcome{value, err}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-time.After(hangsAfter):
		var none T
		return none, fmt.Errorf("hang: the call has not returned\n%s", stacks())
	}
}

func stacks() []byte {
	text := make([]byte, 1<<16)
	return text[:runtime.Stack(text, true)]
}
