package crown

import (
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/work"
)

// Crew is a batch for each worker, allocated when first used.
type Crew[T cpu.Float] struct {
	Plan    *plan.Plan[T]
	Meter   *work.Meter    // counts the work of its batches; may be nil
	Layout  *record.Layout // set while a certificate is being recorded
	batches []*Batch[T]
	// oneBoxes has a place for each worker, as any may be the first of a part.
	oneBoxes []*oneBox[T]
}

// NewCrew returns a crew of that many workers.
func NewCrew[T cpu.Float](p *plan.Plan[T], workers int, meter *work.Meter) *Crew[T] {
	return &Crew[T]{Plan: p, Meter: meter, batches: make([]*Batch[T], workers), oneBoxes: make([]*oneBox[T], workers)}
}

// Size is the number of workers.
func (c *Crew[T]) Size() int { return len(c.batches) }

// Batch is a worker's batch.
func (c *Crew[T]) Batch(worker int) *Batch[T] {
	if c.batches[worker] == nil {
		c.batches[worker] = NewBatch(c.Plan)
		c.batches[worker].Tally.Meter = c.Meter
		c.batches[worker].notes = newNotes[T](c.Layout, c.Plan.Rows())
	}
	return c.batches[worker]
}

// Part returns a crew of the ith of n nearly equal shares of the workers.
func (c *Crew[T]) Part(i, n int) *Crew[T] {
	part := *c
	from, to := i*c.Size()/n, (i+1)*c.Size()/n
	part.batches = c.batches[from:to]
	part.oneBoxes = c.oneBoxes[from:to]
	return &part
}

// Only returns a crew of one of the workers.
func (c *Crew[T]) Only(worker int) *Crew[T] { return c.Part(worker, c.Size()) }
