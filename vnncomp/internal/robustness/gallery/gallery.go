// Package gallery writes the page of deepmip robustness: the curve of certified accuracy, and each
// counterexample beside its original. The page needs no other file and has no script.
package gallery

import (
	"bytes"
	"cmp"
	_ "embed" // for the page's template
	"encoding/base64"
	"html/template"
	"math"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/common/outfile"
	"deepmip/vnncomp/internal/common/table"
	"deepmip/vnncomp/internal/robustness"
)

//go:embed page.html
var pageTemplate string

// mostCardBytes keeps a page small enough for a browser. Later samples are only counted.
const mostCardBytes = 32 << 20

// featureBytes is about what a feature's line on a card costs a browser.
const featureBytes = 256

// Gallery collects results for a page.
type Gallery struct {
	experiment              *robustness.Experiment
	rows                    []row
	violated, misclassified []card
	cardBytes               int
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
	Folded  []robustness.Feature // those beyond Features, which the reader can unfold
	Changes int                  // how many features changed
}

// newCard lists a few features in their own order. Of many, it puts those that changed most first.
func newCard(sample row, r robustness.Result, exhibit robustness.Exhibit) card {
	const listed = 12
	c := card{Sample: sample, Parameters: r.Parameters, Exhibit: exhibit}
	for _, f := range c.Features {
		if f.Difference() != 0 {
			c.Changes++
		}
	}
	if len(c.Features) > listed {
		slices.SortStableFunc(c.Features, func(a, b robustness.Feature) int {
			return cmp.Compare(math.Abs(b.Difference()), math.Abs(a.Difference()))
		})
		c.Features, c.Folded = c.Features[:listed], c.Features[listed:]
	}
	return c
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
		Shown: (r.Verdict == engine.Sat || r.Misclassified) && g.cardBytes < mostCardBytes,
	}
	if g.experiment.IsRegression() {
		sample.Name, sample.Instead = values(sample.Name), values(sample.Instead)
	}
	g.rows = append(g.rows, sample)
	if !sample.Shown {
		return
	}
	exhibit := g.experiment.Exhibit(r)
	g.cardBytes += len(exhibit.Original) + len(exhibit.Changed) + len(exhibit.Change) + featureBytes*(len(exhibit.Features)+len(exhibit.Outputs))
	if r.Misclassified {
		g.misclassified = append(g.misclassified, newCard(sample, r, exhibit))
	} else {
		g.violated = append(g.violated, newCard(sample, r, exhibit))
	}
}

// page is what the template shows.
type page struct {
	Totals
	Experiment              *robustness.Experiment
	Reading                 robustness.Description
	Axis                    string
	Curve                   *curve // nil if ε is 0
	Violated, Misclassified []card
	Hidden                  int // the violated and misclassified samples without a card
	Rows                    []row
}

// Write writes the page of the results added so far. If that fails, an older page stays as it is.
func (g *Gallery) Write(file string, totals Totals) error {
	e := g.experiment
	p := page{
		Totals: totals, Experiment: e, Reading: e.Describe(), Axis: "ε, the size of the change in scaled values",
		Violated: g.violated, Misclassified: g.misclassified, Rows: g.rows,
		Hidden: totals.Counts.Violated + totals.Counts.Misclassified - len(g.violated) - len(g.misclassified),
	}
	if e.Multiplies() != "" {
		p.Axis = "Multiple of the given " + e.Multiplies()
	}
	if e.Limit() > 0 {
		p.Curve = new(newCurve(g.rows, e.Limit(), totals.Radii != nil))
	}
	layout := template.Must(template.New("page").Funcs(template.FuncMap{
		"text": table.Printable, "value": value, "difference": difference, "percent": percent, "radius": g.radius, "picture": picture,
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

func picture(png []byte) template.URL {
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(png))
}
