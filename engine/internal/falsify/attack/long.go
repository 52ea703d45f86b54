package attack

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// FGSM takes one batch to the corners that its gradients favour. It is for a view whose passes are dear.
func (a *Attack[T]) FGSM(ctx context.Context, cases []*spec.Case) {
	if len(cases) == 0 {
		return
	}
	c := a.take(ctx)
	defer a.put(c)
	c.scatter(a.deal(cases, &c.cases))
	c.climb(ctx, 1, 2, 2)
	a.record(c)
}

// creep is a long run of small steps, which is taken a part at a time.
type creep[T cpu.Float] struct {
	cases  [lanes]*spec.Case
	points []T // the input rows
	step   int
	runs   int
}

// LongPGD takes some batches of long runs that many steps further, and starts another where one ends or its
// cases are no longer among those given. Every fourth has steps that are five times as large.
func (a *Attack[T]) LongPGD(ctx context.Context, cases []*spec.Case, steps, runs int) {
	if len(cases) == 0 {
		return
	}
	for len(a.longRuns) < runs {
		a.longRuns = append(a.longRuns, &creep[T]{points: make([]T, len(a.plan.Inputs)*lanes)})
	}
	work.Of(ctx).Each(runs, runs, func(_, i int) {
		c := a.take(ctx)
		defer a.put(c)
		for left := steps; left > 0 && ctx.Err() == nil; {
			left -= c.creepOn(ctx, a.longRuns[i], cases, left)
		}
	})
}

// creepOn returns how many steps it took.
func (c *climber[T]) creepOn(ctx context.Context, run *creep[T], cases []*spec.Case, most int) int {
	isOpen := func(aim *spec.Case) bool { return slices.Contains(cases, aim) }
	if run.step == creeping.Steps || !slices.ContainsFunc(run.cases[:], isOpen) {
		run.step = 0
		run.runs++
		c.deal(cases, &run.cases)
	}
	for lane, aim := range run.cases {
		if !isOpen(aim) {
			run.cases[lane] = run.cases[slices.IndexFunc(run.cases[:], isOpen)]
		}
	}
	c.cases = run.cases
	c.scatter(false)
	for i := 0; run.step > 0 && i < len(run.points); i++ {
		c.v[i] = min(max(run.points[i], c.lo[i]), c.hi[i])
	}
	share := func(step int) float64 {
		first := creeping.First
		if run.runs%4 == 0 {
			first *= 5
		}
		return first * math.Pow(creeping.Last/creeping.First, float64(step)/float64(creeping.Steps))
	}
	steps := min(most, creeping.Steps-run.step)
	c.climb(ctx, steps, share(run.step), share(run.step+steps))
	c.record(c)
	copy(run.points, c.v)
	run.step += steps
	return steps
}
