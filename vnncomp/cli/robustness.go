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

	"deepmip/vnncomp/internal/robustness"
)

type robustnessCmd struct {
	Model  string `arg:"" help:"An ONNX classifier."`
	Images string `arg:"" help:"A CSV table, gzipped or not. Each row holds a label and then the pixels."`

	Epsilon   *float64  `placeholder:"E" help:"How much each scaled pixel may change."`
	MaxRadius bool      `xor:"suite" help:"Bracket each image's largest safe epsilon, up to --epsilon or 1."`
	Rows      rowRanges `placeholder:"RANGES" help:"The images to verify, from 0, such as 100-199 or 3,7,20-. Default: all."`
	Timeout   timeLimit `default:"60" placeholder:"SECONDS" help:"Time for each image. Default: 60."`
	engineFlags

	Scale       *float64  `group:"Pixels:" placeholder:"S" help:"What pixels are divided by. Default: 255."`
	Clip        []float64 `group:"Pixels:" default:"0,1" placeholder:"LO,HI" help:"The range of a scaled pixel. Default: 0,1."`
	NoClip      bool      `group:"Pixels:" help:"Let pixels leave that range."`
	Mean        []float64 `group:"Pixels:" placeholder:"M" help:"What is then subtracted: one number, or one for each channel."`
	Std         []float64 `group:"Pixels:" placeholder:"D" help:"The deviation that the result is divided by, likewise."`
	Interleaved bool      `group:"Pixels:" help:"The table has each pixel's channels side by side (RGBRGB...)."`

	Out             string `group:"Output:" placeholder:"FILE" help:"Write a CSV row for each image."`
	Counterexamples string `group:"Output:" placeholder:"DIR" help:"Write each counterexample as DIR/image_N.counterexample."`
	Suite           string `group:"Output:" xor:"suite" placeholder:"DIR" help:"First write the instances as a VNN-COMP benchmark."`
	JSON            bool   `group:"Output:" help:"Print the counts as one JSON object."`
}

func (*robustnessCmd) Help() string {
	return `An image is proved if its label keeps the highest score for every input (clip(pixel/scale + change) - mean) / std, where no change exceeds epsilon.

Examples:

	deepmip robustness mnist.onnx mnist.csv.gz --epsilon 0.026 --timeout 3 --out rows.csv
	deepmip robustness mnist.onnx mnist.csv.gz --max-radius --rows 0-9
	deepmip robustness cifar.onnx cifar.csv --epsilon 0.008 --interleaved \
	    --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225`
}

// Validate is called by kong.
func (c *robustnessCmd) Validate() error {
	if c.Epsilon == nil && !c.MaxRadius {
		return errors.New("give --epsilon or --max-radius")
	}
	if c.Scale != nil && *c.Scale == 0 {
		return errors.New("--scale must be positive")
	}
	return refuseOverwrite("--out", c.Out, c.Model, c.Images)
}

func (c *robustnessCmd) Run(ctx context.Context) error {
	experiment, err := await(ctx, func() (*robustness.Experiment, error) { return c.prepare(ctx) })
	if err != nil {
		return err
	}
	report, err := newImageReport(c, experiment.Len())
	if err != nil {
		return err
	}
	for i := 0; i < experiment.Len() && err == nil; i++ {
		start := time.Now()
		var result robustness.ImageResult
		result, err = await(ctx, func() (robustness.ImageResult, error) { return experiment.Verify(ctx, i) })
		if err == nil && ctx.Err() != nil {
			err = stopped{ctx.Err()} // the image did not get its time
		}
		if err == nil {
			err = errors.Join(report.add(result, time.Since(start)), c.saveCounterexample(result))
		}
	}
	return errors.Join(err, report.close())
}

func (c *robustnessCmd) prepare(ctx context.Context) (*robustness.Experiment, error) {
	opts := robustness.Options{
		Epsilon: *cmp.Or(c.Epsilon, new(1.0)), MaxRadius: c.MaxRadius,
		Scale: *cmp.Or(c.Scale, new(0.0)), Clip: c.Clip, Mean: c.Mean, Std: c.Std, Interleaved: c.Interleaved,
		Rows: c.Rows.spans, Timeout: time.Duration(c.Timeout), Engine: c.apply(),
	}
	if c.NoClip {
		opts.Clip = nil
	}
	experiment, err := robustness.Load(ctx, c.Model, c.Images, opts)
	if err == nil && c.Suite != "" {
		err = experiment.WriteSuite(ctx, c.Suite)
	}
	if err == nil && c.Counterexamples != "" {
		err = os.MkdirAll(c.Counterexamples, 0o777)
	}
	return experiment, err
}

func (c *robustnessCmd) saveCounterexample(result robustness.ImageResult) error {
	if c.Counterexamples == "" || result.Witness == nil {
		return nil
	}
	name := fmt.Sprintf("image_%d.counterexample", result.Image)
	return os.WriteFile(filepath.Join(c.Counterexamples, name), result.Witness, 0o666)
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
