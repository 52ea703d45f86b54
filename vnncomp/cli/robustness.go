package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/robustness"
	"deepmip/vnncomp/internal/robustness/dataset"
)

type robustnessCmd struct {
	Model string `arg:"" help:"An ONNX classifier or regressor."`
	Data  string `arg:"" help:"A table, an NPY or NPZ file, a PNG or JPEG picture, or a folder of pictures with a folder for each class."`

	Epsilon   robustness.Epsilon `placeholder:"E" help:"How much each scaled value may change, such as 0.03 or 8/255. A list, or @FILE, has a radius for each feature or channel."`
	Norm      robustness.Norm    `placeholder:"1|2|inf" help:"What epsilon limits: the sum of the changes, their Euclidean length, or each by itself. Default: inf."`
	MaxRadius bool               `xor:"suite" help:"Bracket each sample's largest safe epsilon, up to --epsilon or 1."`
	Threshold *float64           `xor:"task" placeholder:"T" help:"Where class 1 starts, for a binary classifier with one output. Default: 0.5 after a sigmoid."`
	Tolerance *float64           `xor:"task,classes" placeholder:"T" help:"The model is a regressor, and must stay this near to the label."`
	Rows      rowRanges          `placeholder:"RANGES" help:"The samples to verify, from 0, such as 100-199 or 3,7,20-. Default: all."`
	Timeout   timeLimit          `default:"60" placeholder:"SECONDS" help:"Time for each sample. Default: 60."`
	strictFlag
	engineFlags
	modelFlags

	Arithmetic engine.Arithmetic `enum:"auto,real,machine" default:"auto" placeholder:"A" help:"What a proof must hold for: real, machine or auto, as in verify. Default: auto."`

	LabelColumn  []string `group:"Data:" placeholder:"C" help:"The table's label: a name, a number from 1, first, last or none. A regressor may have several."`
	IDColumn     string   `group:"Data:" placeholder:"C" help:"The column that names each row."`
	SkipColumns  []string `group:"Data:" placeholder:"C" help:"Columns that are no inputs."`
	InputColumns []string `group:"Data:" placeholder:"C" help:"The columns that are inputs, in the model's order. Default: all others, as they stand."`
	Header       *bool    `group:"Data:" negatable:"" help:"Whether a table's first row names its columns. Default: as its cells show."`
	Arrays       []string `group:"Data:" placeholder:"X,Y" help:"The arrays of an NPZ file that hold the samples and the labels."`
	Labels       string   `group:"Data:" placeholder:"FILE" help:"An NPY file or a table with a label for each sample."`
	Classes      []string `group:"Data:" xor:"classes" placeholder:"NAME" help:"The classes' names, in the model's order."`
	IgnoreLabels bool     `group:"Data:" help:"Hold each sample to the model's own prediction, as if there were no labels."`

	Scale       *float64  `group:"Values:" placeholder:"S" help:"What values are divided by. Default: 255 for pixels, and otherwise 1."`
	Clip        []float64 `group:"Values:" placeholder:"LO,HI" help:"The range of a scaled value. Default: 0,1, unless unscaled values lie outside it."`
	NoClip      bool      `group:"Values:" help:"Let values leave that range."`
	Mean        []float64 `group:"Values:" placeholder:"M" help:"What is then subtracted: one number, or one for each channel or feature."`
	Std         []float64 `group:"Values:" placeholder:"D" help:"The deviation that the result is divided by, likewise."`
	Interleaved bool      `group:"Values:" help:"A row has each pixel's channels side by side (RGBRGB...)."`

	Out             string `group:"Output:" placeholder:"FILE" help:"Write a CSV row for each sample."`
	HTML            string `group:"Output:" placeholder:"FILE" help:"Write a page with the curve of certified accuracy, and the counterexamples."`
	Counterexamples string `group:"Output:" placeholder:"DIR" help:"Write each counterexample as DIR/image_N.counterexample, .npy and .png. Those of an earlier run are removed."`
	Suite           string `group:"Output:" xor:"suite" placeholder:"DIR" help:"First write the instances as a VNN-COMP benchmark."`
	JSON            bool   `group:"Output:" help:"Print the counts and the results as one JSON object."`

	guard *outfile.Guard // knows the inputs, --out and --html
}

func (*robustnessCmd) Help() string {
	return `A sample is proved if it keeps its label for every input (clip(value/scale + change) - mean) / std, where no change exceeds epsilon. With --norm 1 or 2, that norm of all the changes does not. Without labels, the model's own prediction serves.

Examples:

	deepmip robustness mnist.onnx mnist.csv.gz --epsilon 0.026 --timeout 3 --out rows.csv
	deepmip robustness mnist.onnx test.npz --max-radius --rows 0-9 --html report.html
	deepmip robustness mnist.onnx mnist.csv.gz --norm 2 --epsilon 0.3
	deepmip robustness cifar.onnx pictures/ --epsilon 2/255 \
	    --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225
	deepmip robustness price.onnx houses.csv --label-column price --epsilon 0.5,0,2 --tolerance 10`
}

