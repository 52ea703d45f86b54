package crown

import (
	"context"
	"sync/atomic"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/work"
)

// Workspace owns the scratch memory for one plan, and lends it to whichever goroutines work on that plan.
// It is safe for concurrent use.
type Workspace[T cpu.Float] struct {
	Plan   *plan.Plan[T]
	Layout *record.Layout // set while a certificate is being recorded

	batches  work.Shelf[*Batch[T]]
	sweepers work.Shelf[*Batch[T]] // hold the forward pass of a sweep, while others tighten
	oneBoxes work.Shelf[*oneBox[T]]
	only     *Batch[T] // if set, it serves for everything
}

// NewWorkspace returns a workspace, which allocates nothing until it is used.
func NewWorkspace[T cpu.Float](p *plan.Plan[T]) *Workspace[T] { return &Workspace[T]{Plan: p} }

// on returns a workspace for one goroutine, which has only a batch that was taken from w.
func (w *Workspace[T]) on(b *Batch[T]) *Workspace[T] {
	return &Workspace[T]{Plan: w.Plan, Layout: w.Layout, only: b}
}

// Workers is the most goroutines that can share a job.
func (w *Workspace[T]) Workers(ctx context.Context) int {
	if w.only != nil {
		return 1
	}
	return work.Of(ctx).Cores()
}

// Take lends a batch, whose work counts for the task of ctx until it is Put back.
func (w *Workspace[T]) Take(ctx context.Context) *Batch[T] {
	return w.take(ctx, &w.batches, func(int) *Batch[T] {
		b := newBatch(w.Plan)
		b.recorder = newRecorder[T](w.Layout, w.Plan.Rows())
		return b
	})
}

// Put hands a batch back.
func (w *Workspace[T]) Put(b *Batch[T]) { w.put(b, &w.batches) }

func (w *Workspace[T]) take(ctx context.Context, shelf *work.Shelf[*Batch[T]], create func(int) *Batch[T]) *Batch[T] {
	if w.only != nil {
		return w.only
	}
	b := shelf.Take(create)
	b.tally.Task = work.Of(ctx)
	return b
}

func (w *Workspace[T]) put(b *Batch[T], shelf *work.Shelf[*Batch[T]]) {
	if b.tally.Flush(); w.only == nil {
		shelf.Put(b)
	}
}

// Each calls job for every i below n, each time with a batch that is the job's own. The jobs share the
// cores, and those that have not begun when the context ends are left out.
func (w *Workspace[T]) Each(ctx context.Context, n int, job func(b *Batch[T], i int)) {
	var next atomic.Int64
	team := work.Of(ctx).NewTeam(min(w.Workers(ctx), n), func(int) {
		b := w.Take(ctx)
		defer w.Put(b)
		for work.Proceed(ctx) {
			i := int(next.Add(1)) - 1
			if i >= n {
				return
			}
			job(b, i)
		}
	})
	team.Run(n)
}
