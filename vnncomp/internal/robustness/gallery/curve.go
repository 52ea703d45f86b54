package gallery

import (
	"cmp"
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

// newCurve needs a limit above 0.
func newCurve(rows []row, limit float64) curve {
	var safe, unsafe []float64
	reach := 0.0 // nothing changes beyond this
	for _, r := range rows {
		safe = append(safe, r.Safe)
		unsafe = append(unsafe, r.Unsafe)
		reach = max(reach, min(r.Unsafe, limit))
	}
	right := cmp.Or(min(1.05*reach, limit), limit)
	c := curve{Proved: steps(safe, right, false), Unbroken: steps(unsafe, right, true)}
	for _, t := range (plot.DefaultTicks{}).Ticks(0, right) {
		if !t.IsMinor() {
			c.X = append(c.X, tick{math.Round(t.Value / right * plotWidth), fmt.Sprintf("%.5g", t.Value)})
		}
	}
	for percent := 0; percent <= 100; percent += 25 {
		c.Y = append(c.Y, tick{height(percent, 100), fmt.Sprint(percent, "%")})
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
