package robustness

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
)

// Exhibit is a sample that misses its label, as pictures or else as a list of features. A violated sample
// stands beside its counterexample, and a misclassified one stands alone.
type Exhibit struct {
	Original, Changed, Change []byte // PNG files
	Features                  []Feature
	Outputs                   []Output // of a regressor
}

// Feature is one value of a sample, in the units of its file.
type Feature struct {
	Name              string
	Original, Changed float64
}

// Difference is 0 for a feature that the counterexample leaves as it is.
func (f Feature) Difference() float64 { return f.Changed - f.Original }

// Output is one of a regressor's outputs, with the value that it should be near.
type Output struct {
	Feature
	Label float64
}

// Exhibit shows a violated or a misclassified sample.
func (e *Experiment) Exhibit(r Result) Exhibit {
	original := r.sample.inputs
	inputs, outputs := original, r.sample.outputs
	if !r.Misclassified {
		inputs, outputs = r.Inputs[:len(original)], e.model.own(r.Outputs)
	}
	var x Exhibit
	for i, want := range r.sample.want.values {
		x.Outputs = append(x.Outputs, Output{Feature{e.outputName(i), r.sample.outputs[i], outputs[i]}, want})
	}
	if !e.isDrawn() {
		x.Features = e.features(r.sample, inputs)
		return x
	}
	x.Original = e.encoding.PNG(original, original)
	if !r.Misclassified {
		x.Changed, x.Change = e.encoding.PNG(inputs, original), e.encoding.ChangePNG(inputs, original)
	}
	return x
}

// features compares some inputs with a sample. Rounding to the model's input type is no change.
func (e *Experiment) features(s *sample, inputs []float64) []Feature {
	unchanged := e.encoding.Pixels(e.model.rounded(s.inputs))
	features := make([]Feature, len(s.values))
	for i, changed := range e.encoding.Pixels(e.model.rounded(inputs)) {
		if changed == unchanged[i] {
			changed = s.values[i]
		}
		features[i] = Feature{fmt.Sprint("value ", i), s.values[i], changed}
		if e.set.Features != nil {
			features[i].Name = e.set.Features[i]
		}
	}
	return features
}

// outputName is the name of the label's column, or else that of the model's output.
func (e *Experiment) outputName(i int) string {
	name := cmp.Or(e.model.net.Outputs()[0].Name, "output")
	switch {
	case len(e.set.LabelNames) == e.model.count && e.set.LabelNames[i] != "":
		return e.set.LabelNames[i]
	case e.model.count == 1:
		return name
	}
	return fmt.Sprintf("%s[%d]", name, i)
}

// isDrawn reports whether samples are shown as pictures. A table with named columns is not, however many it
// has, unless the names only number pixels, as pixel0, 12, 1x1 and r_5 do.
func (e *Experiment) isDrawn() bool {
	pixel := regexp.MustCompile(`(?i)^(pixel|pix|px|p|[rgb])?[\W_]*\d[\W\dx_rgb]*$`)
	return e.encoding.IsPicture() && !slices.ContainsFunc(e.set.Features, func(name string) bool { return !pixel.MatchString(name) })
}

// IsRegression reports whether labels are values and not classes.
func (e *Experiment) IsRegression() bool {
	_, regression := e.task.(regressor)
	return regression
}
