package robustness

import (
	"context"
	"fmt"
	"math"
	"math/big"
	"slices"
	"time"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/vnncomp/internal/robustness/images"
)

// sample is one of the data, with the model's view of it.
type sample struct {
	id              string
	values          []float64 // as in the file
	inputs, outputs []float64 // unchanged
	want            label
	failures        []failure
}

func (e *Experiment) sample(row int) (*sample, error) {
	source, values, want, err := e.row(row)
	if err != nil {
		return nil, err
	}
	s := &sample{id: source.ID, values: values, inputs: e.encoding.Inputs(values)}
	if s.outputs, err = e.model.eval(s.inputs); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(s.outputs, func(y float64) bool { return math.IsNaN(y) || math.IsInf(y, 0) }) {
		return nil, fmt.Errorf("%v: the model's output for this sample is not finite", source.Place)
	}
	s.want = e.task.predict(s.outputs)
	if want != nil {
		s.want = *want
	}
	s.failures = e.task.failures(s.want)
	return s, nil
}

// Result is what is known about one sample.
type Result struct {
	Row int
	ID  string
	// Label is the class's number or a regressor's values, and Name the same for people.
	Label, Name string
	// Misclassified means that the unchanged sample does not get its label. Nothing is searched.
	Misclassified bool
	// Instead names what a misclassified sample, or the counterexample, gets.
	Instead string
	// Result is the answer at Epsilon: Unsat if the sample is robust, Sat if it is not.
	engine.Result
	// Safe is the largest change proved safe, or 0. Unsafe is the least with a counterexample,
	// or +Inf.
	Safe, Unsafe float64
	// SafeIn is the arithmetic that the proof at Safe holds for. It is empty if nothing was proved.
	SafeIn engine.Arithmetic

	sample *sample
}

// Outcome is "proved", "violated", "misclassified" or "undecided".
func (r Result) Outcome() string {
	switch {
	case r.Misclassified:
		return "misclassified"
	case r.Verdict == engine.Unsat:
		return "proved"
	case r.Verdict == engine.Sat:
		return "violated"
	}
	return "undecided"
}

// Obstacle says why a sample is undecided. It is empty for any other.
func (r Result) Obstacle() string {
	switch {
	case r.Outcome() != "undecided":
		return ""
	case r.Reason != "":
		return r.Reason
	case r.Verdict == engine.Timeout:
		return "the time ran out"
	}
	return "the method found neither a proof nor a counterexample"
}

// Verify decides the selected sample i, where 0 <= i < Len. When ctx ends it returns promptly with
// what is known.
func (e *Experiment) Verify(ctx context.Context, i int) (Result, error) {
	row := e.selected[i]
	s, err := e.sample(row)
	if err != nil {
		return Result{}, err
	}
	r := Result{Row: row, ID: s.id, Label: s.want.String(), Name: e.name(s.want), Unsafe: math.Inf(1), sample: s}
	if wrong, err := e.isMisclassified(ctx, s); err != nil {
		return r, err
	} else if wrong {
		r.Misclassified = true
		r.Unsafe = 0
		r.Instead = e.instead(s, s.outputs)
		return r, nil
	}
	if e.opts.MaxRadius {
		err = e.bracket(ctx, &r)
	} else {
		_, err = e.probe(ctx, &r, e.Limit(), e.opts.Timeout)
		if err == nil && e.opts.Curve && r.Verdict != engine.Unsat {
			err = e.sketch(ctx, &r)
		}
	}
	if r.Verdict == engine.Sat {
		r.Instead = e.instead(s, e.model.own(r.Outputs))
	}
	return r, err
}

// isMisclassified reports whether the unchanged sample misses its label. That is a counterexample like
// any other, so the engine confirms it: by a thin margin, a runtime may well give the label.
// If there is no time for that, the plain evaluation stands.
func (e *Experiment) isMisclassified(ctx context.Context, s *sample) (bool, error) {
	if !misses(s.failures, s.outputs) {
		return false, nil
	}
	given := e.opts.Engine
	opts := engine.Options{Arithmetic: given.Arithmetic, Threads: given.Threads, Memory: given.Memory, TimeLimit: e.opts.Timeout}
	found, err := e.decide(ctx, s, new(big.Rat), opts)
	return found.Verdict == engine.Sat || found.Verdict == engine.Timeout, err
}

