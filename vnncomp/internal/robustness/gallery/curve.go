package gallery

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot"
)

// The size of the plot's area, in the units of the page's SVG.
const plotWidth, plotHeight = 560, 260

// curve brackets the true robust accuracy at each radius: it is no less than the share of samples
// that are proved, and no more than the share with no known counterexample.
type curve struct {
	Proved, Unbroken line
	X, Y             []tick
	AtLimit          bool // the right edge is the largest radius that was tested
}

type line struct {
	Path  string  // in SVG, from the left edge to the right
	End   float64 // its height at the right edge
	Share string  // the samples that this height stands for
}

type tick struct {
	At    float64
	Label string
}

// newCurve needs a limit above 0. With zoom, the axis ends where the lines do, and otherwise at the limit.
func newCurve(rows []row, limit float64, zoom bool) curve {
	var safe, unsafe []float64
	reach := 0.0 // nothing changes beyond this
	for _, r := range rows {
		safe = append(safe, r.Safe)
		unsafe = append(unsafe, r.Unsafe)
		reach = max(reach, min(r.Unsafe, limit))
	}
	right := limit
	if zoom && reach > 0 {
		right = min(1.05*reach, limit)
	}
	c := curve{Proved: steps(safe, right, false), Unbroken: steps(unsafe, right, true), AtLimit: right == limit}
	for _, t := range (plot.DefaultTicks{}).Ticks(0, right) {
		if !t.IsMinor() {
			c.X = append(c.X, tick{math.Round(t.Value / right * plotWidth), fmt.Sprintf("%.5g", t.Value)})
		}
	}
	for share := 0; share <= 100; share += 25 {
		c.Y = append(c.Y, tick{height(share, 100), fmt.Sprint(share, "%")})
	}
	return c
}

// steps draws the share of samples that last beyond each radius, given the radius at which each ends.
// A proof still holds at its own radius, while a counterexample already counts at its own. So only
// the line of the counterexamples drops at the right edge, and lostAtEnd says that this is that line.
func steps(ends []float64, right float64, lostAtEnd bool) line {
	slices.Sort(ends)
	left := len(ends)
	for _, end := range ends {
		if end == 0 {
			left--
		}
	}
	var path strings.Builder
	fmt.Fprintf(&path, "M0 %.1f", height(left, len(ends)))
	for i, end := range ends {
		if end == 0 || end > right || end == right && !lostAtEnd {
			continue
		}
		if left--; i+1 == len(ends) || ends[i+1] != end {
			fmt.Fprintf(&path, "H%.1fV%.1f", end/right*plotWidth, height(left, len(ends)))
		}
	}
	fmt.Fprintf(&path, "H%d", plotWidth)
	return line{path.String(), height(left, len(ends)), fmt.Sprintf("%d of %d", left, len(ends))}
}

func height(part, whole int) float64 { return plotHeight * (1 - float64(part)/float64(whole)) }

// percent places a label outside the stretched SVG, so that its text has the same size on every screen.
func percent(at, whole float64) string { return fmt.Sprintf("%.2f%%", 100*at/whole) }
