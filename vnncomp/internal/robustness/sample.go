package robustness

import (
	"fmt"
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness/dataset"
)

// sample is one row or picture of the data, with what the model makes of it.
type sample struct {
	id              string
	values          []float64 // as in the file
	inputs, outputs []float64 // unchanged
	want            label
	failures        []failure
}

// sample reads a row of the data. It is for one goroutine at a time.
func (e *Experiment) sample(row int) (*sample, error) {
	source, err := e.set.At(row)
	if err != nil {
		return nil, err
	}
	return e.evaluate(source)
}

// evaluate decodes a sample, and runs the model on it.
func (e *Experiment) evaluate(source dataset.Sample) (*sample, error) {
	values, want, err := e.decode(source)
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
