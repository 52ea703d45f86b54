package robustness

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"

	"deepmip/vnncomp/internal/npy"
)

// SaveCounterexample writes that of a violated sample N to dir: image_N.counterexample is the
// witness to its query, image_N.npy the model's input, and image_N.png its picture, if it is one.
func (e *Experiment) SaveCounterexample(dir string, r Result) error {
	witness, err := e.witness(r)
	if err != nil {
		return err
	}
	inputs := r.Inputs[:len(r.sample.inputs)]
	files := map[string][]byte{
		"counterexample": witness,
		"npy":            npy.Encode(e.model.input.Type, e.model.input.Shape, inputs),
	}
	if e.encoding.IsPicture() {
		files["png"] = e.encoding.PNG(inputs, r.sample.inputs)
	}
	for extension, data := range files {
		name := fmt.Sprintf("image_%d.%s", r.Row, extension)
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o666); err != nil {
			return err
		}
	}
	return nil
}

// Exhibit is a counterexample beside its original: as pictures, or else as a list of features.
type Exhibit struct {
	Original, Changed, Change []byte // PNG files
	Features                  []Feature
	Omitted                   int // the features that are not listed, since they changed least
}

// Feature is one value of a sample, in the units of its file.
type Feature struct {
	Name              string
	Original, Changed float64
}

// Exhibit shows the counterexample of a violated sample.
func (e *Experiment) Exhibit(r Result) Exhibit {
	const listed = 12
	original := r.sample.inputs
	inputs := r.Inputs[:len(original)]
	if e.encoding.IsPicture() {
		return Exhibit{
			Original: e.encoding.PNG(original, original),
			Changed:  e.encoding.PNG(inputs, original),
			Change:   e.encoding.ChangePNG(inputs, original),
		}
	}
	var features []Feature
	for i, changed := range e.encoding.Pixels(inputs) {
		feature := Feature{fmt.Sprint("value ", i), r.sample.values[i], changed}
		if e.set.Features != nil {
			feature.Name = e.set.Features[i]
		}
		features = append(features, feature)
	}
	if len(features) <= listed {
		return Exhibit{Features: features}
	}
	slices.SortStableFunc(features, func(a, b Feature) int {
		return cmp.Compare(math.Abs(b.Changed-b.Original), math.Abs(a.Changed-a.Original))
	})
	return Exhibit{Features: slices.Clone(features[:listed]), Omitted: len(features) - listed}
}
