package enumerate

import (
	"context"
	"math"
	"slices"
	"sync/atomic"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Grid is the points of a region that must be tried. An input that matters only through its floor needs one value for
// each whole number n. It gets n + 0.5, which is safely away from the jumps.
type Grid struct {
	plan  *plan.Plan[float64]
	box   spec.Box
	axis  []int // of each input row, or -1 for one that keeps its range
	whole tile
}

// tile is a range of whole numbers on each axis, with both ends.
type tile struct{ first, last []float64 }

// NewGrid lays out the points of a box. whole marks the inputs that matter only through their floor.
func NewGrid(p *plan.Plan[float64], box spec.Box, whole []bool) *Grid {
	g := &Grid{plan: p, box: box, axis: slices.Repeat([]int{-1}, len(p.Inputs))}
	for row, i := range p.Inputs {
		if whole[i] {
			g.axis[row] = len(g.whole.first)
			g.whole.first = append(g.whole.first, math.Floor(box.Lower[i]))
			g.whole.last = append(g.whole.last, math.Floor(box.Upper[i]))
		}
	}
	return g
}

func (t tile) count() float64 {
	count := 1.0
	for d, first := range t.first {
		count *= t.last[d] - first + 1
	}
	return count
}

// split appends tiles of at most one batch each, with neighbours together.
func (t tile) split(tiles []tile) []tile {
	if t.count() <= lanes {
		return append(tiles, t)
	}
	_, low, high := t.halves()
	return high.split(low.split(tiles))
}

// halves divides a tile along its longest axis.
func (t tile) halves() (longest int, low, high tile) {
	for d, first := range t.first {
		if t.last[d]-first > t.last[longest]-t.first[longest] {
			longest = d
		}
	}
	low, high = tile{t.first, slices.Clone(t.last)}, tile{slices.Clone(t.first), t.last}
	low.last[longest] = math.Floor((t.first[longest] + t.last[longest]) / 2)
	high.first[longest] = low.last[longest] + 1
	return longest, low, high
}

// point returns the nth point of the tile.
func (t tile) point(n int) []float64 {
	point := make([]float64, len(t.first))
	for d, first := range t.first {
		length := int(t.last[d]-first) + 1
		point[d] = first + float64(n%length) + 0.5
		n /= length
	}
	return point
}

// mostSuspects is how many points that may meet a case are worth listing.
const mostSuspects = 2 * lanes

// Refute bounds some cases at every point of the grid. Their goals must be on the plan's rows. A point that it cannot
// refute is a suspect: it is handed to try as an input of the graph, and is returned as a small box. If there are many
// suspects it gives up, and listed is false. Each worker uses one of the batches, which records the ranges of the rows
// at the refuted points.
func (g *Grid) Refute(ctx context.Context, batches []*Batch, cases []*spec.Case, try func(*spec.Case, []float64) bool) (suspects []spec.Box, listed bool) {
	tiles := g.whole.split(nil)
	found := make([][]spec.Box, len(batches))
	var count atomic.Int64
	going := func() bool { return ctx.Err() == nil && count.Load() <= mostSuspects }
	work.Of(ctx).Each(len(batches), len(batches), func(_, worker int) {
		for _, t := range tiles[worker*len(tiles)/len(batches) : (worker+1)*len(tiles)/len(batches)] {
			points := make([][]float64, int(t.count()))
			for n := range points {
				points[n] = t.point(n)
			}
			for len(points) > 0 && going() {
				c, n := g.suspect(batches[worker], points, cases)
				if c == nil {
					batches[worker].record()
					break
				}
				count.Add(1)
				try(c, g.inputs(points[n]))
				found[worker] = append(found[worker], g.boxAt(points[n]))
				points = slices.Delete(points, n, n+1)
			}
		}
	})
	return slices.Concat(found...), going()
}

// suspect returns the case and the index of the point that have the highest bound, or a nil case if all the bounds are
// below 0.
func (g *Grid) suspect(b *Batch, points [][]float64, cases []*spec.Case) (worst *spec.Case, at int) {
	b.Enclose(func(row int32, lane int) (lo, hi float64) {
		if d := g.axis[row]; d >= 0 {
			return points[lane%len(points)][d], points[lane%len(points)][d]
		}
		return g.box.Lower[g.plan.Inputs[row]], g.box.Upper[g.plan.Inputs[row]]
	})
	highest := 0.0
	for _, c := range cases {
		for lane := range points {
			bound := math.Inf(1)
			for _, a := range c.Goal {
				if upper := b.Upper(a, lane); upper < bound {
					bound = upper
				}
			}
			if bound >= highest {
				highest, worst, at = bound, c, lane
			}
		}
	}
	return worst, at
}

// boxAt is the grid's box with the whole inputs fixed at what a point stands for.
func (g *Grid) boxAt(point []float64) spec.Box {
	x, box := g.inputs(point), spec.Box{Lower: slices.Clone(g.box.Lower), Upper: slices.Clone(g.box.Upper)}
	for row, i := range g.plan.Inputs {
		if g.axis[row] >= 0 {
			box.Lower[i], box.Upper[i] = x[i], x[i]
		}
	}
	return box
}

// inputs is an input of the graph, within the box, that a point stands for.
func (g *Grid) inputs(point []float64) []float64 {
	x := g.box.Centre()
	for row, i := range g.plan.Inputs {
		if d := g.axis[row]; d >= 0 {
			x[i] = min(max(point[d], g.box.Lower[i]), g.box.Upper[i])
		}
	}
	return x
}
