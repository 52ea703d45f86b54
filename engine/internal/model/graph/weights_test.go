package graph_test

import (
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
)

func croppedGraph(last float64, columns ...int32) (*graph.Graph, *graph.Weights) {
	w := graph.NewWeights(2, 3, []float64{1, 2, 3, 4, 5, last}).Crop(columns)
	g := &graph.Graph{Inputs: 2}
	g.Outputs = g.Add(&graph.Affine{Bias: make([]float64, 2), Blocks: []graph.Block{{Rows: []int32{0, 1}, Cols: []graph.Value{0, 1}, W: w}}})
	return g, w
}

func TestCropHasItsColumns(t *testing.T) {
	if _, w := croppedGraph(6, 2, 0); !slices.Equal(w.Data(), []float64{3, 1, 6, 4}) {
		t.Errorf("the crop holds %v", w.Data())
	}
}

func TestEqualIgnoresWhetherACropWasCopied(t *testing.T) {
	g, w := croppedGraph(6, 2, 0)
	w.Data()
	same, _ := croppedGraph(6, 2, 0)
	otherWeight, _ := croppedGraph(7, 2, 0)
	otherColumns, _ := croppedGraph(6, 2, 1)
	if !g.Equal(same) || g.Equal(otherWeight) || g.Equal(otherColumns) {
		t.Errorf("equal to the same graph: %v; to other weights: %v; to other columns: %v", g.Equal(same), g.Equal(otherWeight), g.Equal(otherColumns))
	}
}
