package bab

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
)

// On a large network the forward pass is too loose for the later layers, and a box in each lane
// would need a backward pass for most of their neurons. So there a worker takes one box at a time.
// The box inherits its parent's ranges, and the lanes bound the few neurons that were unstable.

// Tighten sweeps some bounds on one batch.
type Tighten[T cpu.Float] func(ctx context.Context, b *crown.Batch[T], bounds *crown.Bounds[T])

// ranges is the range of every row in a box. Its halves share it.
type ranges struct{ lo, hi []float64 }

// inherit sweeps the only box from its parent's ranges, and keeps the result for its halves.
func (w *boxWork[T]) inherit(ctx context.Context) {
	x, bounds := w.boxes[0], w.Bounds.Clone()
	if x.ranges != nil {
		for row, lo := range x.ranges.lo {
			bounds.Lo[row], bounds.Hi[row] = max(bounds.Lo[row], T(lo)), min(bounds.Hi[row], T(x.ranges.hi[row]))
		}
	}
	for d, row := range x.varying {
		bounds.Lo[row], bounds.Hi[row] = T(x.lo[d]), T(x.hi[d])
	}
	if bounds.Proof != nil {
		bounds.Proof = bounds.Proof.NewRangeProof(crown.GeneratorRows(bounds.Varying))
	}
	w.Tighten(ctx, w.b, bounds)
	w.scribe.ground, w.scribe.frames[0] = bounds.Proof, bounds.Snapshot
	w.b.Adopt(bounds)
	w.view, x.ranges = bounds.View, &ranges{make([]float64, len(bounds.Lo)), make([]float64, len(bounds.Lo))}
	for row, lo := range bounds.Lo {
		x.ranges.lo[row], x.ranges.hi[row] = float64(lo), float64(bounds.Hi[row])
	}
}

// singly turns each open result into its two halves, which take a batch each.
func (s *Inputs[T]) singly(results []job[*box]) (halves []job[*box]) {
	for _, r := range results {
		if r.lanes > 0 {
			r.bytes += 8 * len(r.piece.ranges.lo)
		}
		if r.lanes == 2 {
			halves = append(halves, job[*box]{r.tree, node[*box]{r.bound, lanes, r.bytes, s.halve(r.piece)}})
		}
		if r.lanes > 0 {
			r.lanes = lanes
		}
		halves = append(halves, r)
	}
	return halves
}
