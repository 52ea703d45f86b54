package machine

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// plainlyFits reports whether a graph of sums and ReLUs is far from overflow, by the largest weight of
// each layer. That takes a fraction of the time of intervals, and is enough for most networks.
func plainlyFits(m *graph.Graph, lower, upper []float64) bool {
	size := 0.0 // of any value so far
	for i := range lower {
		size = max(size, math.Abs(lower[i]), math.Abs(upper[i]))
	}
	for i, layer := range m.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			size = max(size, 2*largestResult(l, size))
		case *graph.Apply:
			if l.F.Kind != relax.ReLU {
				return false
			}
		default:
			return false
		}
		if r := m.Rounding(i); !(size < r.Format.Largest()) || r.Wraps(-size, size) {
			return false
		}
	}
	return true
}

// largestResult bounds, up to rounding, the partial sums of a layer whose operands are no larger than size.
func largestResult(a *graph.Affine, size float64) float64 {
	sums := make([]float64, a.Len())
	gains := map[*graph.Weights]float64{}
	for _, b := range a.Blocks {
		gain, seen := gains[b.W]
		if !seen {
			gain = largestMagnitude(b.W.Whole().Data()) * float64(b.W.Cols)
			gains[b.W] = gain
		}
		for _, row := range b.Rows {
			sums[row] += gain
		}
	}
	for _, e := range a.Entries {
		sums[e.Row] += math.Abs(e.W)
	}
	return largestMagnitude(sums)*(1+a.WeightErr)*size + largestMagnitude(a.Bias) + largestMagnitude(a.BiasErr)
}

// largestMagnitude compares bits, which are ordered as the magnitudes are, with NaN on top.
func largestMagnitude(list []float64) float64 {
	var most uint64
	for _, x := range list {
		most = max(most, math.Float64bits(x)<<1)
	}
	return math.Float64frombits(most >> 1)
}
