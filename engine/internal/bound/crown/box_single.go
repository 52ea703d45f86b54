package crown

import (
	"context"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// On a large network the forward pass is too loose for the later layers, and a box in each lane would need a
// backward pass for most of their neurons. So there a worker takes one box at a time. The box inherits its
// parent's ranges, and the lanes bound the few neurons that were still unstable.

// sweepAlone sweeps the only box from its parent's ranges, and keeps the result for its halves. The sweep runs on
// the worker's own batch, which is thus left with the ranges in every lane.
func (w *boxWorker[T]) sweepAlone(ctx context.Context) {
	x, bounds := w.boxes[0], w.Bounds.Clone()
	if x.Ranges != nil {
		for row, lo := range x.Ranges.Lo {
			bounds.Lo[row], bounds.Hi[row] = max(bounds.Lo[row], T(lo)), min(bounds.Hi[row], T(x.Ranges.Hi[row]))
		}
	}
	for d, row := range x.Region.Varying {
		bounds.Lo[row], bounds.Hi[row] = T(x.Lo[d]), T(x.Hi[d])
	}
	if bounds.Proof != nil {
		bounds.Proof = bounds.Proof.NewRangeProof(GeneratorRows(bounds.Varying))
	}
	w.Tighten(ctx, w.Space.sweepingOn(w.b), bounds)
	w.view, w.b.slack = bounds.View, bounds.Slack
	w.ranges, w.snapshots[0] = bounds.Proof, bounds.Snapshot
	x.Ranges = &bound.Ranges{Lo: make([]float64, len(bounds.Lo)), Hi: make([]float64, len(bounds.Lo))}
	for row, lo := range bounds.Lo {
		x.Ranges.Lo[row], x.Ranges.Hi[row] = float64(lo), float64(bounds.Hi[row])
	}
}

// boundCasesAlone deals the cases of the only box out to the lanes, and gathers in the first what stays open.
func (w *boxWorker[T]) boundCasesAlone(ctx context.Context) {
	x, result := w.boxes[0], &w.results[0]
	used := min(len(x.Cases), Lanes)
	w.boxes, w.results = slices.Repeat(w.boxes, used), slices.Repeat(w.results, used)
	for lane := range used {
		w.snapshots[lane] = w.snapshots[0]
	}
	w.screen(func(lane int) []*spec.Case { return x.Cases[lane*len(x.Cases)/used : (lane+1)*len(x.Cases)/used] })
	w.boundAtoms(ctx)
	w.boundCases(ctx)
	for lane := 1; lane < used; lane++ {
		w.open[0] = append(w.open[0], w.open[lane]...)
	}
	result.Blocked = !slices.ContainsFunc(w.results, func(r bound.BoxResult) bool { return !r.Blocked })
}
