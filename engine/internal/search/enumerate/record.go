package enumerate

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
)

// Record writes the steps that refute cases at every point of the grid, by intervals. Those also run before each
// division, so that the checker has to work out only what the two halves do not have in common.
func (g *Grid) Record(w *record.Writer) { g.record(w, g.whole) }

func (g *Grid) record(w *record.Writer, t tile) {
	if w.Intervals(); t.count() == 1 {
		return
	}
	axis, low, high := t.halves()
	input := graph.Value(g.plan.Inputs[slices.Index(g.axis, axis)])
	w.Divide(record.Division{Value: input, Point: high.first[axis], BelowLacks: true}, func() { g.record(w, low) }, func() { g.record(w, high) })
}
