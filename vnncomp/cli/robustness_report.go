package cli

import (
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"deepmip/engine"
	"deepmip/vnncomp/internal/gallery"
	"deepmip/vnncomp/internal/robustness"
	"deepmip/vnncomp/internal/table"
)

// sampleReport shows how the data was read, each sample's result as it comes, and the totals.
type sampleReport struct {
	cmd        *robustnessCmd
	experiment *robustness.Experiment
	table      *os.File         // nil without --out
	page       *gallery.Gallery // nil without --html
	bars       *mpb.Progress
	bar        *mpb.Bar // nil without a terminal

	results []sampleJSON
	radii   []float64 // proved safe, if they are bracketed

	mu     sync.Mutex // the bar reads the counts
	counts robustness.Counts
}

type sampleJSON struct {
	Image   int        `json:"image"`
	ID      string     `json:"id,omitempty"`
	Label   string     `json:"label"`
	Verdict string     `json:"verdict"`
	Instead string     `json:"instead,omitempty"`
	Seconds float64    `json:"seconds"`
	Safe    float64    `json:"safe"`
	Unsafe  jsonNumber `json:"unsafe"`

	Arithmetic engine.Arithmetic `json:"arithmetic,omitempty"`
}

func newSampleReport(cmd *robustnessCmd, experiment *robustness.Experiment) (*sampleReport, error) {
	r := &sampleReport{cmd: cmd, experiment: experiment}
	if cmd.HTML != "" {
		if err := checkWritable(cmd.HTML); err != nil {
			return nil, err
		}
		r.page = gallery.New(experiment)
	}
	if cmd.Out != "" {
		var err error
		if r.table, err = os.Create(cmd.Out); err != nil {
			return nil, err
		}
	}
	if err := r.writeRow("image", "label", "verdict", "seconds", "stage", "gap", "nodes", "safe", "unsafe", "id", "instead"); err != nil {
		return nil, err
	}
	for _, line := range experiment.Describe().Lines {
		fmt.Fprintf(os.Stderr, "%-7s %s\n", line[0]+":", table.Printable(line[1]))
	}
	if isTerminal(os.Stderr) {
		r.showBar()
	}
	return r, nil
}

// checkWritable finds an unwritable path before the work is done, and leaves what is there.
func checkWritable(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return err
	}
	return file.Close()
}

func (r *sampleReport) showBar() {
	r.bars = mpb.New(mpb.WithOutput(os.Stderr))
	r.bar = r.bars.AddBar(int64(r.experiment.Len()), mpb.BarRemoveOnComplete(), mpb.BarWidth(16),
		mpb.PrependDecorators(decor.CountersNoUnit("%d/%d")),
		mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
			r.mu.Lock()
			defer r.mu.Unlock()
			return fmt.Sprintf("%d proved, %d violated, %d undecided  ", r.counts.Proved, r.counts.Violated, r.counts.Undecided)
		}), decor.AverageETA(decor.ET_STYLE_GO)))
}

func (r *sampleReport) add(result robustness.Result, elapsed time.Duration) error {
	r.mu.Lock()
	r.counts.Add(result, elapsed)
	r.mu.Unlock()
	verdict := result.Outcome()
	r.results = append(r.results, sampleJSON{
		Image: result.Row, ID: result.ID, Label: result.Name, Verdict: verdict, Instead: result.Instead,
		Seconds: elapsed.Seconds(), Safe: result.Safe, Unsafe: jsonNumber(result.Unsafe),
		Arithmetic: provedIn(result),
	})
	if r.cmd.MaxRadius && !result.Misclassified {
		r.radii = append(r.radii, result.Safe)
	}
	if r.page != nil {
		r.page.Add(result)
	}
	if r.cmd.MaxRadius && !r.cmd.JSON {
		fmt.Fprintf(r.stdout(), "image %d: %s\n", result.Row, radiusText(result))
	} else if r.bar == nil {
		fmt.Fprintf(os.Stderr, "image %d: %s in %.3f s\n", result.Row, verdict, elapsed.Seconds())
	}
	if r.bar != nil {
		r.bar.Increment()
	}
	gap := ""
	if verdict == "undecided" && !r.cmd.MaxRadius {
		gap = finiteCell(result.Gap)
	}
	return r.writeRow(strconv.Itoa(result.Row), result.Label, verdict,
		fmt.Sprintf("%.4f", elapsed.Seconds()), result.Stage, gap, strconv.FormatInt(result.Nodes, 10),
		finiteCell(result.Safe), finiteCell(result.Unsafe), table.EscapeCell(result.ID), table.EscapeCell(result.Instead))
}

// stdout prints above the bar if the two share a terminal.
func (r *sampleReport) stdout() io.Writer {
	if r.bar != nil && isTerminal(os.Stdout) {
		return r.bars
	}
	return os.Stdout
}

func radiusText(r robustness.Result) string {
	if r.Misclassified {
		return "misclassified"
	}
	text := "no radius proved"
	if r.Safe > 0 {
		text = fmt.Sprint("safe at ", r.Safe)
	}
	if r.Verdict == engine.Sat {
		text += fmt.Sprint(", violated at ", r.Unsafe)
	}
	return text
}

func finiteCell(x float64) string {
	if math.IsInf(x, 0) {
		return ""
	}
	return fmt.Sprint(x)
}

// writeRow keeps nothing in a buffer, so that a killed run loses no finished image.
func (r *sampleReport) writeRow(cells ...string) error {
	if r.table == nil {
		return nil
	}
	return csv.NewWriter(r.table).WriteAll([][]string{cells})
}

// close prints the totals and writes the page, unless the run failed before its first sample.
func (r *sampleReport) close(ctx context.Context) error {
	if r.bar != nil {
		r.bar.Abort(true)
		r.bars.Wait()
	}
	var err error
	if r.table != nil {
		err = r.table.Close()
	}
	if r.counts.Images == 0 {
		return err
	}
	radii := robustness.SumUp(r.radii)
	warning := r.experiment.Warning(ctx, r.counts.Misclassified, r.counts.Images)
	err = errors.Join(err, r.printTotals(radii, warning))
	if warning != "" {
		fmt.Fprintln(os.Stderr, "deepmip: warning:", warning)
	}
	if r.page != nil {
		err = errors.Join(err, r.page.Write(r.cmd.HTML, r.counts, radii, warning))
	}
	return err
}

func (r *sampleReport) printTotals(radii *robustness.Radii, warning string) error {
	if r.cmd.JSON {
		return printJSON(struct {
			robustness.Counts
			Radii   *robustness.Radii      `json:"radii,omitempty"`
			Warning string                 `json:"warning,omitempty"`
			Data    robustness.Description `json:"data"`
			Results []sampleJSON           `json:"results"`
		}{r.counts, radii, warning, r.experiment.Describe(), r.results})
	}
	if radii != nil {
		fmt.Printf("safe radii of %s: %v\n", count(radii.Count, "image"), radii)
	}
	_, err := fmt.Printf("%s: %v (%.3f s an image)\n", count(r.counts.Images, "image"), r.counts, r.counts.Seconds/float64(r.counts.Images))
	return err
}

// provedIn is the arithmetic of a sample's proof, if it has one.
func provedIn(result robustness.Result) engine.Arithmetic {
	if result.Verdict != engine.Unsat {
		return ""
	}
	return result.Arithmetic
}
