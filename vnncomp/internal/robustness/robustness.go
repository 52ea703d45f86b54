// Package robustness verifies a classifier on a table of images, or writes that as a benchmark.
package robustness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/images"
)

// Options describe an experiment that asks whether a classifier keeps each image's
// label when every pixel may change. An input of the network is
//
//	(clip(pixel/Scale + change) - Mean) / Std,  with |change| <= Epsilon.
//
// Each of these numbers stands for the shortest decimal that reads as it, so 0.1 is a tenth.
type Options struct {
	Epsilon float64
	// MaxRadius brackets each image's largest safe change, up to Epsilon.
	MaxRadius bool
	// Scale is 255 if it is 0. A table that then seems to be scaled already is refused.
	Scale       float64
	Clip        []float64     // the least and the greatest scaled pixel; empty means no clipping
	Mean, Std   []float64     // empty, one number, or one for each channel
	Interleaved bool          // the table has the channels of a pixel side by side
	Rows        [][2]int      // ranges of images from 0, with both ends; empty means all
	Timeout     time.Duration // for each image; 0 means no limit
	Engine      engine.Options
}

// Experiment is a classifier and a table of images, ready to be verified one image at a time.
type Experiment struct {
	opts     Options
	model    string
	net      *network.Network
	classes  int
	encoding *images.Encoding
	images   []images.Image
	selected []int
}

// ImageResult is what is known about one image.
type ImageResult struct {
	Image, Label int
	// Misclassified means that the unchanged image does not get its label. Nothing is searched.
	Misclassified bool
	// Result is the answer at Epsilon: Unsat if the image is robust, Sat if it is not.
	engine.Result
	// Witness is the counterexample in the format of VNN-LIB 1.0, if the verdict is Sat.
	Witness []byte
	// Safe is the largest change proved safe, or 0. Unsafe is the least with a counterexample,
	// or +Inf.
	Safe, Unsafe float64
}

// Load reads an ONNX classifier and a CSV table, whose rows hold a label and then the
// pixels. Either may be gzipped.
func Load(ctx context.Context, model, table string, opts Options) (*Experiment, error) {
	if !(opts.Epsilon >= 0) || math.IsInf(opts.Epsilon, 0) {
		return nil, fmt.Errorf("epsilon must be finite and at least 0, not %v", opts.Epsilon)
	}
	net, err := onnx.Load(ctx, model)
	if err != nil {
		return nil, err
	}
	inputs, outputs := net.Inputs(), net.Outputs()
	if len(inputs) != 1 || len(outputs) != 1 || outputs[0].Len() < 2 {
		return nil, fmt.Errorf("%s: not a classifier: expected one input tensor, and one output tensor with a score for each of two or more classes", model)
	}
	r := &Experiment{opts: opts, model: model, net: net, classes: outputs[0].Len()}
	if r.encoding, err = images.NewEncoding(images.Transform{
		Scale: cmp.Or(opts.Scale, 255), Clip: opts.Clip, Mean: opts.Mean, Std: opts.Std, Interleaved: opts.Interleaved,
	}, inputs[0].Shape); err != nil {
		return nil, err
	}
	if r.images, err = images.Read(table, inputs[0].Len(), r.classes); err != nil {
		return nil, err
	}
	if opts.Scale == 0 && !slices.ContainsFunc(r.images, func(im images.Image) bool { return slices.Max(im.Pixels) > 1 }) {
		return nil, fmt.Errorf("%s: no pixel is above 1: give the scale, which is 1 if the pixels are scaled already", table)
	}
	if err := r.selectRows(); err != nil {
		return nil, fmt.Errorf("%s: %w", table, err)
	}
	for _, row := range r.selected {
		if err := r.encoding.Check(r.images[row]); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", table, r.images[row].Line, err)
		}
	}
	return r, nil
}

func (r *Experiment) selectRows() error {
	for _, span := range r.opts.Rows {
		if span[0] < 0 || span[0] >= len(r.images) {
			return fmt.Errorf("there is no image %d: the images are numbered from 0 to %d", span[0], len(r.images)-1)
		}
	}
	for row := range r.images {
		covers := func(span [2]int) bool { return span[0] <= row && row <= span[1] }
		if len(r.opts.Rows) == 0 || slices.ContainsFunc(r.opts.Rows, covers) {
			r.selected = append(r.selected, row)
		}
	}
	if len(r.selected) == 0 {
		return errors.New("the ranges hold no image")
	}
	return nil
}

// Len is the number of selected images.
func (r *Experiment) Len() int { return len(r.selected) }

// Verify decides the selected image i, where 0 <= i < Len. When ctx ends it returns promptly with
// what is known.
func (r *Experiment) Verify(ctx context.Context, i int) (ImageResult, error) {
	ctx, cancel := withImageTimeout(ctx, r.opts.Timeout)
	defer cancel()
	image := r.images[r.selected[i]]
	result := ImageResult{Image: r.selected[i], Label: image.Label, Unsafe: math.Inf(1)}
	scores, err := r.net.Eval(r.encoding.Box(image, 0).Lower)
	if err != nil {
		return result, err
	}
	for class, score := range scores {
		if class != image.Label && score >= scores[image.Label] {
			result.Misclassified, result.Unsafe = true, 0
			return result, nil
		}
	}
	share := time.Duration(0)
	if r.opts.MaxRadius {
		share = r.opts.Timeout / probesPerTimeout
	}
	probe := func(radius float64) (engine.Verdict, error) {
		ctx, cancel := withImageTimeout(ctx, share)
		defer cancel()
		found, err := engine.Verify(ctx, r.problem(image, radius), r.opts.Engine)
		result.record(radius, found)
		return found.Verdict, err
	}
	if r.opts.MaxRadius {
		err = bisectRadius(ctx, r.opts.Epsilon, probe)
		if result.Verdict == engine.Unsat && result.Safe < r.opts.Epsilon {
			result.Verdict = engine.Unknown
		}
	} else {
		_, err = probe(r.opts.Epsilon)
	}
	if err == nil && result.Verdict == engine.Sat {
		result.Witness, err = r.witness(image, result.Result)
	}
	return result, err
}

// record notes the answer at one radius. A counterexample gives way only to a nearer one.
func (r *ImageResult) record(radius float64, found engine.Result) {
	if found.Verdict == engine.Unsat {
		r.Safe = max(r.Safe, radius)
	}
	if found.Verdict == engine.Sat && radius < r.Unsafe {
		r.Result, r.Unsafe = found, radius
	} else if r.Verdict != engine.Sat {
		r.Result = found
	}
}

func withImageTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, timeout)
}

// problem asks for an input within radius of the image where another class scores no less than
// the label.
func (r *Experiment) problem(image images.Image, radius float64) engine.Problem {
	box := r.encoding.Box(image, radius)
	region := engine.Region{Lower: box.Lower, Upper: box.Upper}
	for class := range r.classes {
		if class != image.Label {
			lead := []engine.Term{{Coef: 1, Var: engine.Output(image.Label)}, {Coef: -1, Var: engine.Output(class)}}
			region.Cases = append(region.Cases, engine.Case{{Linear: engine.Linear{Terms: lead}}})
		}
	}
	return engine.Problem{
		Networks: []*network.Network{r.net},
		Regions:  []engine.Region{region},
		Accept:   func(inputs, _ []float64) bool { return box.Contains(inputs) },
	}
}
