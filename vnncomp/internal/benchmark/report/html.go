package report

import (
	"bytes"
	_ "embed" // for the page's template
	"encoding/base64"
	"html/template"
	"os"
	"path/filepath"
	"slices"

	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
)

//go:embed page.html
var pageTemplate string

// image is a plot inside the page. As an image, an SVG can run and fetch nothing.
type image struct {
	Title  string
	Source template.URL
}

type section struct {
	Name   string
	Table  table.Table
	Cactus image
}

type page struct {
	Tools, Instances  int
	Notes, Unfinished []string
	Ranking           table.Table
	Overview          []image
	Benchmarks        []section
	Listings          []table.Table
}

// scoreFirst moves the scores of some standings next to the tools' names, where a phone shows them without scrolling.
func scoreFirst(t table.Table) table.Table {
	const place = 2
	at := slices.IndexFunc(t.Columns, func(c table.Column) bool { return c.Name == "Score" })
	moved := table.Table{Title: t.Title, Columns: moveLeft(t.Columns, at, place)}
	for _, row := range t.Rows {
		moved.Rows = append(moved.Rows, moveLeft(row, at, place))
	}
	return moved
}

func moveLeft[T any](row []T, from, to int) []T {
	return slices.Concat(row[:to], row[from:from+1], row[to:from], row[from+1:])
}

// WriteHTML writes the whole report as one page that needs no other file.
func (r *Report) WriteHTML(file string) error {
	var failure error
	embed := func(kind string, f figure) image {
		title := kind + ": " + f.Title.Text
		svg, err := f.narrow().svg()
		if err != nil {
			failure = err
		}
		return image{title, template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg))}
	}
	p := page{
		Tools: len(r.board.Tools), Notes: r.board.Notes, Unfinished: r.board.Unfinished, Ranking: scoreFirst(r.ranking),
		Overview: []image{embed("Cactus plot", r.cactus("All benchmarks", r.board.Benchmarks...))},
		Listings: []table.Table{r.disagreements, r.faults, r.differences, r.uniques},
	}
	if r.pair != nil {
		p.Overview = append(p.Overview, embed("Scatter plot", r.scatter()))
	}
	for i, benchmark := range r.board.Benchmarks {
		p.Instances += len(benchmark.Instances)
		p.Benchmarks = append(p.Benchmarks, section{benchmark.Name, scoreFirst(r.benchmarks[i]), embed("Cactus plot", r.cactus(benchmark.Name, benchmark))})
	}
	if failure != nil {
		return failure
	}
	var html bytes.Buffer
	layout := template.Must(template.New("page").Funcs(template.FuncMap{"text": table.Printable}).Parse(pageTemplate))
	if err := layout.Execute(&html, p); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o777); err != nil {
		return err
	}
	return outfile.Replace(file, html.Bytes())
}