// Validate is called by kong.
func (c *robustnessCmd) Validate() error {
	finite := func(x *float64) bool { return x == nil || !math.IsNaN(*x) && !math.IsInf(*x, 0) }
	switch {
	case c.Epsilon == "" && !c.MaxRadius:
		return errors.New("give --epsilon or --max-radius")
	case c.Scale != nil && *c.Scale == 0:
		return errors.New("--scale must be positive")
	case !finite(c.Threshold):
		return errors.New("--threshold must be finite")
	case !finite(c.Tolerance) || c.Tolerance != nil && *c.Tolerance < 0:
		return errors.New("--tolerance must be finite and at least 0")
	case c.Suite != "" && c.changesModel():
		return errors.New("a suite holds the model as it is: --suite cannot go with --input-shape, --output, --normalize or --int8-sums")
	}
	c.guard = &outfile.Guard{}
	c.guard.ReadsModel(c.Model)
	c.guard.Reads(append(dataset.Files(c.Data), c.Labels)...)
	if radii, inFile := strings.CutPrefix(string(c.Epsilon), "@"); inFile {
		c.guard.Reads(radii)
	}
	ctx := context.Background() // kong has none to give
	return errors.Join(c.guard.Claim(ctx, "--out", c.Out), c.guard.Claim(ctx, "--html", c.HTML))
}

func (c *robustnessCmd) Run(ctx context.Context) error {
	experiment, err := await(ctx, func() (*robustness.Experiment, error) { return c.prepare(ctx) })
	if err != nil {
		return err
	}
	if err := c.prepareOutputs(ctx, experiment); err != nil {
		return err
	}
	report := newSampleReport(c, experiment)
	err = c.verify(ctx, experiment, report)
	if err := errors.Join(err, report.close(ctx)); err != nil {
		return err
	}
	return c.outcome(report.counts.Violated+report.counts.Misclassified > 0, report.counts.Undecided > 0)
}

func (c *robustnessCmd) prepare(ctx context.Context) (*robustness.Experiment, error) {
	settings := c.apply()
	settings.Arithmetic = c.Arithmetic
	return robustness.Load(ctx, c.Model, c.Data, robustness.Options{
		Epsilon: cmp.Or(c.Epsilon, "1"), Norm: c.Norm, MaxRadius: c.MaxRadius, Curve: c.HTML != "",
		Rows: c.Rows.spans, Timeout: time.Duration(c.Timeout), Engine: settings, Ports: c.ports(),
		Threshold: c.Threshold, Tolerance: c.Tolerance,
		Scale: *cmp.Or(c.Scale, new(0.0)), Clip: c.Clip, NoClip: c.NoClip, Mean: c.Mean, Std: c.Std, Interleaved: c.Interleaved,
		LabelColumns: c.LabelColumn, IDColumn: c.IDColumn, SkipColumns: c.SkipColumns, InputColumns: c.InputColumns,
		Header: c.Header, Arrays: c.Arrays, Labels: c.Labels, Classes: c.Classes, IgnoreLabels: c.IgnoreLabels,
	})
}

// prepareOutputs writes the suite, and finds whatever is wrong with the other outputs before the work
// is done. Only then does it remove the counterexamples of an earlier run.
func (c *robustnessCmd) prepareOutputs(ctx context.Context, experiment *robustness.Experiment) (err error) {
	earlier := &outfile.Update{}
	if c.Counterexamples != "" {
		if earlier, err = experiment.ClaimCounterexamples(ctx, c.guard, c.Counterexamples); err != nil {
			return err
		}
		if err := os.MkdirAll(c.Counterexamples, 0o777); err != nil {
			return err
		}
	}
	if c.Suite != "" {
		if err := experiment.WriteSuite(ctx, c.guard, c.Suite); err != nil {
			return err
		}
	}
	for _, file := range []string{c.HTML, c.Out} {
		if file == "" {
			continue
		}
		if err := cmp.Or(os.MkdirAll(filepath.Dir(file), 0o777), outfile.CheckWritable(file)); err != nil {
			return err
		}
	}
	return earlier.Commit()
}

// verify decides the selected samples, and reports each in order.
func (c *robustnessCmd) verify(ctx context.Context, experiment *robustness.Experiment, report *sampleReport) error {
	for result, err := range experiment.Verify(ctx) {
		if ctx.Err() != nil {
			return whyStopped(ctx)
		}
		if err != nil {
			return err
		}
		err = report.add(result)
		if c.Counterexamples != "" && result.Verdict == engine.Sat {
			err = errors.Join(err, experiment.SaveCounterexample(c.Counterexamples, result))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// rowRanges is a flag such as 3,7,100-199,500-.
type rowRanges struct{ spans [][2]int }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *rowRanges) UnmarshalText(text []byte) error {
	for part := range strings.SplitSeq(string(text), ",") {
		from, to, isRange := strings.Cut(strings.TrimSpace(part), "-")
		if !isRange {
			to = from
		}
		first, errFirst := strconv.Atoi(from)
		last, errLast := strconv.Atoi(cmp.Or(to, strconv.Itoa(math.MaxInt)))
		if errFirst != nil || errLast != nil || last < first {
			return fmt.Errorf("expected N, FIRST-LAST or FIRST-, but got %q", part)
		}
		r.spans = append(r.spans, [2]int{first, last})
	}
	return nil
}
