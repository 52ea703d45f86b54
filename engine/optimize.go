package engine

import (
	"context"
	"slices"

	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// Objective is an expression to maximise, or to minimise.
type Objective struct {
	Linear
	Minimize bool
}

// Status says why an optimisation ended.
type Status string

// The statuses.
const (
	Optimal    Status = "optimal"    // the two ends are within Options.Gap
	Infeasible Status = "infeasible" // no input meets any case
	TimedOut   Status = "timed-out"  // the context ended first
	Stalled    Status = "stalled"    // the method or the arithmetic can bring the ends no nearer
)

// Optimum is the outcome of Optimize. Its comments speak of a maximum; for a minimum the two ends trade places.
type Optimum struct {
	Status Status
	// Lower is a value that the objective reaches at Inputs, or -Inf if there is no such point yet. It is lowered by as
	// much as a runtime may round there, so that it is reached both in exact arithmetic and when the networks are run.
	// Upper is a value that the objective exceeds nowhere, or +Inf if none is proved. If there are no inputs at all,
	// both are -Inf.
	Lower, Upper float64
	// Inputs and Outputs are the best point found, or nil. Each input is exactly representable in its type.
	Inputs, Outputs []float64
	// Arithmetic is what Upper was proved for, as in Result. It is empty while there is no proof.
	Arithmetic Arithmetic
	// Reason says why the status is Stalled, where that is known.
	Reason string
	// Certificate proves Upper, if Options.Certify was set. It is for the problem that Objective.Beyond returns.
	// Where there is none, Uncertified says why.
	Certificate []byte
	Uncertified string
	// Work and Nodes are as in Result.
	Work, Nodes int64
}

// Optimize encloses the greatest or the least value of an objective over the inputs that meet some case of p. A
// region whose only case is empty is thus taken whole. When ctx ends it returns the ends that it has. To
// finish their proof, it may go on for a sixteenth of its time so far, but for no more than a second.
//
// Each end means what a verdict of Verify would with the same options, except that a problem that is OverReals
// is by default optimised for Real. Options.Progress is told the distance between the ends as its Gap.
func Optimize(ctx context.Context, p Problem, objective Objective, opts Options) (Optimum, error) {
	searching, search, cancel := opts.beforeProof(ctx)
	defer cancel()
	optimum, err := onDevice(searching, opts.Device, func(ctx context.Context) (Optimum, error) { return optimize(ctx, p, objective, search) })
	if err == nil && opts.Certify {
		optimum.certify(ctx, p, objective, opts)
	}
	return optimum, err
}

func optimize(ctx context.Context, p Problem, objective Objective, opts Options) (Optimum, error) {
	opts.Arithmetic = p.arithmeticFor(opts.Arithmetic, objective.Linear)
	maximand := objective.internal()
	if objective.Minimize {
		maximand = maximand.Negated()
	}
	stated := p // whose arithmetic depends on all that it reads
	stated.Regions = append(slices.Clip(p.Regions), Region{Cases: []Case{{{Linear: objective.Linear}}}})
	settings, err := stated.settings(opts)
	if err != nil {
		return Optimum{}, err
	}
	optimum, err := p.newOptimization(settings, maximizing(maximand)).runUntilEnd(work.Start(ctx, settings.Threads))
	if objective.Minimize {
		optimum.Lower, optimum.Upper = 0-optimum.Upper, 0-optimum.Lower // which leaves no -0
	}
	return optimum, err
}

// maximizing gives every case one objective.
func maximizing(maximand prepare.Linear) restatement {
	return func(c []prepare.Constraint) []prepare.Constraint {
		return append(slices.Clip(c), prepare.Constraint{Objective: &maximand})
	}
}
