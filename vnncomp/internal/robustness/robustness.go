// Package robustness verifies that a classifier or a regressor keeps the label of each sample in a
// data set when the sample changes a little, or writes that as a benchmark.
package robustness

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"strings"
	"time"

	"deepmip/engine"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/robustness/dataset"
)

// Options describe an experiment. An input of the network is
//
//	(clip(value/Scale + change) - Mean) / Std,  with |change| <= Epsilon.
//
// Each number stands for the shortest decimal that reads as it, so 0.1 is a tenth.
type Options struct {
	Epsilon Epsilon // empty means 1, or for a patch the whole clipping range
	// Perturb names other changes. Their limits take the place of Epsilon, except that it holds inside a patch.
	Perturb Perturbations
	Norm    Norm // in which the changes, each divided by its weight, are at most Epsilon
	// MaxRadius brackets each sample's largest safe change closely, up to Epsilon.
	MaxRadius bool
	// Curve brackets it roughly, once the answer at Epsilon is in, and may take Timeout again.
	Curve bool
	// Certify proves each sample again at its safe radius, for a certificate. That may take Timeout again.
	Certify bool
	Rows    [][2]int       // ranges of samples from 0, with both ends; empty means all
	Timeout time.Duration  // for each sample; 0 means no limit
	Engine  engine.Options // its Threads and Memory are for all the samples together
	Ports   onnx.Ports

	Threshold *float64 // makes a model with one output a binary classifier
	Tolerance *float64 // makes the model a regressor

	Scale       float64   // 0 lets the values decide
	Clip        []float64 // the least and the greatest scaled value; empty lets the values decide
	NoClip      bool
	Mean, Std   []float64 // empty, one number, or one for each channel
	Interleaved bool      // a flat sample has the channels of a pixel side by side

	LabelColumns, SkipColumns, InputColumns []string // see dataset.Layout
	IDColumn                                string
	Header                                  *bool    // whether a table has one; nil lets its cells decide
	Arrays                                  []string // of an NPZ file: the samples, and perhaps the labels
	Labels                                  string   // a file that has the labels
	Classes                                 []string // their names, in the model's order
	IgnoreLabels                            bool     // hold each sample to the model's own prediction
}

// Experiment is a model and a data set, ready to be verified.
type Experiment struct {
	reader
	*reading
	opts     Options
	radius   *big.Rat // Epsilon, or 1 if that is a list of weights
	selected []int
}

// defaultMemory is what engine.Options documents for a Memory of 0.
const defaultMemory = 2 << 30

// Load reads a model and the data for it, and checks every selected sample.
func Load(ctx context.Context, modelPath, dataPath string, opts Options) (*Experiment, error) {
	opts.Engine.Threads = cmp.Or(opts.Engine.Threads, runtime.GOMAXPROCS(0))
	opts.Engine.Memory = cmp.Or(opts.Engine.Memory, defaultMemory)
	e := &Experiment{opts: opts, reader: reader{path: dataPath, surveys: map[string]*surveyed{}}}
	var err error
	if e.radius, e.weights, err = cmp.Or(opts.Epsilon, "1").resolve(ctx); err != nil {
		return nil, err
	}
	file, err := onnx.Open(ctx, modelPath)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	open := openShape(file, opts.Ports)
	if e.source, err = dataset.Open(ctx, dataPath, opts.Arrays); err != nil {
		return nil, err
	}
	if opts.Labels != "" {
		if e.list, err = dataset.OpenList(ctx, opts.Labels); err != nil {
			return nil, err
		}
	}
	if shape := open.fit(e.source); shape != nil {
		opts.Ports.Shapes = map[string][]int{"": shape}
		open = nil
	}
	if e.model, err = loadModel(file, modelPath, opts.Ports); err != nil {
		return nil, open.explain(modelPath, err)
	}
	e.width = e.model.width(opts.Engine.Threads, opts.Engine.Memory)
	set, err := e.fitModel()
	if isMisfit(err) {
		err = open.explain(modelPath, err)
	}
	if err != nil {
		return nil, err
	}
	if e.task, err = e.model.task(opts); err != nil {
		return nil, err
	}
	if e.reading, err = e.choose(ctx, opts, set); err != nil {
		return nil, err
	}
	if err := e.fitPerturbations(); err != nil {
		return nil, err
	}
	if err := e.selectRows(); err != nil {
		return nil, fmt.Errorf("%s: %w", dataPath, err)
	}
	if err := e.checkSelected(ctx); err != nil {
		return nil, err
	}
	return e, e.checkBatch()
}

