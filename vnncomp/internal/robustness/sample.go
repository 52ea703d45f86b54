package robustness

import (
	"fmt"
	"math"
	"math/big"
	"slices"
	"sync"

	"deepmip/engine"
	"deepmip/engine/perturb"
	"deepmip/vnncomp/internal/robustness/dataset"
	"deepmip/vnncomp/internal/robustness/images"
)

// sample is one row or picture of the data, with what the model makes of it.
type sample struct {
	id              string
	values          []float64 // as in the file
	inputs, outputs []float64 // unchanged
	want            label
	failures        []failure
	// perturbed is the network on the parameters of the sample's changes. It is built once, for all radii.
	perturbed func() (*perturb.Perturbed, error)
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
	s.perturbed = sync.OnceValues(func() (*perturb.Perturbed, error) {
		return perturb.New(e.model.net, e.encoding.Picture(values), e.opts.Perturb.limits(e.radius))
	})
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

// region asks for an input of a box that misses the sample's label.
func (e *Experiment) region(s *sample, box images.Box) engine.Region {
	rest := e.model.rounded(s.inputs) // what the other rows of a batch hold
	return engine.Region{Lower: e.model.fill(box.Lower, rest), Upper: e.model.fill(box.Upper, rest), Cases: e.cases(s)}
}

// boxAroundFixed is for changing only some values of a sample. It returns the very numbers that the network gets
// where nothing changes, and a box of that radius which holds them.
func (e *Experiment) boxAroundFixed(s *sample, radius *big.Rat) (fixed []float64, box images.Box) {
	fixed, box = e.model.rounded(s.inputs), e.encoding.Box(s.values, radius)
	box.Widen(fixed)
	return e.model.fill(fixed, fixed), box
}

// cases lists the ways in which the network's outputs can miss the sample's label.
func (e *Experiment) cases(s *sample) (cases []engine.Case) {
	for _, f := range s.failures {
		cases = append(cases, engine.Case{f.constraint(e.model.first)})
	}
	return cases
}
