// Package gallery writes the page of deepmip robustness: the curve of certified accuracy, and each
// counterexample beside its original. The page needs no other file and has no script.
package gallery

import (
	"bytes"
	_ "embed" // for the page's template
	"encoding/base64"
	"fmt"
	"html/template"
	"math"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/robustness"
)

//go:embed page.html
var pageTemplate string

// mostCardBytes keeps a page small enough for a browser. Later counterexamples are only counted.
const mostCardBytes = 32 << 20

// featureBytes is about what a feature's line on a card costs a browser.
const featureBytes = 1 << 10

// Gallery collects results for a page.
type Gallery struct {
	experiment *robustness.Experiment
	rows       []row
	cards      []card
	cardBytes  int
}

// row is a sample's line in the table.
type row struct {
	Row                        int
	ID, Name, Instead, Outcome string
	Safe, Unsafe               float64
	Arithmetic                 engine.Arithmetic // of the proof at Safe
	Obstacle                   string
	Shown                      bool // it has a card
}

type card struct {
	Sample     row
	Parameters robustness.Parameters
	robustness.Exhibit
}

// Totals sum up the results on a page.
type Totals struct {
	Counts  robustness.Counts
	Radii   *robustness.Radii // nil unless they were bracketed
	Scopes  []string          // what the proofs hold for
	Warning string
}

// New returns an empty gallery for the experiment's results.
func New(experiment *robustness.Experiment) *Gallery { return &Gallery{experiment: experiment} }

// Add takes in a sample's result.
func (g *Gallery) Add(r robustness.Result) {
	sample := row{
		Row: r.Row, ID: r.ID, Name: r.Name, Instead: r.Instead, Outcome: r.Outcome(),
		Safe: r.Safe, Unsafe: r.Unsafe, Arithmetic: r.SafeIn, Obstacle: r.Obstacle(),
		Shown: r.Verdict == engine.Sat && g.cardBytes < mostCardBytes,
	}
	g.rows = append(g.rows, sample)
	if sample.Shown {
		exhibit := g.experiment.Exhibit(r)
		g.cardBytes += len(exhibit.Original) + len(exhibit.Changed) + len(exhibit.Change) + featureBytes*len(exhibit.Features)
		g.cards = append(g.cards, card{sample, r.Parameters, exhibit})
	}
}

// page is what the template shows.
type page struct {
	Totals
	Experiment *robustness.Experiment
	Reading    robustness.Description
	Axis       string
	Curve      *curve // nil if ε is 0
	Cards      []card
	Hidden     int // the counterexamples without a card
	Rows       []row
}

// Write writes the page of the results added so far. If that fails, an older page stays as it is.
func (g *Gallery) Write(file string, totals Totals) error {
	e := g.experiment
	p := page{
		Totals: totals, Experiment: e, Reading: e.Describe(), Axis: "ε",
		Cards: g.cards, Hidden: totals.Counts.Violated - len(g.cards), Rows: g.rows,
	}
	if e.Multiplies() != "" {
		p.Axis = "multiple of the given " + e.Multiplies()
	}
	if e.Limit() > 0 {
		p.Curve = new(newCurve(g.rows, e.Limit()))
	}
	layout := template.Must(template.New("page").Funcs(template.FuncMap{
		"text": table.Printable, "value": value, "radius": g.radius, "picture": picture,
	}).Parse(pageTemplate))
	var html bytes.Buffer
	if err := layout.Execute(&html, p); err != nil {
		return err
	}
	return outfile.Replace(file, html.Bytes())
}

func (g *Gallery) radius(x float64) string {
	if math.IsInf(x, 0) {
		return ""
	}
	return g.experiment.RadiusText(x)
}

// value has the digits of a float32, so that a small change of a large value shows.
func value(x float64) string { return fmt.Sprintf("%.7g", x) }

func picture(png []byte) template.URL {
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(png))
}
