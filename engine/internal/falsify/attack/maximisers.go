package attack

import (
	"context"

	"deepmip/engine/internal/bound"
)

// RunFrom runs PGD from the maximisers of some bounds, within their boxes. With no steps it only tries them.
func (a *Attack[T]) RunFrom(ctx context.Context, points bound.Maximisers[T], steps int) {
	b, width := a.take(ctx), len(points.Cases)
	defer a.put(b)
	if a.NoSteps {
		steps = 0
	}
	for first := 0; first < width; first += lanes {
		n := copy(b.cases, points.Cases[first:])
		clear(b.cases[n:])
		if len(points.Rows) < len(a.rows) { // the goals ignore some inputs
			for lane, c := range b.cases {
				for row := 0; c != nil && row < len(a.inputs); row++ {
					at, x := row*lanes+lane, T(c.Lower[a.inputs[row]])
					b.x[at], b.lo[at], b.hi[at] = x, x, x
				}
			}
		}
		for _, row := range points.Rows {
			from, to := int(row)*width+first, int(row)*lanes
			copy(b.x[to:to+n], points.X[from:])
			copy(b.lo[to:to+n], points.Lo[from:])
			copy(b.hi[to:to+n], points.Hi[from:])
		}
		b.run(ctx, b.cases, Schedule{Steps: steps, First: 0.2, Last: 0.02})
	}
}
