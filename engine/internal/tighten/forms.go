package tighten

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// On the paper's networks, eight steps with anchored cuts come within 2% of sixteen.
var anchoredRoot = crown.Schedule{Steps: 8, Rate: 0.5, Decay: 0.8}

// root is the schedule of a bound that does not branch.
func (t *Tightener[T]) root() crown.Schedule {
	if t.Bounds.Anchored() && !t.Coupled {
		return anchoredRoot
	}
	return Root
}

// addForms gives forms to the unstable ReLUs of layer k, for the anchored cuts of later bounds.
func (t *Tightener[T]) addForms(ctx context.Context, k int) {
	if !t.Anchored && !t.Coupled || t.Space.Plan.Layers[k].Kind != plan.ReLU || ctx.Err() != nil {
		return
	}
	rows := t.unstable(k)
	if len(rows) == 0 || !t.worthForms(ctx, k, rows) {
		t.Bounds.SetForms(k, nil)
		return
	}
	t.Bounds.SetForms(k, t.usefulForms(ctx, k, rows))
}

func (t *Tightener[T]) unstable(k int) []int32 {
	stable := func(row int32) bool { return !t.Bounds.Unstable(row) }
	return slices.DeleteFunc(slices.Clone(t.Bounds.View[k].Rows), stable)
}

// worthForms judges by a sample whether a quarter of some rows of layer k have forms of use, and
// whether these have fewer slopes than a pass has multiplications.
func (t *Tightener[T]) worthForms(ctx context.Context, k int, rows []int32) bool {
	sample := make([]int32, min(len(rows), lanes/2))
	for i := range sample {
		sample[i] = rows[i*len(rows)/len(sample)]
	}
	forms, slopes := t.usefulForms(ctx, k, sample), 0
	for _, f := range forms {
		slopes += f.Size()
	}
	return 4*len(forms) >= len(sample) && slopes*len(rows)/len(sample) <= t.Bounds.View.Work()
}

// usefulForms leaves out the forms that are mostly rest, and those of one input, whose chord is ideal.
func (t *Tightener[T]) usefulForms(ctx context.Context, k int, rows []int32) []crown.Form[T] {
	return slices.DeleteFunc(t.Bounds.FormsOf(ctx, t.bounder(ctx, k, 2*len(rows)), rows), func(f crown.Form[T]) bool {
		return f.Size() < 2 || f.RestHi-f.RestLo >= 2*f.Span
	})
}
