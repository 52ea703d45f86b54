package batch

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"deepmip/vnncomp/internal/benchmark/store"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/table"
)

// progress shows a bar on a terminal, and elsewhere a line for each instance.
type progress struct {
	out   io.Writer
	bars  *mpb.Progress
	bar   *mpb.Bar
	start time.Time
	total int

	mu          sync.Mutex
	done        int
	counts      [suite.Classes]int
	spent, left float64 // the timeouts of the instances run since the start, and of those to come
}

func newProgress(out io.Writer, entries []*store.Entry) *progress {
	p := &progress{out: out, start: time.Now(), total: len(entries)}
	for _, e := range entries {
		if e.Outcome == nil {
			p.left += e.Timeout
		} else {
			p.done++
			p.counts[e.Outcome.Class()]++
		}
	}
	if p.done > 0 {
		fmt.Fprintf(out, "resuming: %d of %d instances are finished\n", p.done, p.total)
	}
	if f, ok := out.(*os.File); ok && term.IsTerminal(int(f.Fd())) && p.done < p.total {
		p.bars = mpb.New(mpb.WithOutput(f), mpb.WithWidth(30))
		p.bar = p.bars.AddBar(int64(p.total), mpb.BarRemoveOnComplete(),
			mpb.PrependDecorators(decor.CountersNoUnit("%d/%d")),
			mpb.AppendDecorators(decor.Any(func(decor.Statistics) string { return p.status() })))
		p.bar.SetCurrent(int64(p.done))
		p.out = p.bars
	}
	return p
}

// status estimates the time left on the premise that the rest use the same part of their timeouts.
func (p *progress) status() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.counts
	text := fmt.Sprintf("%d unsat, %d sat, %d timeout, %d other", c[suite.Unsat], c[suite.Sat], c[suite.Timeout], c[suite.Unknown]+c[suite.Error])
	if p.spent > 0 {
		seconds := time.Since(p.start).Seconds() * p.left / p.spent
		text += fmt.Sprintf("; %v left", time.Duration(min(seconds, 1e9))*time.Second)
	}
	return text
}

func (p *progress) finished(e *store.Entry, problem string) {
	p.mu.Lock()
	p.done++
	p.counts[e.Outcome.Class()]++
	p.spent, p.left = p.spent+e.Timeout, p.left-e.Timeout
	line := fmt.Sprintf("[%d/%d] %-7s %7.2f s  %v", p.done, p.total, e.Outcome.Word, max(0, e.Outcome.Seconds), e.Key())
	if problem != "" {
		line += ": " + problem
	}
	line = table.Printable(line)
	if p.bar == nil {
		fmt.Fprintln(p.out, line)
	}
	p.mu.Unlock()
	// The bar takes the lock to draw itself, so it is told only now.
	if p.bar != nil {
		if problem != "" {
			fmt.Fprintln(p.out, line)
		}
		p.bar.Increment()
	}
}

func (p *progress) close() {
	if p.bar != nil {
		p.bar.Abort(true)
		p.bars.Wait()
	}
}

// summarise prints a table of the finished entries by category.
func summarise(out io.Writer, c *store.Contents, entries []*store.Entry) error {
	type tally struct {
		name    string
		counts  [suite.Classes]int
		rows    int
		checked int // valid certificates
		seconds float64
	}
	var tallies []*tally
	byName := make(map[string]*tally)
	total := &tally{name: "total"}
	for _, e := range entries {
		if e.Outcome == nil {
			continue
		}
		if byName[e.Category] == nil {
			byName[e.Category] = &tally{name: e.Category}
			tallies = append(tallies, byName[e.Category])
		}
		valid := c.Checked(e).Grade == store.Valid
		for _, t := range []*tally{byName[e.Category], total} {
			if valid {
				t.checked++
			}
			t.rows++
			t.counts[e.Outcome.Class()]++
			t.seconds += max(0, e.Outcome.Seconds)
		}
	}
	if len(tallies) != 1 {
		tallies = append(tallies, total)
	}
	summary := table.Table{
		Title:   "Results in " + filepath.Join(c.Dir, store.ResultsFile),
		Columns: table.Columns("Category", "#Instances", "#unsat", "#sat", "#timeout", "#unknown", "#error", "#Seconds"),
	}
	if c.Settings.Certify {
		summary.Columns = append(summary.Columns, table.Columns("#Checked")...)
	}
	for _, t := range tallies {
		row := []string{t.name, strconv.Itoa(t.rows)}
		for _, class := range []suite.Class{suite.Unsat, suite.Sat, suite.Timeout, suite.Unknown, suite.Error} {
			row = append(row, strconv.Itoa(t.counts[class]))
		}
		row = append(row, fmt.Sprintf("%.1f", t.seconds))
		if c.Settings.Certify {
			row = append(row, strconv.Itoa(t.checked))
		}
		summary.Rows = append(summary.Rows, row)
	}
	_, err := io.WriteString(out, summary.Text())
	return err
}
