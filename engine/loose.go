package engine

import (
	"cmp"
	"context"
	"math"

	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// An optimisation must have an upper bound when the time runs out, or when its main proof fails. That proof cannot
// concede one if a constraint may be what keeps a node open, nor if it has regions that it has not come to. So loose
// thresholds are proved beside it, each nearer to the best point than the last. Where the memory allows only one proof at
// a time, they come first, until there is a bound.

// The loose proofs start once the main one has had Tuning.LooseDelay. Their share of the work, relative to its, is firstShare
// until there is a bound. Then it grows from earlyShare to 1, since the longer the main proof takes, the likelier
// it is not to end. Beside a main proof that will concede, it stays at earlyShare.
const (
	firstShare, earlyShare = 0.5, 0.1
	evenWork               = 2 * work.Second // of the loose proofs, from which their share is 1
)

// proveLoosely lowers the upper bound by one proof after another, for as long as that is worth it, or only
// until there is one.
func (o *optimization) proveLoosely(ctx context.Context, untilAny bool) {
	const mostFailures = 8 // before there is any bound
	task, kept := work.Of(ctx), 0.5
	for tries := 0; ctx.Err() == nil && !o.settings.Concession.Due(); tries++ {
		var start float64
		var worthwhile bool
		o.locked(func() {
			start, worthwhile = o.nextThreshold(tries, kept)
			worthwhile = worthwhile && !math.IsInf(start, 0) && (o.upper < inf && !untilAny || o.upper == inf && tries < mostFailures) && o.err == nil
		})
		if !worthwhile {
			break
		}
		var latest *proof
		o.prove(ctx, start, func(p *proof) {
			latest = p
			o.watch(task, max(task.Spent(), tuning.Of(ctx).LooseDelay/4), p)
		})
		o.locked(func() { // a proof that came easily is followed by a bolder one
			if kept = max(kept/2, 1.0/16); latest == nil || latest.eased {
				kept = 0.5
			}
		})
	}
}

// nextThreshold chooses that of a loose proof, which keeps about some share of the distance that is left. It reports
// whether that would gain enough. It needs the lock.
func (o *optimization) nextThreshold(tries int, kept float64) (threshold float64, worthwhile bool) {
	low := max(o.target, o.failed)
	switch {
	case o.upper == -inf:
		return 0, false
	case low == -inf && o.upper < inf: // there is no point, and nothing says how low the maximum may be
		return o.upper - max(math.Abs(o.upper), 1), true
	case low == -inf:
		return 0, true
	case o.upper == inf:
		const beyond = 1.0 / 64 // of the root's gap, which leaves a margin
		return low + max(cmp.Or(o.rootGap, 1)*(1+beyond), o.settings.Gap)*math.Pow(16, float64(tries)), true
	}
	left, enough := o.upper-low, o.settings.Gap
	if o.best != nil {
		enough = max(enough, o.width()/8)
	}
	step := left / 2
	switch {
	case !o.stalled && o.failed < o.target:
		step = min(step, max(kept*left, o.mainGap))
	case o.best != nil && o.settings.Method == run.Auto: // rounding is to blame, and mostly misses by little
		step = min(step, max(low-o.best.Sure, o.settings.Gap, left/1024))
	}
	return low + step, left > enough && low < low+step && low+step < o.upper
}

// watch sets the share of a loose proof. Each time that it has had some more work, it also raises its threshold, so that
// it ends with a weaker bound instead of none.
func (o *optimization) watch(task *work.Task, patience work.Amount, p *proof) {
	share := min(max(float64(task.Spent())/float64(min(evenWork, o.settings.Horizon/16+1)), earlyShare), 1)
	o.locked(func() {
		if o.concedes && o.oneSearch {
			share = earlyShare
		} else if o.upper == inf {
			share = max(share, firstShare)
		}
	})
	task.SetShare(share)
	task.After(patience, func() {
		running := false
		o.locked(func() {
			if running = o.proofs[p]; running {
				o.ease(p)
			}
		})
		if running {
			o.watch(task, patience, p)
		}
	})
}

// ease needs the lock.
func (o *optimization) ease(p *proof) {
	height := p.level.Height()
	if p.eased = true; o.upper < inf {
		p.level.Raise(height + (o.upper-height)/3)
	} else if p.progress.Gap < inf {
		p.level.Raise(height + p.progress.Gap)
	}
}
