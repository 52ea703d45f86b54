package witness

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/presolve/prepare"
)

var errNoRuntime = errors.New("no runtime was given")

// postpone puts a candidate aside until StopPostponing, unless that has been called.
func (j *Judge) postpone(k *candidate) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.eager {
		return false
	}
	if len(j.waiting) == 0 {
		j.Task.After(runtimeDelay, j.StopPostponing)
	}
	if len(j.waiting) < mostWaiting || j.best == &k.Witness {
		j.waiting = append(j.waiting, k)
	}
	return true
}

// StopPostponing sends the thin candidates that have been waiting to the runtime, and later ones as they come. They
// wait at first because loading a runtime takes longer than most searches need to find a firm counterexample.
func (j *Judge) StopPostponing() {
	j.mu.Lock()
	waiting := j.waiting
	j.waiting = nil
	j.eager = true
	j.mu.Unlock()
	for _, k := range waiting {
		j.askRuntime(k)
	}
}

// askRuntime lets the runtime decide a thin candidate.
func (j *Judge) askRuntime(k *candidate) {
	if w := j.Witness(); w != nil && w.margin >= max(k.margin, confirmedMargin) && w != &k.Witness {
		return
	}
	inputs, outputs, err := j.runChained(k.Inputs)
	if err == nil && j.meets(k.given, inputs, outputs) {
		j.offer(&Witness{Inputs: inputs, Outputs: outputs, Case: k.Case, margin: max(k.margin, confirmedMargin)}, runtimeDelay)
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.disputed = j.disputed || k.margin >= firmMargin
	if j.absent != nil {
		j.unconfirmed = j.unconfirmed || k.plausible
	} else if j.best == &k.Witness {
		j.best = nil
	}
	if k.met {
		j.refusals++
	}
	if j.unconfirmed || j.disputed || j.refusals >= manyRefusals { // there will be no proof
		j.windDown()
	}
}

// hasRuntime reports whether there is a runtime, and tries it on a candidate if that is not yet known.
func (j *Judge) hasRuntime(k *candidate) bool {
	j.mu.Lock()
	present, absent := j.present, j.absent != nil
	j.mu.Unlock()
	if present || absent {
		return present
	}
	_, err := j.run(k.Inputs)
	return !isAbsence(err)
}

func isAbsence(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, errNoRuntime)
}

// run calls the runtime, and notes if there is none.
func (j *Judge) run(inputs []float64) (outputs []float64, err error) {
	j.mu.Lock()
	err = j.absent
	j.mu.Unlock()
	switch {
	case err != nil:
		return nil, err
	case j.Runtime == nil:
		err = errNoRuntime
	default:
		outputs, err = j.Runtime(inputs)
		j.Task.Add(runtimeWork)
	}
	if want := len(j.Query.Values[prepare.Output]); err == nil && len(outputs) != want {
		err = fmt.Errorf("the runtime gave %d outputs for %d: %w", len(outputs), want, errors.ErrUnsupported)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.present = !isAbsence(err); !j.present {
		j.absent = err
	}
	return outputs, err
}

// meets reports whether the outputs of a runtime meet a case.
func (j *Judge) meets(c prepare.Given, inputs, outputs []float64) bool {
	if slices.ContainsFunc(outputs, math.IsNaN) {
		return false
	}
	return allHold(c.Constraints, j.variables(inputs, outputs))
}

// variables gives each variable the value that follows from some inputs and outputs.
func (j *Judge) variables(inputs, outputs []float64) func(prepare.Var) float64 {
	values := [...][]float64{prepare.Input: inputs, prepare.Output: outputs, prepare.Derived: nil}
	value := func(v prepare.Var) float64 { return values[v.Kind][v.Index] }
	values[prepare.Derived] = make([]float64, len(j.Query.Derived))
	if j.Query.Differentiates { // a runtime gives no derivatives
		values[prepare.Derived] = graph.Pick(evaluate[float64](j, inputs), j.Query.Values[prepare.Derived])
	}
	for i, d := range j.Query.Derived {
		if d.Op != prepare.Derivative {
			values[prepare.Derived][i] = derive(d, value)
		}
	}
	return value
}

// Unconfirmed reports whether the judge has seen a point that rounding may well make a counterexample, and had no
// runtime to decide that.
func (j *Judge) Unconfirmed() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.unconfirmed
}

// WhyUnconfirmed says what has kept the judge from accepting a point, or is empty.
func (j *Judge) WhyUnconfirmed() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case j.disputed && j.absent != nil:
		return fmt.Sprintf("an input violates the property in one way of running the model but not in another, and only a runtime can tell which counts: %v", j.absent)
	case j.unconfirmed, j.refusals > 0 && j.absent != nil:
		return fmt.Sprintf("the margin is so thin that rounding decides, and only a runtime can tell how: %v", j.absent)
	case j.refusals > 0:
		return "the property is violated in real arithmetic, but at no input tried did the runtime agree"
	case j.rejections > 0:
		return "some inputs meet the constraints as the search has them, but none that was tried meets the query as written. " +
			"That happens where a divisor may be 0, an output must be whole, or a strict comparison or an equality is only just met: " +
			"exclude that divisor, or give the comparison some room"
	}
	return ""
}
