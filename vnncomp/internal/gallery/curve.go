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
	Proved, Unbroken string // SVG paths, from the left edge to the right
	X, Y             []tick
}

type tick struct {
	At    float64
	Label string
}

func newCurve(rows []row, limit float64) curve {
	var safe, unsafe []float64
	reach := 0.0 // nothing changes beyond this
	for _, r := range rows {
		safe = append(safe, r.Safe)
		unsafe = append(unsafe, r.Unsafe)
		reach = max(reach, min(r.Unsafe, limit))
	}
	right := cmp.Or(min(1.05*reach, limit), limit, 1)
	c := curve{Proved: steps(safe, right), Unbroken: steps(unsafe, right)}
	for _, t := range (plot.DefaultTicks{}).Ticks(0, right) {
		if !t.IsMinor() {
			c.X = append(c.X, tick{math.Round(t.Value / right * plotWidth), number(t.Value)})
		}
	}
	for percent := 0; percent <= 100; percent += 25 {
		c.Y = append(c.Y, tick{height(percent, 100), fmt.Sprint(percent, "%")})
	}
	return c
}

// steps draws the share of ends that lie beyond each radius.
func steps(ends []float64, right float64) string {
	slices.Sort(ends)
	left := len(ends)
	for _, end := range ends {
		if end == 0 {
			left--
		}
	}
	var path strings.Builder
	fmt.Fprintf(&path, "M0 %.1f", height(left, len(ends)))
	for _, end := range ends {
		if 0 < end && end < right {
			left--
			fmt.Fprintf(&path, "H%.1fV%.1f", end/right*plotWidth, height(left, len(ends)))
		}
	}
	fmt.Fprintf(&path, "H%d", plotWidth)
	return path.String()
}

func height(part, whole int) float64 { return plotHeight * (1 - float64(part)/float64(whole)) }
