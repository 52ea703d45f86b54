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
	"os"
	"path/filepath"

	"deepmip/engine"
	"deepmip/vnncomp/internal/robustness"
	"deepmip/vnncomp/internal/table"
)

//go:embed page.html
var pageTemplate string

// mostPictureBytes keeps a page small enough for a browser. Later counterexamples are only counted.
const mostPictureBytes = 32 << 20

// Gallery collects results for a page.
type Gallery struct {
	experiment   *robustness.Experiment
	rows         []row
	cards        []card
	pictureBytes int
}

// row is a sample's line in the table.
type row struct {
	Row                        int
	ID, Name, Instead, Outcome string
	Safe, Unsafe               float64
	Shown                      bool // it has a card
}

type card struct {
	Sample row
	robustness.Exhibit
}

// New returns an empty gallery for the experiment's results.
func New(experiment *robustness.Experiment) *Gallery { return &Gallery{experiment: experiment} }

// Add takes in a sample's result.
func (g *Gallery) Add(r robustness.Result) {
	sample := row{Row: r.Row, ID: r.ID, Name: r.Name, Instead: r.Instead, Outcome: r.Outcome(), Safe: r.Safe, Unsafe: r.Unsafe}
	sample.Shown = r.Verdict == engine.Sat && g.pictureBytes < mostPictureBytes
	g.rows = append(g.rows, sample)
	if sample.Shown {
		exhibit := g.experiment.Exhibit(r)
		g.pictureBytes += len(exhibit.Original) + len(exhibit.Changed) + len(exhibit.Change)
		g.cards = append(g.cards, card{sample, exhibit})
	}
}

// Write writes the page, with the totals of the results added and perhaps a warning.
func (g *Gallery) Write(file string, counts robustness.Counts, radii *robustness.Radii, warning string) error {
	axis := "ε"
	if g.experiment.Weighted() {
		axis = "multiple of the given radii"
	}
	layout := template.Must(template.New("page").Funcs(template.FuncMap{
		"text": table.Printable, "number": number, "picture": picture,
	}).Parse(pageTemplate))
	var page bytes.Buffer
	err := layout.Execute(&page, struct {
		Epsilon, Axis, Warning string
		Counts                 robustness.Counts
		Radii                  *robustness.Radii
		Reading                [][2]string
		Curve                  curve
		Cards                  []card
		Hidden                 int
		Rows                   []row
		HasIDs                 bool
	}{
		Epsilon: g.experiment.EpsilonText(),
		Axis:    axis,
		Warning: warning,
		Counts:  counts,
		Radii:   radii,
		Reading: g.experiment.Describe().Lines,
		Curve:   newCurve(g.rows, g.experiment.Limit()),
		Cards:   g.cards,
		Hidden:  counts.Violated - len(g.cards),
		Rows:    g.rows,
		HasIDs:  g.experiment.Describe().IDs != "",
	})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o777); err != nil {
		return err
	}
	return os.WriteFile(file, page.Bytes(), 0o666)
}

func number(x float64) string {
	if math.IsInf(x, 0) {
		return ""
	}
	return fmt.Sprintf("%.5g", x)
}

func picture(png []byte) template.URL {
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(png))
}
