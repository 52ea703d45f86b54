package engine

import (
	"cmp"
	"context"
	"math"
	"sync"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// An optimisation has no search of its own. It verifies that the objective stays below a threshold, which is the best
// value found plus the gap, and which rises with every better point: see spec.Level. So an upper bound is always the
// threshold of a finished proof, and covers all that Verify does.
//
// When the time is up, that main proof settles for the bound that its searches have reached: see run.Concession. It
// cannot always, so looser proofs run beside it: see loose.go.

// optimization is one search for a maximum.
type optimization struct {
	Problem
	settings   run.Settings
	objectives restatement
	listener   func(run.Progress) // may be nil
	// first, unless nil, gives a point to start from, and the case that it may meet.
	first     func() (prepare.Place, []float64)
	oneSearch bool // whether there is one region and one reading, so that the main proof leaves nothing for later

	mu      sync.Mutex
	best    *witness.Score // the point with the greatest sure value; may be nil
	reached float64        // the greatest value of any point
	target  float64        // the threshold of the main proof; -Inf while there is no point
	upper   float64
	proved  Arithmetic // of upper
	failed  float64    // the highest threshold that a proof has failed at
	reason  string     // why it did
	stalled bool       // whether the main proof has failed for good
	// concedes says that the cases have no constraints, so that the main proof can settle for any threshold.
	concedes bool
	// rootGap is the most that the main proof has lacked, and mainGap what it lacks now. They are 0 until it says.
	rootGap, mainGap float64
	proofs           map[*proof]bool
	nodes            int64 // of the proofs that have ended
	err              error
}

// proof is one attempt to show that the objective stays below a threshold.
type proof struct {
	level    *spec.Level // nil if the attempt is to find any point of the region
	stop     func()
	progress run.Progress
	eased    bool // whether it has been raised for taking too long
}

var inf = math.Inf(1)

// restatement gives some of the constraints of a case an Objective, or adds such constraints.
type restatement func([]prepare.Constraint) []prepare.Constraint

func (p Problem) newOptimization(settings run.Settings, objectives restatement) *optimization {
	settings.Optimizing, settings.Certifying, p.mayRestate = true, false, true
	if settings.Arithmetic == run.Declared {
		settings.Arithmetic = run.Real
	}
	return &optimization{
		Problem: p, settings: settings, objectives: objectives, listener: settings.Listener,
		reached: -inf, target: -inf, upper: inf, failed: -inf, proofs: map[*proof]bool{},
	}
}

// runUntilEnd optimises until the context ends.
func (o *optimization) runUntilEnd(ctx context.Context) (Optimum, error) {
	ctx, concession, release := run.Anytime(ctx, work.Never)
	defer release()
	return o.run(ctx, concession, o.settings.Memory)
}

// run optimises within some memory until a concession is due. Another call goes on from the point and the bound that
// it has reached.
func (o *optimization) run(ctx context.Context, concession *run.Concession, memory int64) (Optimum, error) {
	o.settings.Concession, o.settings.Memory = concession, memory
	switch atOnce := o.tryCentres(ctx); {
	case o.err != nil:
		return Optimum{}, o.err
	case o.closed():
	case atOnce > 1:
		o.settings.Memory /= 2
		beside := func(ctx context.Context) (over bool) {
			o.proveLoosely(ctx, false)
			return false
		}
		work.Race(ctx,
			&work.Contestant{Share: 1, Run: o.proveTarget},
			&work.Contestant{Share: earlyShare, Delay: tuning.Of(ctx).LooseDelay, Run: beside},
		)
		o.settings.Memory = memory
	default:
		o.proveLoosely(ctx, true)
		o.proveTarget(ctx)
	}
	if o.stalled {
		o.proveLoosely(ctx, false)
	}

	optimum := Optimum{Lower: -inf, Upper: o.upper, Arithmetic: o.proved, Work: int64(work.Of(ctx).Spent()), Nodes: o.nodes}
	if o.best != nil {
		optimum.Lower, optimum.Inputs, optimum.Outputs = o.best.Sure, o.best.Inputs, o.best.Outputs
	}
	switch {
	case o.upper == -inf:
		optimum.Status = Infeasible
	case o.width() <= o.settings.Gap:
		optimum.Status = Optimal
	case concession.Due():
		optimum.Status = TimedOut
	case o.stalled && o.reason != "":
		optimum.Status, optimum.Reason = Stalled, "the proof of a nearer bound failed: "+o.reason
	case o.stalled:
		optimum.Status = Stalled
	default:
		optimum.Status, optimum.Reason = Stalled, "a runtime's rounding is larger than the gap. --arithmetic real allows for none"
	}
	return optimum, o.err
}

// closed reports whether the main proof has nothing left to show.
func (o *optimization) closed() bool { return o.upper <= o.target+spareGap/2*o.settings.Gap }

// width is the distance between the two ends.
func (o *optimization) width() float64 {
	if o.best == nil {
		return inf
	}
	return o.upper - o.best.Sure
}

// tryCentres scores the first point, or else the middle of a few regions. That spares most problems the search for a
// first point. It returns how many proofs fit the memory.
func (o *optimization) tryCentres(ctx context.Context) (atOnce int) {
	const few = 4
	v, err := o.verification(nil, -inf)
	if o.err = err; err != nil {
		return 0
	}
	written := v.readings[0]
	atOnce, o.oneSearch = portfolio.AtOnce(written.query.Graph, o.settings.Memory), len(v.readings) == 1 && len(written.query.Regions) == 1
	j := v.judge(ctx, written, func() {})
	if o.first != nil && o.best == nil {
		place, point := o.first()
		for _, id := range written.query.At(place) {
			j.Try(&spec.Case{ID: id}, point)
		}
	}
	cases := spec.Cases(written.query.Regions)
	for _, c := range cases[:min(len(cases), few)] {
		if o.best == nil {
			j.Try(c, c.Finite(1).Centre())
		}
	}
	return atOnce
}

// verification asks whether the objectives reach the start of a level. Without a level it asks for any point.
func (o *optimization) verification(level *spec.Level, start float64) (v *verification, err error) {
	v = &verification{Problem: o.Problem, settings: o.settings, scored: o.improve}
	v.readings, v.opaque, err = o.readings(o.settings.Arithmetic, func(p *prepare.Problem) {
		for _, r := range p.Regions {
			for i := range r.Cases {
				r.Cases[i] = o.objectives(r.Cases[i])
				for k, c := range r.Cases[i] {
					switch {
					case c.Objective == nil:
					case level == nil:
						r.Cases[i][k] = prepare.Constraint{Linear: prepare.Linear{Const: -1}, Objective: c.Objective}
					default:
						r.Cases[i][k] = prepare.Constraint{Linear: c.Objective.ShortOf(start, -1), Objective: c.Objective, Level: level}
					}
				}
			}
		}
	})
	return v, err
}

// improve takes in a point of the region, and raises the thresholds if it is better than those before.
func (o *optimization) improve(s witness.Score) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.best == nil || s.Sure > o.best.Sure {
		o.best = &s
	}
	o.reached = max(o.reached, s.Value)
	target := s.Sure + o.settings.Gap*(1-spareGap)
	if target < s.Value+leastRoom*s.Rounding {
		target = s.Value + ampleRoom*s.Rounding
	}
	o.target = max(o.target, target)
	for p := range o.proofs {
		o.follow(p)
	}
}

