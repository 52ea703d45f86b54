// Package work counts what a run has done, and shares its cores out.
//
// The count is the only clock that the engine steers by. It is the same on every machine and under any
// load, so with one core a run can be repeated exactly.
//
// A run is a tree of tasks. Each Task counts its own work and that of the tasks below it, and travels in a
// context, as a deadline does. All the tasks of a run draw on one pool of cores: a goroutine computes only
// while it holds one of them. Each and Team spread one task over several cores, and Race runs several
// tasks side by side.
package work

import "math"

// Amount is a quantity of work. Its unit is one multiply-add in each of a batch's 32 lanes; other
// work is charged at about what it takes in comparison.
type Amount int64

// These are about what one core with AVX-512 does in that time.
const (
	Microsecond Amount = 2000
	Millisecond        = 1000 * Microsecond
	Second             = 1000 * Millisecond
)

// Never is more work than any task does.
const Never Amount = math.MaxInt64 / 1024

// Scaled is a times a factor, and at most Never.
func (a Amount) Scaled(factor float64) Amount {
	return Amount(min(float64(a)*factor, float64(Never)))
}

// Tally counts for one goroutine. It hands the work on to its task in lumps, so that many goroutines
// with small batches do not fight over one counter.
type Tally struct {
	Task    *Task
	pending Amount
}

const lump = 25 * Microsecond

// Add counts work.
func (t *Tally) Add(a Amount) {
	if t.pending += a; t.pending >= lump {
		t.Flush()
	}
}

// Flush hands on what has not been handed on yet.
func (t *Tally) Flush() {
	t.Task.Add(t.pending)
	t.pending = 0
}
