package noise

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// A sum that no order of operations can round has no spread, so a counterexample may meet its
// constraints with no margin at all.

// keepExact unmarks the results of a layer that some order of operations may round.
func keepExact(marked []bool, a *graph.Affine, values []float64, format graph.Format) {
	finest, sizes := make([]Grain, a.Len()), make([]float64, a.Len())
	for row, bias := range a.Bias {
		finest[row], sizes[row] = GrainOf(bias), math.Abs(bias)
	}
	weightGrains := map[*graph.Weights][]Grain{}
	var grains []Grain
	var in []float64
	for _, b := range a.Blocks {
		grains, in = grains[:0], in[:0]
		for _, v := range b.Cols {
			grains = append(grains, GrainOf(values[v]))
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
		finest[e.Row] = min(finest[e.Row], GrainOf(e.W)+GrainOf(values[e.Col]))
		sizes[e.Row] += math.Abs(e.W * values[e.Col])
	}
	for row, size := range sizes {
		marked[row] = marked[row] && finest[row].Fits(size, format)
	}
}

func grainsOf(list []float64) []Grain {
	grains := make([]Grain, len(list))
	for i, x := range list {
		grains[i] = GrainOf(x)
	}
	return grains
}
