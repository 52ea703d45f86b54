package attack

import "math"

// PGD ends in the basin that it starts in, and a good basin tends to have better ones beside it. So a run may hop:
// each point jumps a short way from the best end that its lane has had, and PGD goes on from there.

// A hop moves each input by up to a share of its range, which is drawn between these.
const shortestHop, longestHop = 0.05, 0.3

// basins holds the best end of each lane of a batch.
type basins struct{ x, margin []float64 }

// hop notes where the points have ended, and moves each to near the best end of its lane.
func (b *batch[T]) hop(best *basins) {
	b.tally.Add(drawWork(len(b.inputs) * b.width))
	first := best.x == nil
	if first {
		best.x, best.margin = make([]float64, len(b.inputs)*b.width), make([]float64, b.width)
	}
	for lane := range b.width {
		better := first || b.margin[lane] >= best.margin[lane]
		if better {
			best.margin[lane] = b.margin[lane]
		}
		reach := shortestHop * math.Pow(longestHop/shortestHop, b.random.Float64())
		for at := lane; at < len(best.x); at += b.width {
			if better {
				best.x[at] = float64(b.x[at])
			}
			move := T(reach*(2*b.random.Float64()-1)) * (b.hi[at] - b.lo[at])
			b.x[at] = min(max(T(best.x[at])+move, b.lo[at]), b.hi[at])
		}
	}
}
