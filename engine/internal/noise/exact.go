package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Some sums are exact in any order, such as those of small integers. They get no noise, so a counterexample that
// depends only on them needs no margin.

// keepExact unmarks the results of a layer that some order of operations may round. magnitudes has the summed
// magnitudes of each result's terms, without its bias.
func keepExact(marked []bool, a *graph.Affine, values, magnitudes []float64, format graph.Format) {
	fits := func(row int32, g Grain) bool { return g.Fits(magnitudes[row]+math.Abs(a.Bias[row]), format) }
	for row, bias := range a.Bias {
		marked[row] = marked[row] && fits(int32(row), GrainOf(bias))
	}
	for _, e := range a.Entries {
		marked[e.Row] = marked[e.Row] && fits(e.Row, GrainOf(e.W)+GrainOf(values[e.Col]))
	}
	ofWeights := map[*graph.Weights]Grain{}
	for _, b := range a.Blocks {
		if !slices.ContainsFunc(b.Rows, func(row int32) bool { return marked[row] }) {
			continue
		}
		w := b.W.Whole()
		if _, known := ofWeights[w]; !known {
			ofWeights[w] = finestGrain(w.Data())
		}
		ofOperands := Coarsest
		for _, v := range b.Cols {
			ofOperands = min(ofOperands, GrainOf(values[v]))
		}
		for i, row := range b.Rows {
			if !marked[row] || fits(row, ofWeights[w]+ofOperands) { // which spares a binarised layer the look at each term
				continue
			}
			finest := Coarsest
			for j, v := range b.Cols {
				finest = min(finest, GrainOf(w.Row(i)[b.W.Column(j)])+GrainOf(values[v]))
			}
			marked[row] = fits(row, finest)
		}
	}
}
