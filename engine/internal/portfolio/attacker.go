package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// attacker decides when to attack, and for how long.
type attacker[T cpu.Float] struct {
	*reporter
	attack *attack.Attack[T]
	judge  *witness.Judge
	meter  *work.Meter
	off    bool
	// stepwise is set if most neurons are step functions, about which lines say next to nothing.
	stepwise bool
}

const (
	firstAttack = 2e7 // of work, in 3 to 12 steps
	dearPass    = 1e7 // from which it is one step instead
	// From latePass on, that step waits for the first sweep, which costs about as much and leaves as little as a seventh alive.
	latePass = 3e7
	// attackShare is the attack's work relative to the search's. What it has not found in the first
	// second it seldom will, so from then on it gets a third of that.
	attackShare = 0.12
	// An attack that misses by less than nearMiss of the bound's gap is the likelier to succeed, and
	// gets as much work as the search at first.
	nearMiss     = 0.005
	nearMissWork = 2 * work.Second
	// Long runs of small steps get a share of the search after its first second. It is a large one where the
	// attack misses by next to nothing of the gap, for then a proof is far off.
	creepShare, hopelessShare = 0.02, 0.5
	hopelessMiss              = 1e-3
	leastCreep                = 10 // steps at a time
)

// attackSteps is the length of each attack in turn.
var attackSteps = [...]int{15, 40, 10, 100, 30, 10, 300}

func newAttacker[T cpu.Float](r *run, crew *crown.Crew[T]) *attacker[T] {
	a := attack.New(crew.Plan, crew.Size(), crew.Meter, r.try)
	a.Still = r.NoAttack
	return &attacker[T]{
		reporter: r.reporter, attack: a, judge: r.judge, meter: crew.Meter,
		off: r.NoAttack, stepwise: mostlySteps(crew.Plan),
	}
}

func mostlySteps[T cpu.Float](p *plan.Plan[T]) bool {
	var steps, others int32
	for _, l := range p.Layers {
		if l.Kind == plan.Curve && l.F.Stepwise() {
			steps += l.End - l.Start
		} else if l.Kind > plan.Linear {
			others += l.End - l.Start
		}
	}
	return steps > 1000 && steps > others/4
}

// on returns the same attacker on the part of the plan that is alive in one box.
func (a attacker[T]) on(view plan.View) *attacker[T] {
	a.attack = a.attack.On(view)
	return &a
}

// late reports whether the first attack should follow the first bounds.
func (a *attacker[T]) late() bool { return !a.stepwise && a.attack.View().Work() > latePass }

// open is the first, short attack.
func (a *attacker[T]) open(ctx context.Context, cases []*spec.Case) {
	if pass := a.attack.View().Work(); pass > dearPass && !a.stepwise {
		a.staged(ctx, cases, func() { a.attack.FGSM(ctx, cases) })
	} else {
		a.run(ctx, cases, min(max(firstAttack/pass, 3), 12), 0)
	}
	for steps := 25; steps <= 200 && a.stepwise; steps *= 2 {
		a.run(ctx, cases, steps, 0)
	}
}

// close is the attack after the bounds of a method that does not search.
func (a *attacker[T]) close(ctx context.Context, cases []*spec.Case, bounding work.Amount) {
	a.run(ctx, cases, 100, bounding/10)
}

// run attacks for some work, and at least once.
func (a *attacker[T]) run(ctx context.Context, cases []*spec.Case, steps int, amount work.Amount) {
	a.staged(ctx, cases, func() { a.attack.Restarts(ctx, cases, steps, a.meter.Now()+amount) })
}

// staged runs an attack as a stage, unless it is switched off.
func (a *attacker[T]) staged(ctx context.Context, cases []*spec.Case, attack func()) {
	if a.off || ctx.Err() != nil {
		return
	}
	before := a.last.Stage
	a.enter(stageAttack, len(cases))
	attack()
	if a.judge.Witness() == nil {
		a.last.Stage = before
	}
}

// turns is the attack's side of one schedule.
type turns struct {
	count int
	spent work.Amount
	// owed is what the long runs have earned, up to the search's reading seen.
	owed, seen work.Amount
}

// catchUp attacks if that is due, after a turn of the strategy last.
func (a *attacker[T]) catchUp(ctx context.Context, t *turns, leader, last strategy, searched work.Amount) {
	a.creep(ctx, t, leader, last, searched)
	steps := attackSteps[t.count%len(attackSteps)]
	due := a.share(leader, last, searched) - t.spent
	if due <= a.attack.Step()*work.Amount(steps)/2 {
		return
	}
	start := a.meter.Now()
	a.run(ctx, last.cases(), steps, min(due, work.Second))
	t.spent += a.meter.Since(start)
	t.count++
}

// creep goes on with the long runs, if they are owed enough.
func (a *attacker[T]) creep(ctx context.Context, t *turns, leader, last strategy, searched work.Amount) {
	since := searched - max(t.seen, work.Second)
	if since <= 0 || a.stepwise {
		return
	}
	t.seen = searched
	share := creepShare
	if gap := leader.gap(); gap < inf && a.attack.Miss(last.cases()) < hopelessMiss*gap {
		share = hopelessShare
	}
	t.owed += since.Scaled(share)
	if steps := int(t.owed / a.attack.Step()); steps >= leastCreep {
		a.staged(ctx, last.cases(), func() { a.attack.LongPGD(ctx, last.cases(), steps) })
		t.owed %= a.attack.Step()
	}
}

// share is the work that the attack should have had by now.
func (a *attacker[T]) share(leader, last strategy, searched work.Amount) work.Amount {
	if a.stepwise {
		return 10 * searched
	}
	late := max(searched-work.Second, 0)
	share := (searched - late*2/3).Scaled(attackShare)
	gap := last.gap()
	if leader.tight() && gap < inf && a.attack.Miss(last.cases()) < nearMiss*gap {
		return max(share, min(searched+last.least(), nearMissWork))
	}
	return share
}
