package report

import (
	"bytes"
	"fmt"
	"image/color"
	"slices"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgpdf"
	"gonum.org/v1/plot/vg/vgsvg"

	"deepmip/vnncomp/internal/common/table"
)

// figure is a plot with its legend to the right or below, where it hides no data.
type figure struct {
	*plot.Plot
	legend        *plot.Legend
	width, height vg.Length
	legendBelow   bool
}

func newFigure(title, x, y string, width, height vg.Length) figure {
	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.Padding, legend.ThumbnailWidth = true, true, 3, 14
	f := figure{Plot: plot.New(), legend: &legend, width: width, height: height}
	f.Title.Text, f.Title.Padding, f.X.Label.Text, f.Y.Label.Text = shorten(title, 70), 6, x, y
	for _, style := range []*text.Style{&f.X.Label.TextStyle, &f.Y.Label.TextStyle, &f.X.Tick.Label, &f.Y.Tick.Label, &legend.TextStyle, &f.Title.TextStyle} {
		style.Font.Variant, style.Font.Size = "Sans", 10
	}
	f.Title.TextStyle.Font.Size = 12
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 190}, color.Gray{Y: 190}
	f.Add(grid)
	return f
}

// narrow returns the figure for a page. It is as wide as a phone's screen, so its text keeps its size there.
// The page has the title as text of its own.
func (f figure) narrow() figure {
	f.Title.Text, f.legendBelow = "", true
	f.width, f.height = 320, 270+f.legend.Rectangle(draw.Canvas{}).Size().Y
	return f
}

// labels makes the tools' names fit in a legend, and keeps them distinct. Names that would be cut alike
// keep the part where they start to differ, and get a number if that is not enough.
func labels(names []string) []string {
	const length, lead = 28, 8
	short := make([]string, len(names))
	for i, name := range names {
		own, shared := []rune(name), 0
		for j, other := range names {
			if j != i && shorten(other, length) == shorten(name, length) {
				shared = max(shared, sharedStart(own, []rune(other)))
			}
		}
		if shared > lead && len(own) > length {
			rest := own[shared-lead:]
			name = "..." + string(rest[:min(len(rest), length-3)])
		}
		short[i] = shorten(name, length)
	}
	distinct := slices.Clone(short)
	for i, label := range short {
		if slices.Contains(short[:i], label) || slices.Contains(short[i+1:], label) {
			distinct[i] = fmt.Sprintf("%s (%d)", label, i+1)
		}
	}
	return distinct
}

func sharedStart(a, b []rune) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// shorten cuts the middle out of a long name, since names of runs tend to differ at an end.
func shorten(name string, length int) string {
	runes := []rune(table.Printable(name))
	if len(runes) <= length {
		return string(runes)
	}
	return string(runes[:length/2-1]) + "..." + string(runes[len(runes)-length/2+2:])
}

func (f figure) draw(canvas vg.Canvas) {
	const margin = 10
	page := draw.NewCanvas(canvas, f.width, f.height)
	page.SetColor(color.White)
	page.Fill(page.Path())
	page = draw.Crop(page, margin, -margin, margin, -margin)
	legend := f.legend.Rectangle(page).Size()
	if f.legendBelow {
		f.Draw(draw.Crop(page, 0, 0, legend.Y+margin, 0))
		f.legend.Draw(draw.Crop(page, 0, 0, 0, legend.Y-page.Size().Y))
		return
	}
	f.Draw(draw.Crop(page, 0, -legend.X-margin, 0, 0))
	f.legend.Draw(draw.Crop(page, page.Size().X-legend.X, 0, 0, -2*margin))
}

func (f figure) svg() ([]byte, error) {
	canvas := vgsvg.New(f.width, f.height)
	f.draw(canvas)
	var b bytes.Buffer
	_, err := canvas.WriteTo(&b)
	// Arial and Helvetica have the same widths, and are where Liberation is not.
	return bytes.ReplaceAll(b.Bytes(), []byte(`"font-family:Liberation Sans;`), []byte(`"font-family:Liberation Sans,Arial,Helvetica,sans-serif;`)), err
}

func (f figure) pdf() ([]byte, error) {
	canvas := vgpdf.New(f.width, f.height)
	f.draw(latin1{canvas})
	var b bytes.Buffer
	_, err := canvas.WriteTo(&b)
	return b.Bytes(), err
}

// latin1 gives text to vgpdf in the code page of its fonts. Any other character becomes a question mark.
type latin1 struct{ vg.Canvas }

// FillString implements vg.Canvas.
func (c latin1) FillString(face font.Face, at vg.Point, s string) {
	encoded, _ := encoding.ReplaceUnsupported(charmap.Windows1252.NewEncoder()).String(s) // it replaces what would fail
	c.Canvas.FillString(face, at, strings.ReplaceAll(encoded, string(rune(encoding.ASCIISub)), "?"))
}