// instead names what failing outputs give. At a tie that is the class which is not the label.
func (e *Experiment) instead(s *sample, outputs []float64) string {
	got := e.task.predict(outputs)
	if got.values != nil || got.class != s.want.class {
		return e.name(got)
	}
	if len(outputs) == 1 {
		return e.name(label{class: 1 - got.class})
	}
	others := slices.Clone(outputs)
	others[got.class] = math.Inf(-1)
	return e.name(e.task.predict(others))
}

// bracket closes in on the largest safe radius.
func (e *Experiment) bracket(ctx context.Context, r *Result) error {
	ctx, cancel := withTimeout(ctx, e.opts.Timeout)
	defer cancel()
	var atLimit engine.Result
	err := bisectRadius(ctx, e.Limit(), 0, func(radius float64) (engine.Verdict, error) {
		verdict, err := e.probe(ctx, r, radius, e.opts.Timeout/probesPerTimeout)
		if radius == e.Limit() {
			atLimit = r.Result
		}
		return verdict, err
	})
	if r.Verdict != engine.Sat {
		r.Result = atLimit
	}
	return err
}

// sketch brackets the largest safe radius roughly. The answer at the limit, which r has, gives way
// only to a counterexample.
func (e *Experiment) sketch(ctx context.Context, r *Result) error {
	ctx, cancel := withTimeout(ctx, e.opts.Timeout)
	defer cancel()
	atLimit := r.Result
	err := bisectRadius(ctx, e.Limit(), e.Limit()/curveSteps, func(radius float64) (engine.Verdict, error) {
		if radius == e.Limit() {
			return atLimit.Verdict, nil
		}
		return e.probe(ctx, r, radius, e.opts.Timeout/probesPerTimeout)
	})
	if r.Verdict != engine.Sat {
		r.Result = atLimit
	}
	return err
}

// probe decides one radius, and records the answer in r.
func (e *Experiment) probe(ctx context.Context, r *Result, radius float64, timeout time.Duration) (engine.Verdict, error) {
	exact := e.radius
	if radius != e.Limit() {
		exact = images.Decimal(radius)
	}
	opts := e.opts.Engine
	opts.TimeLimit = timeout
	found, err := e.decide(ctx, r.sample, exact, opts)
	r.record(radius, found)
	return found.Verdict, err
}

// decide asks the engine about one radius, for at most the time limit of opts.
func (e *Experiment) decide(ctx context.Context, s *sample, radius *big.Rat, opts engine.Options) (engine.Result, error) {
	ctx, cancel := withTimeout(ctx, opts.TimeLimit)
	defer cancel()
	problem := e.problem(s, radius)
	problem.Networks = []*network.Network{e.model.net}
	problem.Runtime = e.model.run
	return engine.Verify(ctx, problem, opts)
}

// record notes the answer at one radius. A counterexample gives way only to a nearer one.
func (r *Result) record(radius float64, found engine.Result) {
	if found.Verdict == engine.Unsat && radius >= r.Safe {
		r.Safe, r.SafeIn = radius, found.Arithmetic
	}
	if found.Verdict == engine.Sat && radius < r.Unsafe {
		r.Result = found
		r.Unsafe = radius
	} else if r.Verdict != engine.Sat {
		r.Result = found
	}
}

func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, timeout)
}

// region asks for an input within radius of the sample that misses its label. It is rounded
// outward, so contains says whether an input is truly that near.
func (e *Experiment) region(s *sample, radius *big.Rat) (region engine.Region, contains func(inputs []float64) bool) {
	box := e.encoding.Box(s.values, radius)
	rest := make([]float64, len(s.inputs)) // what the other rows of a batch hold
	for i, x := range s.inputs {
		rest[i] = float64(float32(x))
	}
	region.Lower = e.model.fill(box.Lower, rest)
	region.Upper = e.model.fill(box.Upper, rest)
	for _, f := range s.failures {
		region.Cases = append(region.Cases, engine.Case{f.constraint(e.model.first)})
	}
	return region, box.Contains
}
