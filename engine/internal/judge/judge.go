// Package judge is the only way to the verdict sat. It moves a point to the networks' input types,
// replays it on the graph as loaded, and checks the constraints as given.
//
// Another runtime adds in another order, so the point must also have a margin. The difference
// between a replay in float32 and one in float64 shows how large the rounding is.
package judge

import (
	"sync"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/prepare"
	"deepmip/engine/internal/work"
)

// Judge keeps the best counterexample of a task. Set the exported fields before any call. It is safe
// for concurrent use.
type Judge struct {
	Task *prepare.Task
	// Accept, if set, has the last word.
	Accept func(inputs, outputs []float64) bool
	// Found is called when the search may stop.
	Found func()
	Meter *work.Meter

	mu   sync.Mutex
	best *Witness
	firm bool
}

// Witness is a counterexample.
type Witness struct {
	Inputs, Outputs []float64
	margin          float64 // in units of the rounding
}

const (
	firmMargin  = 8 // is taken at once
	frailMargin = 2 // is taken if nothing better turns up within patience
	patience    = 100 * work.Millisecond
)

// Try checks a point in a case's box, given for each input of the graph. It reports whether a
// counterexample is in hand that needs no bettering.
func (j *Judge) Try(c *goal.Case, point []float64) bool {
	w := j.replay(j.Task.Given[c.ID], point)
	j.mu.Lock()
	defer j.mu.Unlock()
	better := w != nil && !j.firm && (j.best == nil || w.margin > j.best.margin)
	if better {
		if j.best == nil {
			j.Meter.After(patience, j.Found)
		}
		j.best = w
		j.firm = w.margin >= firmMargin
	}
	if j.firm {
		j.Found()
	}
	return j.firm
}

// Witness returns the best counterexample so far, or nil.
func (j *Judge) Witness() *Witness {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.best
}
