package robustness

import (
	"context"
	"fmt"
	"image/color"
	"math"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness/npy"
)

// Explanation is a set of features of a sample that fixes the model's prediction. A feature is a pixel of a
// picture, with all its channels, or else one value of the sample.
type Explanation struct {
	engine.Explanation
	Row        int
	ID         string
	Prediction string

	experiment *Experiment
	sample     *sample
}

// Explain explains the label of the first selected sample. When ctx ends, it returns what it has reached.
func (e *Experiment) Explain(ctx context.Context, progress func(engine.Progress)) (*Explanation, error) {
	s, err := e.sample(e.selected[0])
	if err != nil {
		return nil, err
	}
	fixed, box := e.boxAroundFixed(s, e.radius)
	problem, opts := e.problemIn(box, s, e.radius), e.opts.Engine
	for b, ball := range problem.Balls { // the rounding of the fixed features must take nothing from the others' radius
		for k, i := range ball.Inputs {
			problem.Balls[b].Radius += 2 * math.Abs(fixed[i]-ball.Centre[k]) / ball.Scale[k]
		}
	}
	opts.Progress = progress
	found, err := engine.Explain(ctx, problem, fixed, e.encoding.Features(), opts)
	return &Explanation{found, e.selected[0], s.id, e.name(s.want), e, s}, err
}

// IsPicture reports whether the samples are pictures.
func (e *Experiment) IsPicture() bool { return e.encoding.IsPicture() }

// Shape is the height and the width of a picture, or else the number of features.
func (x *Explanation) Shape() []int { return x.experiment.encoding.FeatureShape() }

// FeatureName is a feature's name in the data, or else its number.
func (x *Explanation) FeatureName(feature int) string {
	if names := x.experiment.set.Features; len(names) > 0 && !x.experiment.IsPicture() {
		return names[feature]
	}
	return fmt.Sprint("value ", feature)
}

// Value is that of a feature in the data. It is not for pictures.
func (x *Explanation) Value(feature int) float64 { return x.sample.values[feature] }

// Instead names what the witness of a needed feature gets in place of the prediction.
func (x *Explanation) Instead(n engine.Necessity) string {
	return x.experiment.instead(x.sample, x.experiment.model.own(n.Outputs))
}

// Witnesses is an NPY file with the model's input for each needed feature, in their order.
func (x *Explanation) Witnesses() []byte {
	var values []float64
	for _, n := range x.Needed {
		values = append(values, n.Inputs[:len(x.sample.inputs)]...)
	}
	input := x.experiment.model.input
	return npy.Encode(input.Type, append([]int{len(x.Needed)}, input.Shape...), values)
}

// PNG draws a picture with its needed pixels in blue, and the undecided ones in orange.
func (x *Explanation) PNG() []byte {
	marks := map[int]color.NRGBA{}
	for _, n := range x.Needed {
		marks[n.Feature] = color.NRGBA{0, 114, 255, 170}
	}
	for _, f := range x.Undecided {
		marks[f] = color.NRGBA{255, 150, 0, 170}
	}
	return x.experiment.encoding.MarkedPNG(x.sample.inputs, marks)
}
