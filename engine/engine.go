// Package engine decides whether some input to a neural network meets a set of constraints.
//
// By default, Unsat holds for the networks as they are run: it allows for a runtime's rounding, and covers each
// function that a runtime's optimiser or processor may make of them. Sat comes with an input that was replayed
// on the network as loaded, or by the problem's runtime. Every program that calls Verify gets this one meaning.
package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// Verify decides p. When ctx ends it returns promptly with the verdict Timeout and no error.
// An error means that the problem or the options are malformed, that the solver is missing, or that a device
// which the options require has failed.
//
// With one thread, calls that end before their context does take the same path to the same result.
func Verify(ctx context.Context, p Problem, opts Options) (Result, error) {
	return onDevice(ctx, opts.Device, func(ctx context.Context) (Result, error) { return verify(ctx, p, opts) })
}

func verify(ctx context.Context, p Problem, opts Options) (Result, error) {
	opts.Arithmetic = p.arithmeticFor(opts.Arithmetic, Linear{})
	result, err := p.inPortions(ctx, opts, verifyWhole)
	result.Empty = result.Verdict == Unsat && p.empty(ctx, opts, verifyWhole)
	return result, err
}

func verifyWhole(ctx context.Context, p Problem, opts Options) (Result, error) {
	settings, err := p.settings(opts)
	if err != nil {
		return Result{}, err
	}
	v := &verification{Problem: p, settings: settings}
	if v.readings, v.opaque, err = p.readings(settings.Arithmetic); err != nil {
		return Result{}, err
	}
	ctx = work.Start(ctx, settings.Threads)
	v.settings.Certifying, v.settings.RulesOnly = opts.Certify, p.rulesOnly
	if err := v.tryHints(ctx, opts.Hints); err != nil {
		return Result{}, err
	}
	result := v.decide(ctx)
	if result.Verdict == Sat {
		if err := v.counterexamples(ctx, opts, &result); err != nil {
			return Result{}, err
		}
	}
	result.Work = int64(work.Of(ctx).Spent())
	if result.Verdict == Unsat && opts.Certify {
		result.certify(ctx, p, opts, v.readings[0], settings.Threads)
	}
	return result, nil
}

// settings is those of the options, for this problem.
func (p Problem) settings(opts Options) (run.Settings, error) {
	s, err := opts.settings()
	if opts.Arithmetic == "" && p.OverReals {
		s.Arithmetic = run.Declared
	}
	return s, err
}

// verification is one call of Verify. It is the only place that turns proofs and counterexamples into a verdict.
type verification struct {
	Problem
	settings run.Settings
	readings []*reading
	opaque   string // says how a runtime may compute a function that is not among the readings, if it may
	witness  *witness.Witness
	progress run.Progress
	scored   func(witness.Score) // that of the judges, in an optimisation
}

// firstTurn is the work that each of several readings gets before any gets more, since one of them may have
// a counterexample that is easy to find.
const firstTurn = 200 * work.Millisecond

func (v *verification) decide(ctx context.Context) Result {
	defer v.loadRuntime()()
	if v.witness == nil && v.opaque != "" {
		v.attackRounding(ctx)
	}
	proving := v.readings
	if v.settings.Arithmetic == run.Declared {
		proving = proving[:1]
	}
	if len(proving) > 1 {
		v.searchEach(ctx, proving, firstTurn)
	}
	v.searchEach(ctx, proving, work.Never)
	open := slices.IndexFunc(proving, func(r *reading) bool { return !r.proved })
	asRun := v.settings.Arithmetic == run.Either || v.settings.Arithmetic == run.Machine
	if v.witness == nil && open < 0 && v.opaque == "" {
		if v.opaque = v.discrepancy(ctx); v.opaque != "" {
			v.attackRounding(ctx)
		}
	}

	result := Result{Progress: Progress(v.progress)}
	switch {
	case v.witness != nil:
		result.Verdict, result.Inputs, result.Outputs = Sat, v.witness.Inputs, v.witness.Outputs
	case open < 0 && (v.opaque == "" || !asRun):
		result.Verdict, result.Arithmetic = Unsat, v.proved()
		result.Open, result.Gap = 0, 0
	case ctx.Err() != nil:
		result.Verdict = Timeout
	case open < 0:
		result.Reason = fmt.Sprintf("no proof covers the model where %s. The property holds for the model as written, which --arithmetic real proves", v.opaque)
	default:
		result.Reason = cmp.Or(proving[open].explain(open > 0), v.whyOpen())
	}
	return result
}

// proved is the weakest arithmetic that the readings were proved in.
func (v *verification) proved() Arithmetic {
	weakest := run.Machine
	for _, r := range v.readings {
		weakest = min(weakest, r.outcome.Proved)
	}
	switch {
	case v.opaque == "" && weakest == run.Machine:
		return Machine
	case v.opaque == "" && weakest == run.Statistical:
		return Statistical
	}
	return Real
}

// searchEach gives each reading that is not decided some work, until there is a counterexample.
func (v *verification) searchEach(ctx context.Context, readings []*reading, limit work.Amount) {
	for _, r := range readings {
		if r.ended || v.witness != nil || ctx.Err() != nil && r != readings[0] {
			continue
		}
		limited, cancel := work.WithLimit(ctx, limit)
		searching, stop := context.WithCancel(limited)
		settings := v.settings
		settings.Certifying, settings.RulesOnly = settings.Certifying && r == readings[0], settings.RulesOnly && r == readings[0]
		j := v.judge(searching, r, stop)
		r.outcome = portfolio.Decide(searching, r.query, j, settings)
		if r.proved = len(r.outcome.Open) == 0; !r.proved && ctx.Err() == nil {
			j.StopPostponing()
		}
		r.ended = r.proved || limited.Err() == nil
		r.outcome.Reason = cmp.Or(r.outcome.Reason, j.WhyUnconfirmed())
		r.outcome.Progress.Nodes += v.progress.Nodes
		v.witness, v.progress = j.Witness(), r.outcome.Progress
		stop()
		cancel()
	}
}

// attackRounding asks the runtime about the points at which the model as written comes nearest to a violation.
func (v *verification) attackRounding(ctx context.Context) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	j := v.judge(ctx, v.readings[0], stop)
	portfolio.AttackRounding(ctx, j.Query, j, v.settings)
	v.witness = j.Witness()
}

// judge returns the judge of a reading, which calls stop when the search may end.
func (v *verification) judge(ctx context.Context, r *reading, stop func()) *witness.Judge {
	j := &witness.Judge{
		Query: r.query, Accept: v.Accept, Runtime: v.Runtime, Opaque: v.opaque, Found: stop, Scored: v.scored,
		Task: work.Of(ctx), Persistence: min(v.settings.Horizon/4, 30*work.Second),
	}
	// No runtime can confirm a derivative, so a counterexample must then hold in the reals, on every side of a kink.
	j.Real = v.settings.Arithmetic == run.Real || r.query.Differentiates
	j.Confirm = func(c prepare.Given, x []float64) bool { return portfolio.Confirm(ctx, r.query, c, x, v.settings) }
	if v.settings.Arithmetic == run.Real {
		return j
	}
	j.RuntimeDecides = v.opaque != "" || !v.plain()
	j.RuntimeFirst = v.scored == nil && r.query.Len() > tuning.Of(ctx).RuntimeFirstValues
	for _, other := range v.readings {
		if other != r {
			j.Others = append(j.Others, other.query)
			j.Persistence = min(j.Persistence, firstTurn/2) // the runtime may well side with another reading
		}
	}
	return j
}
