// Package report presents a scored board: as text, as a page, and as files for papers.
//
// The tables and plots are built once, and every form shows the same ones.
package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/benchmark/score"
	"deepmip/vnncomp/internal/common/table"
)

// Report is a board laid out in tables.
type Report struct {
	board  *score.Board
	pair   []int    // the two tools of the scatter plot; empty if there is only one
	labels []string // of the tools in plots

	ranking                                     table.Table
	benchmarks                                  []table.Table
	disagreements, differences, faults, uniques table.Table
}

// New lays out a board. The scatter plot compares the two tools named in pair, or without names
// the best two.
func New(b *score.Board, pair []string) (*Report, error) {
	certifies := b.Certifies()
	r := &Report{
		board: b, labels: labels(b.Tools), ranking: ranking(b, certifies),
		disagreements: disagreements(b), differences: differences(b), faults: faults(b), uniques: uniques(b),
	}
	for _, benchmark := range b.Benchmarks {
		r.benchmarks = append(r.benchmarks, standings(b, benchmark, certifies))
	}
	if len(pair) == 0 && len(b.Ranking) > 1 {
		r.pair = []int{b.Ranking[0].Tool, b.Ranking[1].Tool}
	}
	for _, name := range pair {
		r.pair = append(r.pair, slices.Index(b.Tools, name))
	}
	if len(pair) > 0 && (len(pair) != 2 || slices.Contains(r.pair, -1)) {
		return nil, fmt.Errorf("--pair needs two of the tools %q, not %q", b.Tools, pair)
	}
	return r, nil
}

// WriteText prints the standings, what is in dispute, and the notes.
func (r *Report) WriteText(w io.Writer) error {
	var parts []string
	for _, t := range slices.Concat(r.benchmarks, []table.Table{r.disagreements, r.faults, r.ranking}) {
		if len(t.Rows) > 0 {
			parts = append(parts, t.Text())
		}
	}
	var notes strings.Builder
	if len(r.board.Tools) > 1 && len(r.disagreements.Rows) == 0 {
		notes.WriteString("No two tools disagree.\n")
	}
	for _, note := range r.board.Notes {
		fmt.Fprintln(&notes, table.Printable(note))
	}
	_, err := io.WriteString(w, strings.Join(append(parts, notes.String()), "\n"))
	return err
}
