// Package engine decides whether some input to a neural network meets a set of constraints.
//
// Unsat is a statement about real arithmetic on the stored weights, and where Result.Arithmetic says
// so about every execution too. Every bound behind it allows for its own rounding. Sat comes with an
// input that was replayed on the network as loaded, or by the problem's runtime.
package engine

import (
	"cmp"
	"context"

	"deepmip/engine/internal/cascade"
	"deepmip/engine/internal/judge"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/work"
)

// Verify decides p. When ctx ends it returns promptly with the verdict Timeout and no error.
// An error means that the problem or the options are malformed, or that the solver is missing.
//
// With one thread, calls that end before their context does take the same path to the same result.
func Verify(ctx context.Context, p Problem, opts Options) (Result, error) {
	settings, err := opts.settings()
	if err != nil {
		return Result{}, err
	}
	task, err := prepare.New(p.internal())
	if err != nil {
		return Result{}, err
	}
	settings.Certifying = opts.Certify && p.beyondRules() == ""
	searching, stop := context.WithCancel(work.Start(ctx, settings.Threads))
	defer stop()
	meter := work.Of(searching)
	j := &judge.Judge{
		Task: task, Accept: p.Accept, Runtime: p.Runtime, Real: opts.Arithmetic == Real, Found: stop,
		Meter: meter, Threads: settings.Threads, Persistence: min(settings.Horizon/4, 30*work.Second),
	}
	outcome := cascade.Decide(searching, task, j, settings)
	if len(outcome.Open) > 0 && ctx.Err() == nil {
		j.Settle()
	}

	result := Result{Progress: Progress(outcome.Progress), Work: int64(meter.Total())}
	switch w := j.Witness(); {
	case w != nil:
		result.Verdict = Sat
		result.Inputs = w.Inputs
		result.Outputs = w.Outputs
	case len(outcome.Open) == 0:
		result.Verdict = Unsat
		result.Arithmetic = Real
		if outcome.Proved == cascade.Machine {
			result.Arithmetic = Machine
		}
		result.Open = 0
		result.Gap = 0
		if opts.Certify {
			result.certify(ctx, p, task, outcome.Book, settings.Threads)
		}
	case ctx.Err() != nil:
		result.Verdict = Timeout
	default:
		result.Reason = cmp.Or(outcome.Reason, j.Doubt())
	}
	return result, nil
}
