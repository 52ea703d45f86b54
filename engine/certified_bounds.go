package engine

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"
)

// A proved bound is an ordinary unsat: no input of the region goes beyond it. So its certificate is an ordinary one too, for a
// problem that states the bound. That problem is proved anew, since the threshold of an optimisation rises while its proof runs.

// Beyond returns the problem whose certificate Optimize gives: that some input which meets a case of p does better than the
// proved end of an optimum.
func (o Objective) Beyond(p Problem, optimum Optimum) Problem {
	bound := o.ProvedEnd(optimum)
	if optimum.Status == Infeasible {
		return p
	}
	// The constant goes into a variable of its own, since the bound less the constant may round.
	sum := o.Linear
	if o.Const != 0 {
		sum = Linear{Terms: []Term{{1, Derived(len(p.Derived))}}}
		p.Derived = append(slices.Clip(p.Derived), Derivation{Op: Max, Args: []Linear{o.Linear}})
	}
	better := beyond(sum, bound, o.Minimize)
	p.Regions, p.Original = slices.Clone(p.Regions), nil
	for i, r := range p.Regions {
		p.Regions[i].Cases = make([]Case, len(r.Cases))
		for k, c := range r.Cases {
			p.Regions[i].Cases[k] = append(slices.Clip(c), better)
		}
	}
	return p
}

// ProvedEnd is the end of an optimum that no input does better than: the upper one of a maximum, and the lower one of a minimum.
func (o Objective) ProvedEnd(optimum Optimum) float64 {
	if o.Minimize {
		return optimum.Lower
	}
	return optimum.Upper
}

// Outside returns the problem whose certificate Bounds gives: that some output leaves its interval in the boxes of p.
func (e Enclosure) Outside(p Problem) Problem {
	var cases []Case
	for i, known := range e.Outputs {
		output := Linear{Terms: []Term{{1, Output(i)}}}
		if known.Lower > -inf {
			cases = append(cases, Case{beyond(output, known.Lower, true)})
		}
		if known.Upper < inf {
			cases = append(cases, Case{beyond(output, known.Upper, false)})
		}
	}
	return p.inBoxes(cases)
}

// inBoxes returns the problem that has only the networks and the boxes of p, and the same cases in each box.
func (p Problem) inBoxes(cases []Case) Problem {
	boxes := Problem{Networks: p.Networks, Same: p.Same, Feeds: p.Feeds, Typed: p.Typed, OverReals: p.OverReals, Runtime: p.Runtime}
	for _, r := range p.Regions {
		boxes.Regions = append(boxes.Regions, Region{Lower: r.Lower, Upper: r.Upper, Cases: cases})
	}
	return boxes
}

// beyond says that a sum without a constant lies above a bound, or else below it.
func beyond(sum Linear, bound float64, below bool) Constraint {
	if sum.Const = -bound; below {
		return Constraint{sum, true}
	}
	sum.Const, sum.Terms = bound, slices.Clone(sum.Terms)
	for i := range sum.Terms {
		sum.Terms[i].Coef *= -1
	}
	return Constraint{sum, true}
}

// ProveAgain returns a certificate for a problem that is known to be unsat in some arithmetic, or else the reason why it
// has none. It takes the limits and the device from the options. Optimize and Bounds call it if Options.Certify is set, and it is
// for a caller that states their bounds in a problem of its own.
func ProveAgain(ctx context.Context, p Problem, proved Arithmetic, opts Options) (certificate []byte, uncertified string) {
	again := Options{
		Certify: true, NoAttack: true, Arithmetic: Real,
		Solver: opts.Solver, Device: opts.Device, Threads: opts.Threads, Memory: opts.Memory, TimeLimit: opts.TimeLimit, Progress: opts.Progress,
	}
	if proved == Machine { // a certificate does not cover a statistical allowance
		again.Arithmetic = Machine
	}
	switch r, err := Verify(ctx, p, again); {
	case err != nil:
		return nil, Unfinished + err.Error()
	case r.Verdict == Unsat:
		return r.Certificate, r.Uncertified
	case r.Verdict == Unknown && proved == Machine: // a bound that is attained but for rounding leaves a proof no room
		return ProveAgain(ctx, p, Real, opts)
	case r.Verdict == Timeout && errors.Is(context.Cause(ctx), context.Canceled):
		return nil, Unfinished + "interrupted"
	case r.Verdict == Timeout:
		return nil, Unfinished + "the time ran out"
	default:
		return nil, Unfinished + cmp.Or(r.Reason, r.Verdict.String())
	}
}

// The reasons why a bound has no certificate, besides those of any proof.
const (
	NothingToCertify = "no bound was proved"
	Unfinished       = "the second proof, which was to be recorded, did not finish: " // and then why
)

// SearchShare is the part of a time limit in which bounds are sought, if they are then to be proved again. A search that runs out
// of time ends with the best bound that it could prove in that time, so the second proof needs as long, and some more for recording.
const SearchShare = 1.0 / 3

// beforeProof returns the context and the options for a search for bounds, which leave time for their certificate if there is to be one.
func (o Options) beforeProof(ctx context.Context) (context.Context, Options, context.CancelFunc) {
	deadline, limited := ctx.Deadline()
	if !o.Certify || !limited {
		return ctx, o, func() {}
	}
	o.TimeLimit = time.Duration(float64(o.TimeLimit) * SearchShare)
	ctx, cancel := context.WithTimeout(ctx, time.Duration(float64(time.Until(deadline))*SearchShare))
	return ctx, o, cancel
}

func (o *Optimum) certify(ctx context.Context, p Problem, objective Objective, opts Options) {
	if o.Status != Infeasible && math.IsInf(objective.ProvedEnd(*o), 0) {
		o.Uncertified = NothingToCertify
		return
	}
	o.Certificate, o.Uncertified = ProveAgain(ctx, objective.Beyond(p, *o), o.Arithmetic, opts)
}

func (e *Enclosure) certify(ctx context.Context, p Problem, opts Options) {
	if outside := e.Outside(p); countCases(outside.Regions) == 0 {
		e.Uncertified = NothingToCertify
	} else {
		e.Certificate, e.Uncertified = ProveAgain(ctx, outside, e.Arithmetic, opts)
	}
}
