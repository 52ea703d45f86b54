package witness

import (
	"errors"
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
)

// enter moves a point into the query's sets, and narrows its box to the options taken. In a ball it
// leaves room for the rounding to the input types. It returns nil if the box meets no option.
func (j *Judge) enter(box spec.Box, point []float64) (spec.Box, []float64) {
	if len(j.Query.Whole) > 0 {
		point = slices.Clone(point)
		for _, i := range j.Query.Whole {
			point[i] = math.Round(point[i])
		}
	}
	if j.Query.Sets.Empty() {
		return box, point
	}
	box, ok := j.Query.Sets.Nearest(box, point)
	if !ok {
		return box, nil
	}
	point = slices.Clone(point)
	for i, x := range point {
		point[i] = min(max(x, box.Lower[i]), box.Upper[i])
	}
	for _, b := range j.Query.GivenBalls {
		unit := 0x1p-50
		spacing := b.Length(func(k int) float64 {
			format := j.Query.Elements[b.Inputs[k]].Format()
			unit = max(unit, format.Unit())
			return format.Spacing(point[b.Inputs[k]])
		})
		// Whoever checks the witness adds up the norm in the input type.
		summing := 2 * unit * math.Sqrt(float64(len(b.Inputs)+16))
		b.Pull(point, box, b.Radius*(1-summing)-spacing)
	}
	return box, point
}

func (j *Judge) inBalls(x []float64) bool {
	return !slices.ContainsFunc(j.Query.GivenBalls, func(b spec.Ball) bool { return !(b.Distance(x) <= b.Radius) })
}

// fed returns some inputs with each fed one set to its output, and whether that changed any.
func (j *Judge) fed(inputs, outputs []float64) (next []float64, changed bool) {
	if len(j.Query.Fed) == 0 {
		return inputs, false
	}
	next = slices.Clone(inputs)
	for i, output := range j.Query.Fed {
		next[i] = representable(j.Query.Elements[i], outputs[output], math.Inf(-1), math.Inf(1))
	}
	return next, !slices.Equal(next, inputs)
}

// feed gives a candidate's fed inputs their values, and rounds those outputs to agree.
func (j *Judge) feed(k *candidate) {
	k.Inputs, _ = j.fed(k.Inputs, k.Outputs)
	for i, output := range j.Query.Fed {
		k.Outputs[output] = k.Inputs[i]
	}
}

// refeed gives a candidate's fed inputs the last digits that the runtime computes, if there is one. It
// reports whether the candidate still stands.
func (j *Judge) refeed(k *candidate) bool {
	if len(j.Query.Fed) == 0 {
		return true
	}
	inputs, outputs, err := j.runChained(k.Inputs)
	if err != nil {
		return isAbsence(err)
	}
	k.Inputs, k.Outputs = inputs, outputs
	return j.meets(k.given, inputs, outputs)
}

var errUnfed = errors.New("the runtime's output is no value of the input that it feeds")

// runChained runs the networks until each fed input is what the runtime makes of its output.
func (j *Judge) runChained(start []float64) (inputs, outputs []float64, err error) {
	inputs = start
	for range len(j.Query.Fed) + 1 {
		if outputs, err = j.run(inputs); err != nil {
			return nil, nil, err
		}
		next, changed := j.fed(inputs, outputs)
		if !changed {
			break
		}
		inputs = next
	}
	for i, output := range j.Query.Fed {
		if inputs[i] != outputs[output] {
			return nil, nil, errUnfed
		}
	}
	return inputs, outputs, nil
}
