// Package run is what all the steps of one call of the engine share: its settings, and its progress.
package run

import (
	"context"
	"sync/atomic"

	"deepmip/engine/internal/highs"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Method is a way of bounding a network; engine.Method describes each.
type Method uint8

// The methods.
const (
	Auto Method = iota
	DeepPoly
	AlphaCROWN
	MiniMIP
	DeepMIP
	PRIMA
)

// Arithmetic is what a proof must hold for, or what it does hold for; engine.Arithmetic describes each.
type Arithmetic uint8

// The kinds of arithmetic. Those that a proof may have are in order of strength.
const (
	Either Arithmetic = iota // is asked for, and gives Statistical or Machine
	// Declared is asked for by a problem that is stated over the reals. It gives Machine where that is
	// cheap, and otherwise Real, after a search for a counterexample that rounding makes.
	Declared
	Real
	Statistical
	Machine
)

// Settings are engine.Options with the defaults filled in.
type Settings struct {
	Method     Method
	Arithmetic Arithmetic
	HiGHS      *highs.Library // nil for the built-in solver
	NoAttack   bool
	Seed       uint64
	Gap        float64
	Threads    int
	Budget     int
	Memory     int64
	// TightNeurons is that of engine.Options.
	TightNeurons bool
	// Horizon is the work that all the threads are expected to have done when the time is up, or work.Never.
	Horizon work.Amount
	// Certifying says that a certificate is being recorded. That changes the path of the run only where
	// docs/certificates.md says so.
	Certifying bool
	// RulesOnly says that such a run has left no certificate, and is being repeated without the inferences that have no rule.
	RulesOnly bool
	// Optimizing says that the cases have a threshold just above the best point found. Their margin is then thin, and
	// nothing but a proof is of any use.
	Optimizing bool
	// Room is that margin, in units of a runtime's rounding at the point. It is +Inf if no such point is known.
	Room float64
	// Concession, if set, says when the searches of an optimisation are to settle for the bound that they have.
	Concession *Concession
	// Listener, if set, is told of each stage.
	Listener func(Progress)
}

// Run is the state of one call. A copy with other settings shares the rest.
type Run struct {
	Settings
	tuning.Tuning
	*Reporter
	Limits *bab.Limits

	task *work.Task
}

// New starts a run in the task of a context.
func New(ctx context.Context, s Settings) Run {
	// A refutation needs the same nodes in any order, and a small heap is a fast one.
	limits := &bab.Limits{Memory: min(s.Memory/4, 32<<20*int64(s.Threads)), Nodes: new(atomic.Int64)}
	return Run{Settings: s, Tuning: tuning.Of(ctx), Reporter: newReporter(limits.Nodes, s.Listener), Limits: limits, task: work.Of(ctx)}
}

// Auxiliary returns the run for a computation on the side, which uses DeepPoly, and reports and records nothing.
func (r Run) Auxiliary() Run {
	r.Method, r.Certifying, r.Reporter = DeepPoly, false, r.Fork(nil)
	return r
}

// Left is the work that the run is expected to have time for. It is negative once the machine has proved faster
// than expected.
func (r Run) Left() work.Amount { return r.Horizon - r.task.Spent() }
