package solver

import (
	"context"
	"math"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// A short attack comes before all bounds, since most counterexamples are easy to find. After that the attack
// runs beside the searches.

// firstAttackWork is about what the first attack takes, in 3 to 12 steps.
const firstAttackWork = 2e7

// Opening is the schedule of a first attack on a view.
func Opening(v plan.View) attack.Schedule {
	return attack.Opening(min(max(firstAttackWork/v.Work(), 3), 12))
}

// besideFirstAttack calls prove after the first attack, or at the same time if there is a core to spare.
func (s *solver[T]) besideFirstAttack(ctx context.Context, regions []spec.Region, prove func(context.Context)) {
	if s.NoAttack || s.attacksLate(regions) {
		prove(ctx)
		return
	}
	workers := 2
	if s.mostlySteps() { // the attack can use every core, and the bounds are of little use
		workers = 1
	}
	attacking, stop := context.WithCancel(ctx)
	defer stop()
	work.Of(ctx).Each(workers, 2, func(_, job int) {
		if job == 0 {
			work.Apart(attacking, func(ctx context.Context) { s.firstAttack(ctx, s.attack, spec.Cases(regions)) })
		} else {
			work.Apart(ctx, prove)
			stop()
		}
	})
}

// attacksLate reports whether the first attack waits for the root bounds, to run on what they leave alive.
func (s *solver[T]) attacksLate(regions []spec.Region) bool {
	return s.Method == run.Auto && len(regions) == 1 && s.plan.Full.Work() > s.LatePass && !s.mostlySteps()
}

func (s *solver[T]) firstAttack(ctx context.Context, a *attack.Attack[T], cases []*spec.Case) {
	if s.NoAttack || ctx.Err() != nil {
		return
	}
	s.Enter(run.StageAttack, len(cases))
	a, stepwise := s.credited(a), s.mostlySteps()
	if a.View().Work() > s.CostlyPass && !stepwise {
		a.Run(ctx, cases, attack.FGSM, 1)
		return
	}
	a.Run(ctx, cases, Opening(a.View()), 1)
	for steps := 25; steps <= 200 && stepwise; steps *= 2 {
		a.Run(ctx, cases, attack.Restart(steps), work.Of(ctx).Cores())
	}
}

// lastAttack follows the bounds of a method that does not search, with a tenth of their work.
func (s *solver[T]) lastAttack(ctx context.Context, r *root[T]) {
	const steps = 100
	if !s.NoAttack {
		s.credited(s.attack).Run(ctx, r.open, attack.Restart(steps), 1+int(r.took/10/(steps*s.attack.Step())))
	}
}

// credited returns the same attack, which names itself as the deciding stage if it succeeds.
func (s *solver[T]) credited(a *attack.Attack[T]) *attack.Attack[T] {
	return a.JudgedBy(s.Credited(s.Judge))
}

// mostlySteps reports whether most neurons are step functions, about which a relaxation says next to nothing.
func (s *solver[T]) mostlySteps() bool {
	var steps, others int32
	for _, l := range s.plan.Layers {
		if l.Kind == plan.Curve && l.F.Stepwise() {
			steps += l.End - l.Start
		} else if l.Kind > plan.Linear {
			others += l.End - l.Start
		}
	}
	return int(steps) > s.FewSteps && steps > others/4
}

// The attack's work in a race, relative to that of the searches.
const (
	// What the restarts have not found in the first second they seldom will, so then they get a third of their share.
	restartShare  = 0.12
	stepwiseShare = 10 // where most neurons are step functions
	// If the attack misses by less than nearMiss of the gap, it is likelier to succeed than the search. The restarts
	// then get as much work as the search, up to nearMissWork.
	nearMiss     = 0.005
	nearMissWork = 2 * work.Second
	// Long PGD starts after the first second. Its share is large where the attack misses by next to nothing of the
	// gap, for then a proof is far off.
	longShare, hopelessShare = 0.02, 0.5
	hopelessMiss             = 1e-3
)

// attacker is the attack's side of a race.
type attacker struct {
	restarts, long *work.Contestant // nil if there is no attack
	miss           func([]*spec.Case) float64
	stepwise       bool
}

func (s *solver[T]) newAttacker(a *attack.Attack[T], cases func() []*spec.Case) attacker {
	if s.NoAttack {
		return attacker{}
	}
	a = s.credited(a)
	// A turn takes a quarter of the work so far. So every length gets about the same, and there are batches for many cores.
	batches := func(ctx context.Context, steps int) int { return 1 + int(work.Of(ctx).Spent()/4/a.Step())/steps }
	restarts := &work.Contestant{Share: restartShare, Delay: a.Step().Scaled(float64(attack.Varied(0).Steps) / 2 / restartShare)}
	restarts.Run = func(ctx context.Context) bool {
		for turn := 0; work.Proceed(ctx); turn++ {
			schedule := attack.Varied(turn)
			a.Run(ctx, cases(), schedule, batches(ctx, schedule.Length()))
		}
		return false
	}
	long := &work.Contestant{Run: func(ctx context.Context) bool {
		const coresPerRun = 4
		for turn := 0; work.Proceed(ctx); turn++ {
			a.Run(ctx, cases(), attack.Long(turn), 1+work.Of(ctx).Cores()/coresPerRun)
		}
		return false
	}}
	stepwise := s.mostlySteps()
	if stepwise {
		restarts.Share, restarts.Delay = stepwiseShare, 0
	}
	return attacker{restarts, long, a.Miss, stepwise}
}

func (a attacker) contestants() []*work.Contestant {
	if a.restarts == nil {
		return nil
	}
	return []*work.Contestant{a.restarts, a.long}
}

// adjust sets the attack's shares, given the leading search's standing and the work of all the searches.
func (a attacker) adjust(leader standing, searched work.Amount) {
	if a.restarts == nil || a.stepwise || searched == 0 {
		return
	}
	miss := a.miss(leader.cases) / leader.gap
	if math.IsInf(leader.gap, 1) {
		miss = inf
	}
	late := float64(max(searched-work.Second, 0)) / float64(searched) // the part of the search after its first second
	restarts, long := restartShare*(1-late*2/3), longShare*late
	if leader.tight && miss < nearMiss {
		restarts = max(restarts, min(1, float64(nearMissWork)/float64(searched)))
	}
	if miss < hopelessMiss {
		long = hopelessShare * late
	}
	a.restarts.Task.SetShare(restarts)
	a.long.Task.SetShare(long)
}
