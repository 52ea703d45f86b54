package attack

import (
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/work"
)

// A climber, such as a GPU, takes over the steps of a run, for thousands of points. All else stays as it is: the attack
// deals the cases, scatters the points, hops, and hands the judge the best point once the run has ended.

// Climbers returns the climber for a view of the attack's plan, or nil while there is none.
type Climbers[T float32 | float64] func(plan.View) bound.Climber[T]

// climbing is the climber of one view, with the batches that have its width.
type climbing[T float32 | float64] struct {
	mu      sync.Mutex
	climber bound.Climber[T]
	failed  bool
	batches work.Shelf[*batch[T]]
}

// findClimber returns nil unless there is a climber that has not failed.
func (a *Attack[T]) findClimber() bound.Climber[T] {
	if a.Climbers == nil {
		return nil
	}
	c := a.climbing
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.climber == nil && !c.failed {
		c.climber = a.Climbers(a.view)
	}
	return c.climber
}

// takeFor is take for a batch whose steps a climber takes, unless that is nil.
func (a *Attack[T]) takeFor(ctx context.Context, climber bound.Climber[T]) *batch[T] {
	if climber == nil {
		return a.take(ctx)
	}
	b := a.climbing.batches.Take(func(int) *batch[T] {
		width := climber.Width()
		b := newBatch[T](width, len(a.inputs)*width/lanes, a.Seed<<16+1<<15+a.climbed.Add(1))
		b.x, b.climber = make([]T, len(b.lo)), climber
		return b
	})
	b.Attack, b.tally.Task = a, work.Of(ctx)
	return b
}

// climb is run for a batch that has a climber.
func (b *batch[T]) climb(ctx context.Context, s Schedule) {
	ascent := bound.Ascent[T]{
		Maximisers: bound.Maximisers[T]{Cases: b.cases, Rows: b.rows, X: b.x, Lo: b.lo, Hi: b.hi},
		Steps:      s.Steps, Fade: s.Leak > 0, Size: b.size, Decay: b.decay, Keep: b.keep, Leak: b.leak, Margin: b.margin,
	}
	if !work.Proceed(ctx) || !b.climber.Climb(ctx, ascent) {
		if ctx.Err() == nil {
			b.climbing.giveUp()
		}
		return
	}
	copy(b.highest, b.margin)
	if lane := slices.Index(b.margin, slices.Max(b.margin)); b.margin[lane] >= 0 {
		b.submit(b.cases[lane], b.point(lane).X)
	}
}

// giveUp leaves all later runs to the cores.
func (c *climbing[T]) giveUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.climber, c.failed = nil, true
}