// spareGap is the share of the gap that is kept for the rounding of a level's height.
const spareGap = 0x1p-16

// A proof must allow for the rounding all over the region, which is more than that at one point. If the gap leaves less
// than leastRoom times the rounding above a point's value, it is out of reach, and the target leaves ampleRoom instead.
const leastRoom, ampleRoom = 1.5, 3

// follow brings a proof up to date with the best point and the best bound. It needs the lock.
func (o *optimization) follow(p *proof) {
	const worthwhile = 1.0 / 16 // the least improvement for the attack, as a share of the margin
	switch {
	case o.best == nil:
	case p.level == nil:
		p.stop()
	default:
		p.level.Raise(o.target)
		p.level.Aim(o.reached + worthwhile*(o.target-o.reached))
	}
	if o.upper <= o.target || p.level != nil && o.upper <= p.level.Height() {
		p.stop()
	}
}

// prove tries to show that the objective stays below a threshold that starts at some height, which is -Inf if the
// region is to be shown empty. A loose proof has a watch, which is called before it begins.
func (o *optimization) prove(ctx context.Context, start float64, watch func(*proof)) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	p := &proof{stop: stop, progress: run.Progress{Gap: inf}}
	if start > -inf {
		p.level = spec.NewLevel(start)
	}
	work.Of(ctx).Add(proofWork)
	v, err := o.verification(p.level, start)
	o.locked(func() {
		o.proofs[p], o.err = true, cmp.Or(o.err, err)
		if o.follow(p); err == nil && o.best != nil && o.best.Rounding > 0 && p.level != nil {
			v.settings.Room = max(p.level.Height()-o.reached, 0) / o.best.Rounding
		}
	})
	var result Result
	if err == nil {
		if concedes := spec.OnlyRise(spec.Cases(v.readings[0].query.Regions)); watch == nil && concedes {
			o.locked(func() { o.concedes = true })
		} else {
			ctx, stop = v.settings.Concession.Until(ctx)
			defer stop()
			v.settings.Concession = nil
		}
		v.settings.Listener = func(now run.Progress) { o.report(p, now, watch == nil) }
		if watch != nil {
			watch(p)
		}
		result = v.decide(ctx)
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	delete(o.proofs, p)
	o.nodes += result.Nodes
	height := -inf
	if p.level != nil {
		height = p.level.Height()
	}
	switch {
	case result.Verdict == Unsat && height < o.upper:
		o.upper, o.proved = height, result.Arithmetic
		for other := range o.proofs {
			o.follow(other)
		}
	case result.Verdict == Unknown:
		o.failed, o.reason = max(o.failed, start), cmp.Or(result.Reason, o.reason)
	}
}

// proofWork is about the least that it takes to set a proof up.
const proofWork = 50 * work.Microsecond

func (o *optimization) locked(do func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	do()
}

// report takes in the progress of a proof. How far the main one is from its end shows where a loose one may succeed.
func (o *optimization) report(p *proof, now run.Progress, main bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if p.progress = now; main && now.Gap > 0 && now.Gap < inf {
		o.rootGap, o.mainGap = max(o.rootGap, now.Gap), now.Gap
	}
	if o.listener == nil {
		return
	}
	now.Gap, now.Nodes = o.width(), o.nodes
	if o.concedes && o.oneSearch && o.mainGap > 0 {
		now.Gap = min(now.Gap, o.target+o.mainGap-o.best.Sure)
	}
	for each := range o.proofs {
		now.Nodes += each.progress.Nodes
	}
	o.listener(now)
}

// proveTarget is the main proof. A proof that has failed is made again if the target has risen meanwhile, since
// some of its nodes may have been given up too early.
func (o *optimization) proveTarget(ctx context.Context) (over bool) {
	for start, first := -inf, true; !o.settings.Concession.Due() && ctx.Err() == nil; first = false {
		o.locked(func() {
			over = o.closed() || o.err != nil
			o.stalled = !over && !first && o.target == start
			start = o.target
		})
		if over || o.stalled {
			break
		}
		o.prove(ctx, start, nil)
	}
	return true
}
