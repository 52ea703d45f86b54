package solver

import (
	"context"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// Fallback stands for the step that takes over what a search leaves open, on a graph with smaller errors or in a
// higher precision. Small errors can be costly, where later layers magnify them. So once a search proves long, its
// root bound is compared with the fallback's, and the search may be given up. The first region to ask settles that
// for all. A nil Fallback lets every search go on.
type Fallback struct {
	rootGap func(context.Context, spec.Region) float64
	factor  float64 // by which the search's gap must be the wider
	plain   float64 // the share of the gap from which the rounding of the last pass settles it without a comparison

	asked, better atomic.Bool
}

const (
	trialRoots = 5 // the search before the comparison, in units of the root bounds
	leastTrial = 20 * work.Millisecond
)

// InReals is the fallback of a search on a machine graph: the real graph.
func InReals(r run.Run, reals Problem) *Fallback {
	// Errors widen the hidden ranges too, which adds several times as much to a gap as they do in the last pass.
	return &Fallback{rootGap: rootGap[float32](r, reals), factor: 1.05, plain: 0.02}
}

// InDouble is the fallback of a search in float32 on a graph with step functions, which make much of one rounding.
func InDouble(r run.Run, p Problem) *Fallback {
	return &Fallback{rootGap: rootGap[float64](r, p), factor: 2, plain: inf}
}

// rootGap returns a function for the worst root bound of a region's cases, which records and reports nothing.
func rootGap[T cpu.Float](r run.Run, p Problem) func(context.Context, spec.Region) float64 {
	r.Reporter, p.Book = r.Fork(nil), nil
	return func(ctx context.Context, region spec.Region) float64 {
		ctx, s := newSolver[T](ctx, r, p, false)
		if s == nil {
			return inf
		}
		return s.boundRoot(ctx, spec.Shifted([]spec.Region{region}, s.firstOutput())[0]).gap
	}
}

// plainlyBetter reports whether a search is not even to start. That is so once the fallback has won, and if the root
// bounds were costly and plainly suffer from errors.
func (f *Fallback) plainlyBetter(took work.Amount, gap, allowance float64) bool {
	if f == nil {
		return false
	}
	if took > leastTrial && allowance > f.plain*gap && f.asked.CompareAndSwap(false, true) {
		f.better.Store(true)
	}
	return f.better.Load()
}

func (f *Fallback) undecided() bool { return f != nil && !f.asked.Load() }

// contestant makes the comparison in a race for a region, whose root bounds took that much and left that gap. It ends
// the race if the fallback wins.
func (f *Fallback) contestant(region spec.Region, took work.Amount, gap float64) *work.Contestant {
	const share = 0.4 // below a half, so that it does not start early on an idle core
	return &work.Contestant{Share: share, Delay: max(trialRoots*took, leastTrial), Run: func(ctx context.Context) bool {
		if ctx.Err() != nil || !f.asked.CompareAndSwap(false, true) {
			return false
		}
		work.Of(ctx).SetShare(inf) // the answer is urgent
		theirs := f.rootGap(ctx, region)
		f.better.Store(ctx.Err() == nil && gap > f.factor*theirs)
		return f.better.Load()
	}}
}
