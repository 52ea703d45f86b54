// Package report presents a scored board: as text, as a page, and as files for papers.
//
// The tables and plots are built once, and every form shows the same ones.
package report

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"deepmip/vnncomp/internal/score"
	"deepmip/vnncomp/internal/table"
)

// Report is a board laid out in tables.
type Report struct {
	board *score.Board
	pair  []int // the two tools of the scatter plot; empty if there is only one

	ranking                        table.Table
	benchmarks                     []table.Table
	disagreements, faults, uniques table.Table
}

// New lays out a board. The scatter plot compares the two tools named in pair, or without names
// the best two.
func New(b *score.Board, pair []string) (*Report, error) {
	r := &Report{board: b, ranking: ranking(b), disagreements: disagreements(b), faults: faults(b), uniques: uniques(b)}
	for _, benchmark := range b.Benchmarks {
		r.benchmarks = append(r.benchmarks, standings(b, benchmark))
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

// Export writes each table to dir as Markdown, CSV and LaTeX, and each plot as SVG and PDF.
func (r *Report) Export(dir string) error {
	tables := map[string]table.Table{"ranking": r.ranking, "disagreements": r.disagreements, "penalties": r.faults, "unique": r.uniques}
	figures := map[string]figure{"cactus": r.cactus("All benchmarks", r.board.Benchmarks...)}
	if r.pair != nil {
		figures["scatter"] = r.scatter()
	}
	taken := make(map[string]bool)
	for i, benchmark := range r.board.Benchmarks {
		name := fileName(benchmark.Name, taken)
		tables["benchmark-"+name] = r.benchmarks[i]
		figures["cactus-"+name] = r.cactus(benchmark.Name, benchmark)
	}
	files := make(map[string][]byte)
	for name, t := range tables {
		files[name+".md"], files[name+".csv"], files[name+".tex"] = []byte(t.Markdown()), []byte(t.CSV()), []byte(t.LaTeX())
	}
	for name, f := range figures {
		var err error
		if files[name+".svg"], err = f.svg(); err != nil {
			return err
		}
		if files[name+".pdf"], err = f.pdf(); err != nil {
			return err
		}
	}
	for _, note := range r.board.Notes {
		files["notes.md"] = fmt.Appendf(files["notes.md"], "- %s\n", table.EscapeMarkdown(note))
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o666); err != nil {
			return err
		}
	}
	return nil
}

// fileName makes of a user's name one that is not yet taken, and is safe in any file system
// and in a LaTeX command.
func fileName(name string, taken map[string]bool) string {
	plain := strings.Map(func(r rune) rune {
		if r < unicode.MaxASCII && (unicode.IsLetter(r) || unicode.IsDigit(r) || r == '_') {
			return unicode.ToLower(r)
		}
		return '-'
	}, fmt.Sprintf("%.100s", name))
	name = plain
	for n := 2; taken[name]; n++ {
		name = fmt.Sprint(plain, "-", n)
	}
	taken[name] = true
	return name
}
