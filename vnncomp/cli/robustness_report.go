package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"sync"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/robustness"
	"deepmip/vnncomp/internal/robustness/gallery"
)

// sampleReport shows how the data was read, each sample's result as it comes, and the totals.
type sampleReport struct {
	cmd        *robustnessCmd
	experiment *robustness.Experiment
	table      *outfile.Log     // nil without --out
	page       *gallery.Gallery // nil without --html
	bars       *mpb.Progress
	bar        *mpb.Bar // nil without a terminal

	results []sampleJSON // only with --json
	radii   []float64    // proved safe, if they are bracketed
	proofs  robustness.Proofs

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

	Arithmetic engine.Arithmetic  `json:"arithmetic,omitempty"`
	Reason     string             `json:"reason,omitempty"`
	Parameters map[string]float64 `json:"parameters,omitempty"`
	certificateJSON
}

// tableHeader names the columns of --out.
const tableHeader = "image,label,verdict,seconds,stage,gap,nodes,safe,unsafe,id,instead,arithmetic,reason"

func newSampleReport(cmd *robustnessCmd, experiment *robustness.Experiment) *sampleReport {
	r := &sampleReport{cmd: cmd, experiment: experiment, proofs: robustness.Proofs{}}
	if cmd.HTML != "" {
		r.page = gallery.New(experiment)
	}
	if cmd.Out != "" {
		r.table = &outfile.Log{Path: cmd.Out}
	}
	describeReading(experiment)
	if isTerminal(os.Stderr) {
		r.showBar()
	}
	return r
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

func (r *sampleReport) add(result robustness.Result, saved certificateJSON) error {
	r.mu.Lock()
	r.counts.Add(result)
	r.mu.Unlock()
	r.proofs.Add(result)
	verdict := result.Outcome()
	if r.cmd.JSON {
		parameters := map[string]float64{}
		for _, p := range result.Parameters {
			parameters[p.Name] = p.Value
		}
		r.results = append(r.results, sampleJSON{
			Image: result.Row, ID: result.ID, Label: result.Name, Verdict: verdict, Instead: result.Instead,
			Seconds: result.Elapsed.Seconds(), Safe: result.Safe, Unsafe: jsonNumber(result.Unsafe),
			Arithmetic: result.SafeIn, Reason: result.Obstacle(), Parameters: parameters, certificateJSON: saved,
		})
	}
	if r.cmd.MaxRadius && !result.Misclassified {
		r.radii = append(r.radii, result.Safe)
	}
	if r.page != nil {
		r.page.Add(result)
	}
	r.printSample(result)
	if saved.Uncertified != "" {
		fmt.Fprintf(r.stderr(), "sample %d: no certificate, because %s\n", result.Row, table.Printable(saved.Uncertified))
	}
	if r.bar != nil {
		r.bar.Increment()
	}
	gap := ""
	if verdict == "undecided" && !r.cmd.MaxRadius {
		gap = finiteCell(result.Gap)
	}
	cells := []string{strconv.Itoa(result.Row), result.Label, verdict,
		fmt.Sprintf("%.4f", result.Elapsed.Seconds()), result.Stage, gap, strconv.FormatInt(result.Nodes, 10),
		finiteCell(result.Safe), finiteCell(result.Unsafe), result.ID, result.Instead, string(result.SafeIn), result.Obstacle()}
	if len(r.cmd.Perturb) > 0 {
		cells = append(cells, result.Parameters.String())
	}
	return r.writeRow(cells...)
}

// printSample prints a sample's line. Beside the bar, it does so only for a radius or the engine's reason.
func (r *sampleReport) printSample(result robustness.Result) {
	detail := cmp.Or(table.Printable(result.Obstacle()), result.Parameters.String())
	if detail != "" {
		detail = ": " + detail
	}
	line := fmt.Sprintf("sample %d: %s in %.3f s%s\n", result.Row, result.Outcome(), result.Elapsed.Seconds(), detail)
	switch {
	case r.cmd.MaxRadius && !r.cmd.JSON:
		fmt.Fprintf(r.stdout(), "sample %d: %s\n", result.Row, radiusText(result))
		if result.Reason == "" {
			return
		}
	case r.bar != nil && result.Reason == "":
		return
	}
	fmt.Fprint(r.stderr(), line)
}

// stderr prints above the bar, if there is one.
func (r *sampleReport) stderr() io.Writer {
	if r.bar != nil {
		return r.bars
	}
	return os.Stderr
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
	if len(r.Parameters) > 0 {
		text += fmt.Sprint(" by ", r.Parameters)
	}
	return text
}

func finiteCell(x float64) string {
	if math.IsInf(x, 0) {
		return ""
	}
	return fmt.Sprint(x)
}

// writeRow keeps nothing in a buffer, so that a killed run loses no finished sample.
func (r *sampleReport) writeRow(cells ...string) error {
	if r.table == nil {
		return nil
	}
	var record bytes.Buffer
	if r.counts.Images == 1 {
		record.WriteString(tableHeader)
		if len(r.cmd.Perturb) > 0 {
			record.WriteString(",parameters")
		}
		record.WriteString("\n")
	}
	for i, cell := range cells {
		cells[i] = table.EscapeCell(cell)
	}
	_ = csv.NewWriter(&record).WriteAll([][]string{cells}) // a buffer cannot fail
	return r.table.Append(record.Bytes())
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
	totals := gallery.Totals{
		Counts: r.counts, Radii: robustness.SumUp(r.radii), Scopes: r.proofs.Scopes(),
		Warning: r.experiment.Warning(ctx, r.counts.Misclassified, r.counts.Images),
	}
	if len(totals.Scopes) > 0 && r.cmd.ports().ExactSums {
		totals.Scopes = append(totals.Scopes, "The proofs do not cover processors whose int8 sums saturate")
	}
	// The page comes first, since the program ends at once if nothing reads its output.
	if r.page != nil {
		err = errors.Join(err, r.page.Write(r.cmd.HTML, totals))
	}
	for _, scope := range totals.Scopes {
		fmt.Fprintln(os.Stderr, scope)
	}
	if forCurve := r.proofs.Total() - r.counts.Proved; forCurve > 0 && !r.cmd.MaxRadius {
		fmt.Fprintf(os.Stderr, "that includes %s at a smaller epsilon, for the page's curve\n", count(forCurve, "proof"))
	}
	err = errors.Join(err, r.printTotals(totals))
	if totals.Warning != "" {
		fmt.Fprintln(os.Stderr, "deepmip: warning:", totals.Warning)
	}
	return err
}

func (r *sampleReport) printTotals(totals gallery.Totals) error {
	selected := r.experiment.Len()
	if r.cmd.JSON {
		return printJSON(struct {
			robustness.Counts
			Selected int  `json:"selected"`
			Complete bool `json:"complete"`
			robustness.Change
			Radii   *robustness.Radii      `json:"radii,omitempty"`
			Warning string                 `json:"warning,omitempty"`
			Data    robustness.Description `json:"data"`
			Results []sampleJSON           `json:"results"`
		}{r.counts, selected, r.counts.Images == selected, r.experiment.Change(), totals.Radii, totals.Warning, r.experiment.Describe(), r.results})
	}
	if totals.Radii != nil {
		fmt.Printf("safe radii of %s: %v\n", count(totals.Radii.Count, "sample"), totals.Radii)
	}
	outcomes := r.counts.String()
	if r.cmd.MaxRadius {
		outcomes = r.radiusOutcomes()
	}
	ending := ""
	if r.counts.Images < selected {
		ending = fmt.Sprintf("; incomplete: interrupted after %d of %d", r.counts.Images, selected)
	}
	_, err := fmt.Printf("%s: %v (%.3f s a sample)%s\n", count(r.counts.Images, "sample"), outcomes, r.counts.Seconds/float64(r.counts.Images), ending)
	return err
}

// radiusOutcomes sums up a search for radii. The counts of verdicts would mislead, since they are for the
// limit of the search, where nearly every sample is violated.
func (r *sampleReport) radiusOutcomes() string {
	without := 0
	for _, radius := range r.radii {
		if radius == 0 {
			without++
		}
	}
	atLimit := ""
	if r.counts.Proved > 0 {
		atLimit = fmt.Sprintf(" (%d at the limit of the search)", r.counts.Proved)
	}
	return fmt.Sprintf("%d with a safe radius%s, %d without, %d misclassified", len(r.radii)-without, atLimit, without, r.counts.Misclassified)
}
