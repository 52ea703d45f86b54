package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/robustness"
)

type explainCmd struct {
	sampleArgs
	Row     uint32    `placeholder:"N" help:"The sample to explain, from 0. Default: the first."`
	Timeout timeLimit `default:"60" placeholder:"SECONDS" help:"Print the explanation reached and exit within this time from the start. Default: 60."`

	Picture   string `group:"Output:" placeholder:"FILE" help:"Draw a picture as a PNG file, with the needed pixels in blue and the undecided ones in orange."`
	Witnesses string `group:"Output:" placeholder:"FILE" help:"Write an NPY file with a counterexample for each needed feature."`
	JSON      bool   `group:"Output:" help:"Print one JSON object."`
}

func (*explainCmd) Help() string {
	return `While the features of the explanation are as in the sample, the prediction stays the same, whatever the others do within epsilon. A feature is a pixel of a picture, or else a value. Each of the explanation's is "needed", which a counterexample shows, or "undecided" if the time ran out first. The data is read as in robustness.

Examples:

	deepmip explain mnist.onnx mnist.csv.gz --row 8 --epsilon 0.02 --picture why.png
	deepmip explain loans.onnx loans.csv --row 17 --epsilon 0.1 --json`
}

// Validate is called by kong.
func (c *explainCmd) Validate() error {
	if c.Epsilon == "" {
		return errors.New("give --epsilon")
	}
	guard, ctx := c.newGuard(), context.Background() // kong has none to give
	return cmp.Or(c.checkNumbers(), guard.Claim(ctx, "--picture", c.Picture), guard.Claim(ctx, "--witnesses", c.Witnesses))
}

func (c *explainCmd) Run(ctx context.Context) error {
	ctx, cancel := withLimit(ctx, c.Timeout)
	defer cancel()
	experiment, err := await(ctx, func() (*robustness.Experiment, error) { return c.prepare(ctx) })
	if err != nil {
		return err
	}
	describeReading(experiment)
	// The engine is stopped early enough to finish its step and return the explanation reached.
	searching, stop := withLimit(ctx, c.Timeout-min(c.Timeout/10, timeLimit(2*time.Second)))
	defer stop()
	waiting, cancel := withoutSignals(ctx)
	defer cancel()
	status := showStatus()
	x, err := await(waiting, func() (*robustness.Explanation, error) { return experiment.Explain(searching, status.update) })
	status.close()
	if err = cmp.Or(exhaustion(ctx), err); err != nil {
		return err
	}
	switch x.Verdict {
	case engine.Unsat:
		return errors.Join(c.save(x), c.print(experiment, x))
	case engine.Timeout:
		return whyStopped(searching)
	}
	return fmt.Errorf("sample %d has no explanation, since even with no change its prediction is not proved: %s",
		x.Row, cmp.Or(x.Reason, "it is a tie, or rounding can change it"))
}

// prepare reads the data, and finds whatever is wrong with the outputs before the work is done.
func (c *explainCmd) prepare(ctx context.Context) (*robustness.Experiment, error) {
	opts := c.options()
	opts.Rows, opts.IgnoreLabels = [][2]int{{int(c.Row), int(c.Row)}}, true
	experiment, err := robustness.Load(ctx, c.Model, c.Data, opts)
	if err == nil && c.Picture != "" && !experiment.IsPicture() {
		err = fmt.Errorf("--picture: the samples of %s are no pictures", c.Data)
	}
	for _, file := range []string{c.Picture, c.Witnesses} {
		if err == nil && file != "" {
			err = outfile.CheckWritable(file)
		}
	}
	return experiment, err
}

func (c *explainCmd) save(x *robustness.Explanation) (err error) {
	if c.Picture != "" {
		err = outfile.Replace(c.Picture, x.PNG())
	}
	if c.Witnesses != "" {
		err = errors.Join(err, outfile.Replace(c.Witnesses, x.Witnesses()))
	}
	return err
}

func (c *explainCmd) print(experiment *robustness.Experiment, x *robustness.Explanation) error {
	if c.JSON {
		return printExplanationJSON(experiment, x)
	}
	fmt.Fprintln(os.Stderr, "The explanation holds", scope(x.Arithmetic))
	noun, kept := "feature", len(x.Needed)+len(x.Undecided)
	if experiment.IsPicture() {
		noun = "pixel"
	}
	var text strings.Builder
	fmt.Fprintf(&text, "the prediction %s is fixed by %d of %s: %d needed, %d undecided\n",
		table.Printable(x.Prediction), kept, count(kept+len(x.Free), noun), len(x.Needed), len(x.Undecided))
	if !experiment.IsPicture() {
		for _, n := range x.Needed {
			fmt.Fprintf(&text, "needed: %s = %v, or else the prediction may be %s\n", table.Printable(x.FeatureName(n.Feature)), x.Value(n.Feature), table.Printable(x.Instead(n)))
		}
		for _, f := range x.Undecided {
			fmt.Fprintf(&text, "undecided: %s = %v\n", table.Printable(x.FeatureName(f)), x.Value(f))
		}
	}
	_, err := fmt.Print(text.String())
	return err
}

func printExplanationJSON(experiment *robustness.Experiment, x *robustness.Explanation) error {
	needed, instead := []int{}, []string{}
	for _, n := range x.Needed {
		needed, instead = append(needed, n.Feature), append(instead, x.Instead(n))
	}
	return printJSON(struct {
		Row        int               `json:"row"`
		ID         string            `json:"id,omitempty"`
		Prediction string            `json:"prediction"`
		Arithmetic engine.Arithmetic `json:"arithmetic"`
		Shape      []int             `json:"shape"`
		Needed     []int             `json:"needed"`
		Instead    []string          `json:"instead"`
		Undecided  []int             `json:"undecided"`
		Seconds    float64           `json:"seconds"`
		Work       int64             `json:"work"`
		robustness.Change
		Data robustness.Description `json:"data"`
	}{
		x.Row, x.ID, x.Prediction, x.Arithmetic, x.Shape(), needed, instead, append([]int{}, x.Undecided...),
		time.Since(started).Round(time.Microsecond).Seconds(), x.Work, experiment.Change(), experiment.Describe(),
	})
}
