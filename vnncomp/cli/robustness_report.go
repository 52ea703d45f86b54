package cli

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness"
)

// imageCounts is the summary of deepmip robustness.
type imageCounts struct {
	Images        int     `json:"images"`
	Proved        int     `json:"proved"`
	Violated      int     `json:"violated"`
	Misclassified int     `json:"misclassified"`
	Undecided     int     `json:"undecided"`
	Seconds       float64 `json:"seconds"`
}

// add counts an image and returns its verdict.
func (c *imageCounts) add(r robustness.ImageResult, elapsed time.Duration) string {
	c.Images++
	c.Seconds += elapsed.Seconds()
	switch {
	case r.Misclassified:
		c.Misclassified++
		return "misclassified"
	case r.Verdict == engine.Unsat:
		c.Proved++
		return "proved"
	case r.Verdict == engine.Sat:
		c.Violated++
		return "violated"
	}
	c.Undecided++
	return "undecided"
}

func (c imageCounts) String() string {
	return fmt.Sprintf("%d proved, %d violated, %d misclassified, %d undecided", c.Proved, c.Violated, c.Misclassified, c.Undecided)
}

// imageReport shows each image's result as it comes, and the counts at the end.
type imageReport struct {
	cmd   *robustnessCmd
	table *os.File // nil without --out
	bars  *mpb.Progress
	bar   *mpb.Bar // nil without a terminal

	mu     sync.Mutex // the bar reads the counts
	counts imageCounts
}

func newImageReport(cmd *robustnessCmd, total int) (*imageReport, error) {
	r := &imageReport{cmd: cmd}
	if cmd.Out != "" {
		var err error
		if r.table, err = os.Create(cmd.Out); err != nil {
			return nil, err
		}
	}
	if err := r.writeRow("image", "label", "verdict", "seconds", "stage", "gap", "nodes", "safe", "unsafe"); err != nil {
		return nil, err
	}
	if isTerminal(os.Stderr) {
		r.bars = mpb.New(mpb.WithOutput(os.Stderr))
		r.bar = r.bars.AddBar(int64(total), mpb.BarRemoveOnComplete(), mpb.BarWidth(16),
			mpb.PrependDecorators(decor.CountersNoUnit("%d/%d")),
			mpb.AppendDecorators(decor.Any(func(decor.Statistics) string {
				r.mu.Lock()
				defer r.mu.Unlock()
				return fmt.Sprintf("%d proved, %d violated, %d undecided  ", r.counts.Proved, r.counts.Violated, r.counts.Undecided)
			}), decor.AverageETA(decor.ET_STYLE_GO)))
	}
	return r, nil
}

func (r *imageReport) add(result robustness.ImageResult, elapsed time.Duration) error {
	r.mu.Lock()
	verdict := r.counts.add(result, elapsed)
	r.mu.Unlock()
	if r.cmd.MaxRadius && !r.cmd.JSON {
		fmt.Fprintf(r.stdout(), "image %d: %s\n", result.Image, radiusText(result))
	} else if r.bar == nil {
		fmt.Fprintf(os.Stderr, "image %d: %s in %.3f s\n", result.Image, verdict, elapsed.Seconds())
	}
	if r.bar != nil {
		r.bar.Increment()
	}
	gap := ""
	if verdict == "undecided" && !r.cmd.MaxRadius {
		gap = finiteCell(result.Gap)
	}
	return r.writeRow(strconv.Itoa(result.Image), strconv.Itoa(result.Label), verdict,
		fmt.Sprintf("%.4f", elapsed.Seconds()), result.Stage, gap, strconv.FormatInt(result.Nodes, 10),
		finiteCell(result.Safe), finiteCell(result.Unsafe))
}

// stdout prints above the bar if the two share a terminal.
func (r *imageReport) stdout() io.Writer {
	if r.bar != nil && isTerminal(os.Stdout) {
		return r.bars
	}
	return os.Stdout
}

func radiusText(r robustness.ImageResult) string {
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
func (r *imageReport) writeRow(cells ...string) error {
	if r.table == nil {
		return nil
	}
	return csv.NewWriter(r.table).WriteAll([][]string{cells})
}

// close prints the counts, unless the run failed before its first image.
func (r *imageReport) close() error {
	if r.bar != nil {
		r.bar.Abort(true)
		r.bars.Wait()
	}
	var closeErr, printErr error
	if r.table != nil {
		closeErr = r.table.Close()
	}
	switch c := r.counts; {
	case c.Images == 0:
	case r.cmd.JSON:
		printErr = printJSON(c)
	default:
		_, printErr = fmt.Printf("%s: %v (%.3f s an image)\n", count(c.Images, "image"), c, c.Seconds/float64(c.Images))
	}
	return errors.Join(closeErr, printErr)
}
