package robustness

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"math"
	"math/big"
	"sync"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness/images"
)

// Verify decides the selected samples, several at a time, and yields their results in order. An error is the
// last thing that it yields. When ctx ends, it yields the context's error at once, and no sample that
// was cut short.
func (e *Experiment) Verify(ctx context.Context) iter.Seq2[Result, error] {
	resultBytes := resultSize + 3*8*int64(e.model.input.Len()) // the values, the inputs and a counterexample
	return schedule{
		samples:   e.Len(),
		threads:   e.opts.Engine.Threads,
		width:     e.width,
		lookahead: max(e.width, int(e.opts.Engine.Memory/4/resultBytes)),
		timeout:   e.opts.Timeout,
		read:      e.attemptAt,
	}.results(ctx)
}

// attemptAt reads the selected sample i. All other work on it is left to the attempts, which run in parallel.
func (e *Experiment) attemptAt(i int) (attempt, error) {
	row := e.selected[i]
	source, err := e.set.At(row)
	if err != nil {
		return nil, err
	}
	evaluate := sync.OnceValues(func() (*sample, error) { return e.evaluate(source) })
	decided := new(sync.Map)
	return func(ctx context.Context, threads int) (Result, error) {
		s, err := evaluate()
		if err != nil {
			return Result{}, err
		}
		return verifier{e, threads, decided}.verify(ctx, row, s)
	}, nil
}

// verifier is one attempt at a sample.
type verifier struct {
	*Experiment
	threads int
	// decided maps a radius to its Answer, for each proof and counterexample that any attempt at
	// the sample has found. With it, a search for the largest radius goes on where an earlier one stopped.
	decided *sync.Map
}

// errNeedsFullTurn ends an attempt that might have done better with all the threads and all the memory.
var errNeedsFullTurn = errors.New("the sample needs a full turn")

func (v verifier) verify(ctx context.Context, row int, s *sample) (Result, error) {
	r := Result{Row: row, ID: s.id, Label: s.want.String(), Name: v.name(s.want), Unsafe: math.Inf(1), sample: s}
	wrong, err := v.isMisclassified(ctx, s)
	if err != nil {
		return r, err
	}
	if wrong {
		r.Misclassified = true
		r.Unsafe = 0
		r.Instead = v.instead(s, s.outputs)
		return r, nil
	}
	if v.opts.MaxRadius {
		err = v.bracket(ctx, &r)
	} else {
		_, err = v.probe(ctx, &r, v.Limit(), v.opts.Timeout)
		if err == nil && v.opts.Curve && r.Verdict != engine.Unsat {
			err = v.bracketRoughly(ctx, &r)
		}
	}
	if r.Verdict == engine.Sat {
		r.Instead = v.instead(s, v.model.own(r.Outputs))
	}
	if err == nil && v.opts.Certify && r.SafeIn != "" {
		r.Proof, err = v.certify(ctx, s, v.exactly(r.Safe))
	}
	return r, err
}

// isMisclassified reports whether the unchanged sample misses its label. That is a counterexample like
// any other, so the engine confirms it: by a thin margin, a runtime may well give the label.
// If there is no time for that, the plain evaluation stands.
func (v verifier) isMisclassified(ctx context.Context, s *sample) (bool, error) {
	if !misses(s.failures, s.outputs) {
		return false, nil
	}
	opts := engine.Options{Arithmetic: v.opts.Engine.Arithmetic, TimeLimit: v.opts.Timeout}
	found, err := v.decide(ctx, s, new(big.Rat), opts)
	return found.Verdict == engine.Sat || found.Verdict == engine.Timeout, err
}

// bracket closes in on the largest safe radius.
func (v verifier) bracket(ctx context.Context, r *Result) error {
	ctx, cancel := withTimeout(ctx, v.opts.Timeout)
	defer cancel()
	var atLimit Answer
	err := bisectRadius(ctx, v.Limit(), 0, v.opts.Timeout, func(radius float64, timeout time.Duration) (engine.Verdict, error) {
		verdict, err := v.probe(ctx, r, radius, timeout)
		if radius == v.Limit() {
			atLimit = r.Answer
		}
		return verdict, err
	})
	if r.Verdict != engine.Sat {
		r.Answer = atLimit
	}
	return err
}

// bracketRoughly finds the largest safe radius closely enough to draw a curve. r has the answer at the
// limit, which only a counterexample replaces.
func (v verifier) bracketRoughly(ctx context.Context, r *Result) error {
	ctx, cancel := withTimeout(ctx, v.opts.Timeout)
	defer cancel()
	atLimit := r.Answer
	err := bisectRadius(ctx, v.Limit(), v.Limit()/curveSteps, v.opts.Timeout, func(radius float64, timeout time.Duration) (engine.Verdict, error) {
		if radius == v.Limit() {
			return atLimit.Verdict, nil
		}
		return v.probe(ctx, r, radius, timeout)
	})
	if r.Verdict != engine.Sat {
		r.Answer = atLimit
	}
	return err
}

// probe decides one radius, and records the answer in r.
func (v verifier) probe(ctx context.Context, r *Result, radius float64, timeout time.Duration) (engine.Verdict, error) {
	if known, ok := v.decided.Load(radius); ok {
		found := known.(Answer)
		r.record(radius, found)
		return found.Verdict, nil
	}
	opts := v.opts.Engine
	if opts.TimeLimit = timeout; r.Verdict == engine.Sat && len(v.opts.Perturb) == 0 { // what it found at a larger radius
		opts.Hints = [][]float64{r.Inputs}
	}
	found, err := v.decide(ctx, r.sample, v.exactly(radius), opts)
	if found.Verdict == engine.Sat || found.Verdict == engine.Unsat {
		v.decided.Store(radius, found)
	}
	r.record(radius, found)
	return found.Verdict, err
}

// exactly is the number that a radius stands for.
func (v verifier) exactly(radius float64) *big.Rat {
	if radius == v.Limit() {
		return v.radius
	}
	return images.Decimal(radius)
}

// decide asks the engine about one radius.
func (v verifier) decide(ctx context.Context, s *sample, radius *big.Rat, opts engine.Options) (Answer, error) {
	ctx, cancel := withTimeout(ctx, opts.TimeLimit)
	defer cancel()
	q, err := v.question(s, radius)
	if err != nil {
		return Answer{}, err
	}
	var found Answer
	if found.Result, err = v.solve(ctx, q.Problem, opts); found.Verdict == engine.Sat {
		found.Inputs, found.Parameters = q.decode(found.Inputs)
	}
	return found, err
}

// solve gives the engine the attempt's threads, and the same share of the memory.
func (v verifier) solve(ctx context.Context, p engine.Problem, opts engine.Options) (engine.Result, error) {
	all := v.opts.Engine
	opts.Threads, opts.Memory = v.threads, all.Memory
	if v.threads < all.Threads {
		opts.Memory = all.Memory / int64(all.Threads) * int64(v.threads)
	}
	found, err := engine.Verify(ctx, p, opts)
	if err == nil && v.threads < all.Threads && !isFinal(found, opts.Method) {
		err = errNeedsFullTurn
	}
	return found, err
}

// isFinal reports whether an answer would stand with more threads and more memory. Among the answers without
// a verdict, only that of an incomplete method which ran to its end does.
func isFinal(found engine.Result, method engine.Method) bool {
	if found.Verdict == engine.Unknown {
		return found.Reason == "" && cmp.Or(method, engine.Auto) != engine.Auto
	}
	return found.Verdict != engine.Timeout
}

func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, timeout)
}
