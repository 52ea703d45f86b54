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
)

type robustnessCmd struct {
	sampleArgs
	Perturb   robustness.Perturbations `placeholder:"KIND=LIMIT" help:"Changes of a picture, in place of epsilon: any of brightness=B, contrast=C, rotation=DEGREES and shift=PIXELS together, or patch=SIDE at any position."`
	MaxRadius bool                     `xor:"suite" help:"Bracket each sample's largest safe epsilon, up to --epsilon or 1."`
	Rows      rowRanges                `placeholder:"RANGES" help:"The samples to verify, from 0, such as 100-199 or 3,7,20-. Default: all."`
	Timeout   timeLimit                `default:"60" placeholder:"SECONDS" help:"Time for each sample. Default: 60."`
	strictFlag

	Out             string `group:"Output:" placeholder:"FILE" help:"Write a CSV row for each sample."`
	HTML            string `group:"Output:" placeholder:"FILE" help:"Write a page with the curve of certified accuracy, and the counterexamples."`
	Counterexamples string `group:"Output:" placeholder:"DIR" help:"Write each counterexample as DIR/image_N.counterexample, .npy and .png. Those of an earlier run are removed."`
	Certificates    string `group:"Output:" placeholder:"DIR" help:"Prove each proved sample again, and write DIR/image_N.cert beside its query for deepmip check. Those of an earlier run are removed."`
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
	deepmip robustness mnist.onnx mnist.csv.gz --perturb rotation=10,brightness=0.1
	deepmip robustness cifar.onnx pictures/ --epsilon 2/255 \
	    --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225
	deepmip robustness price.onnx houses.csv --label-column price --epsilon 0.5,0,2 --tolerance 10`
}

// Validate is called by kong.
func (c *robustnessCmd) Validate() error {
	switch {
	case c.Epsilon == "" && !c.MaxRadius && len(c.Perturb) == 0:
		return errors.New("give --epsilon or --max-radius, or --perturb")
	case c.Suite != "" && len(c.Perturb) > 0:
		return errors.New("a suite has a box for each sample: --suite cannot go with --perturb")
	case c.Certificates != "" && len(c.Perturb) > 0:
		return errors.New("a certificate needs a query on the model's own inputs: --certificates cannot go with --perturb")
	case c.Suite != "" && c.changesModel():
		return errors.New("a suite holds the model as it is: --suite cannot go with --input-shape, --output, --normalize or --int8-sums")
	}
	if err := cmp.Or(c.checkNumbers(), c.Perturb.Check(c.Epsilon, c.Norm)); err != nil {
		return err
	}
	c.guard = c.newGuard()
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
	opts := c.options()
	opts.Perturb, opts.MaxRadius, opts.Curve = c.Perturb, c.MaxRadius, c.HTML != ""
	opts.Rows, opts.Timeout = c.Rows.spans, time.Duration(c.Timeout)
	opts.Certify = c.Certificates != ""
	return robustness.Load(ctx, c.Model, c.Data, opts)
}

// prepareOutputs writes the suite, and finds whatever is wrong with the other outputs before the work
// is done. Only then does it remove the counterexamples and certificates of an earlier run.
func (c *robustnessCmd) prepareOutputs(ctx context.Context, experiment *robustness.Experiment) (err error) {
	counterexamples, certificates := &outfile.Update{}, &outfile.Update{}
	if c.Counterexamples != "" {
		if counterexamples, err = experiment.ClaimCounterexamples(ctx, c.guard, c.Counterexamples); err != nil {
			return err
		}
		if err := os.MkdirAll(c.Counterexamples, 0o777); err != nil {
			return err
		}
	}
	if c.Certificates != "" {
		if certificates, err = experiment.ClaimCertificates(ctx, c.guard, c.Certificates); err != nil {
			return err
		}
		if err := os.MkdirAll(c.Certificates, 0o777); err != nil {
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
	return errors.Join(counterexamples.Commit(), certificates.Commit())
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
		saved := certificateJSON{Uncertified: result.Proof.Uncertified}
		if result.Proof.Certificate != nil {
			if saved.Certificate, err = result.Proof.Save(c.Certificates, result.Row); err != nil {
				return err
			}
		}
		result.Proof = robustness.Proof{} // which the page need not keep
		err = report.add(result, saved)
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