// fitModel settles on the view of the network that the samples fit: its whole input, or one row of it.
func (e *Experiment) fitModel() (*dataset.Set, error) {
	set, err := e.samples(e.opts)
	row := e.model.firstRow()
	if row == nil {
		return set, err
	}
	listsRows := len(e.source.Shape()) == len(row.input.Shape) // and may happen to fill one batch
	if !isMisfit(err) && !listsRows {
		return set, err
	}
	e.model = row
	return e.samples(e.opts)
}

// resultSize is the memory that is set aside for a selected sample's result, in the report and on the page.
const resultSize = 1 << 10

func (e *Experiment) selectRows() error {
	total := e.survey.Len
	spans := slices.SortedFunc(slices.Values(e.opts.Rows), func(a, b [2]int) int { return cmp.Compare(a[0], b[0]) })
	if len(spans) == 0 {
		spans = [][2]int{{0, total - 1}}
	}
	next := 0 // the first row that is not selected yet
	for _, span := range spans {
		if span[0] < 0 || span[0] >= total {
			return fmt.Errorf("there is no sample %d: the samples are numbered from 0 to %d", span[0], total-1)
		}
		for next = max(next, span[0]); next <= min(span[1], total-1); next++ {
			if int64(len(e.selected)) >= max(1, e.opts.Engine.Memory/resultSize) {
				return fmt.Errorf("there are %d samples, but the memory has room for the results of %d: choose some with --rows, such as 0-%d, or allow more with --memory",
					total, len(e.selected), len(e.selected)-1)
			}
			e.selected = append(e.selected, next)
		}
	}
	if len(e.selected) == 0 {
		return errors.New("the ranges hold no sample")
	}
	return nil
}

// decode returns a sample's values and its label. want is nil if it is held to the model's own prediction.
func (e *Experiment) decode(sample dataset.Sample) (values []float64, want *label, err error) {
	if values, err = sample.Values(); err != nil || e.parse == nil {
		return values, nil, err
	}
	given, err := e.labelOf(sample)
	return values, &given, err
}

// checkSelected finds a faulty sample before hours are spent on the others.
func (e *Experiment) checkSelected(ctx context.Context) error {
	if e.surveyFoundNoFault() {
		return nil
	}
	// Decoding pictures takes far longer than reading them, so each chunk is decoded in parallel.
	for rows := range slices.Chunk(e.selected, 4*e.width) {
		samples := make([]dataset.Sample, len(rows))
		for i, row := range rows {
			var err error
			if samples[i], err = e.set.At(row); err != nil {
				return err
			}
		}
		err := forEach(len(rows), e.width, func(i int) error { return e.check(ctx, samples[i]) })
		if err != nil {
			return err
		}
	}
	return nil
}

// surveyFoundNoFault reports whether the survey has seen every value and every different label, and all
// of them are valid. That saves a pass over the file.
func (e *Experiment) surveyFoundNoFault() bool {
	return e.set.White == 0 && len(e.distinct.samples) < e.distinct.limit &&
		e.encoding.Check([]float64{e.survey.Least, e.survey.Greatest}) == nil
}

func (e *Experiment) check(ctx context.Context, sample dataset.Sample) error {
	values, _, err := e.decode(sample)
	if err != nil {
		return err
	}
	if err := errors.Join(e.encoding.Check(values), ctx.Err()); err != nil {
		return fmt.Errorf("%v: %w", sample.Place, err)
	}
	return nil
}

// checkBatch refuses a model that was exported for a batch whose rows influence each other.
func (e *Experiment) checkBatch() error {
	if e.model.batch == 1 {
		return nil
	}
	last, err := e.set.At(e.selected[e.Len()-1])
	if err != nil {
		return err
	}
	values, err := last.Values()
	if err != nil {
		return err
	}
	return e.model.checkRowsApart(e.encoding.Inputs(values))
}

// Len is the number of selected samples.
func (e *Experiment) Len() int { return len(e.selected) }

// Limit is the largest radius in question. With a radius for each feature it is 1, and every radius
// in a result is a multiple of those.
func (e *Experiment) Limit() float64 {
	limit, _ := e.radius.Float64()
	return limit
}

// Multiplies names what every radius in a result is a multiple of. It is empty if they are in scaled values.
func (e *Experiment) Multiplies() string {
	switch {
	case e.opts.Perturb.parametric():
		return "limits"
	case e.weights != nil:
		return "radii"
	}
	return ""
}

// EpsilonText names the largest change, on one line.
func (e *Experiment) EpsilonText() string {
	if e.weights != nil {
		return "the given radius"
	}
	if e.opts.Epsilon == "" || strings.HasPrefix(string(e.opts.Epsilon), "@") {
		return fmt.Sprint(e.Limit())
	}
	return strings.Join(strings.Fields(string(e.opts.Epsilon)), "")
}
