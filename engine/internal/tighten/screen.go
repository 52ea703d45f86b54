package tighten

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/tuning"
)

// Intervals lose most where two affine layers follow one another, as a convolution follows a residual sum. A shallow
// pass, which stops at the ReLUs before those, wins that back for a fraction of the cost of a whole pass. In a network
// that was trained to be robust, that shows most ReLUs to be stable.

// screen bounds the near side of the ReLUs of layer k by shallow passes, if a sample shows that to pay. The goals are
// both sides of each row in turn. It reports whether it has narrowed any.
func (t *Tightener[T]) screen(ctx context.Context, k int, goals []crown.Goal) bool {
	p := t.Space.Plan
	if p.Layers[k].Kind != plan.ReLU || len(goals) <= tuning.Of(ctx).ScreenedSides || !t.readsAffine(k) {
		return false
	}
	near := make([]crown.Goal, len(goals)/2)
	for i := range near {
		near[i] = goals[t.nearSide(goals, 2*i)]
	}
	shallow := *t
	shallow.Bounds = t.Bounds.Shallow(p, k)
	bounder := shallow.withSchedule(crown.Schedule{})

	sample := near[len(near)/2:][:min(lanes, (len(near)+1)/2)]
	cost, saving := t.Space.PassWork(ctx, shallow.Bounds.View, sample), t.Space.PassWork(ctx, t.Bounds.View[:k+1], sample)
	t.narrow(ctx, k, sample, bounder)
	stable := func(goal crown.Goal) bool { return !t.Bounds.Unstable(goal[0].Row) }
	if left := slices.DeleteFunc(slices.Clone(sample), stable); cost*len(sample) < saving*(len(sample)-len(left)) {
		t.narrow(ctx, k, near, bounder)
	}
	return true
}

// readsAffine reports whether layer k reads a layer that has no activation.
func (t *Tightener[T]) readsAffine(k int) bool {
	p, s := t.Space.Plan, t.Bounds.View[k]
	affine := func(row int32) bool { return p.Layers[p.LayerOf(row)].Kind == plan.Linear }
	return slices.ContainsFunc(s.Entries, func(e cpu.Link) bool { return affine(e.A) }) ||
		slices.ContainsFunc(s.Blocks, func(b plan.Block) bool { return affine(b.Ins[0].Row) })
}
