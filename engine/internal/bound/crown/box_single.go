package crown

import (
	"context"

	"deepmip/engine/internal/bound"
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
	w.Tighten(ctx, w.Space.on(w.b), bounds)
	w.view, w.b.slack = bounds.View, bounds.Slack
	w.ranges, w.snapshots[0] = bounds.Proof, bounds.Snapshot
	x.Ranges = &bound.Ranges{Lo: make([]float64, len(bounds.Lo)), Hi: make([]float64, len(bounds.Lo))}
	for row, lo := range bounds.Lo {
		x.Ranges.Lo[row], x.Ranges.Hi[row] = float64(lo), float64(bounds.Hi[row])
	}
}
