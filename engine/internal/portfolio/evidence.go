package portfolio

import (
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// evidence is what a proof has shown about the allowances that it assumed.
type evidence struct {
	*estimator
	assumed  *noise.Estimate
	generous bool // whether a stricter guess is still to come

	mu     sync.Mutex      // guards the rest while the proof runs
	unseen []spec.Region   // for which it has found no ranges that rule out a hazard
	short  []spec.Region   // for which its ranges ask for more
	needed *noise.Estimate // by those; nil while there are none
}

// note takes the ranges that hold in a box but for some parts of it, on the graph with the assumed allowances.
func (e *evidence) note(ctx context.Context, box spec.Box, known noise.Known, except ...spec.Region) {
	inside := func(r spec.Region) bool { return box.Holds(r.Box) }
	e.mu.Lock()
	wanted := slices.ContainsFunc(e.unseen, inside)
	e.mu.Unlock()
	if !wanted {
		return
	}
	needed := e.over(ctx, box, known)
	if needed == nil || needed.Hazard != nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	var seen, unseen []spec.Region
	for _, r := range e.unseen {
		if inside(r) {
			seen = append(seen, r)
		} else {
			unseen = append(unseen, r)
		}
	}
	e.unseen = slices.Concat(unseen, except)
	e.require(seen, needed)
}

// require notes what some regions need.
func (e *evidence) require(regions []spec.Region, needed *noise.Estimate) {
	if needed.Hazard == nil && needed.Within(e.assumed) {
		return
	}
	e.short = append(e.short, regions...)
	if e.needed == nil {
		e.needed = needed
	} else {
		e.needed.Include(needed)
	}
}

// weigh estimates what the proof has not, with up to as much work as that took. It returns the regions for which
// the assumed allowances may not be enough, and what they seem to need, which is nil if the context ends.
func (e *evidence) weigh(ctx context.Context, took work.Amount) (needed *noise.Estimate, unjustified []spec.Region) {
	if len(e.unseen) > 0 {
		defer e.Visit(ctx, run.StageAllowance, spec.Count(e.unseen))()
		fits := func(needed *noise.Estimate) bool { return needed.Within(e.assumed) }
		needed = e.refine(ctx, e.unseen, aim{e.assumed, fits, e.patience(ctx), work.Of(ctx).Spent() + took}, true)
		if needed == nil {
			return nil, append(e.short, e.unseen...)
		}
		e.require(e.unseen, needed)
	}
	return e.needed, e.short
}
