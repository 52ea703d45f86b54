package judge

import (
	"math"
	"math/bits"

	"deepmip/engine/internal/graph"
)

// No order of operations rounds a sum whose terms are all multiples of one power of two, and together
// few enough of it. A counterexample may then meet its constraints with no margin at all.

// noGrain is the grain of 0. Sums of two grains fit an int16.
const noGrain = 1 << 13

// grain is the exponent of the lowest bit of a number.
func grain(x float64) int16 {
	if x == 0 {
		return noGrain
	}
	word := math.Float64bits(x)
	return int16(word>>52&0x7ff) - 1075 + int16(bits.TrailingZeros64(word|1<<52))
}

// keepExact unmarks the results of a layer that some order of operations may round.
func keepExact(marked []bool, a *graph.Affine, values []float64, format graph.Format) {
	finest, sizes := make([]int16, a.Len()), make([]float64, a.Len())
	for row, bias := range a.Bias {
		finest[row], sizes[row] = grain(bias), math.Abs(bias)
	}
	weightGrains := map[*graph.Weights][]int16{}
	var grains []int16
	var in []float64
	for _, b := range a.Blocks {
		grains, in = grains[:0], in[:0]
		for _, v := range b.Cols {
			grains = append(grains, grain(values[v]))
			in = append(in, values[v])
		}
		if weightGrains[b.W] == nil {
			weightGrains[b.W] = grainsOf(b.W.Data)
		}
		for i, row := range b.Rows {
			if !marked[row] {
				continue
			}
			least, size, ofWeights := finest[row], sizes[row], weightGrains[b.W][i*len(in):]
			for j, w := range b.W.Data[i*len(in):][:len(in)] {
				least = min(least, ofWeights[j]+grains[j])
				size += math.Abs(w * in[j])
			}
			finest[row], sizes[row] = least, size
		}
	}
	for _, e := range a.Entries {
		finest[e.Row] = min(finest[e.Row], grain(e.W)+grain(values[e.Col]))
		sizes[e.Row] += math.Abs(e.W * values[e.Col])
	}
	for row, size := range sizes {
		marked[row] = marked[row] && (size == 0 || format.Spacing(size) <= math.Ldexp(1, int(finest[row])))
	}
}

func grainsOf(list []float64) []int16 {
	grains := make([]int16, len(list))
	for i, x := range list {
		grains[i] = grain(x)
	}
	return grains
}
