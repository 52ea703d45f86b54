package machine

import "deepmip/engine/internal/model/graph"

// Sizes bounds the magnitude of each value that the outputs of a graph depend on, for inputs in a box.
// It is nil if something may overflow.
func Sizes(g *graph.Graph, lower, upper []float64) []float64 {
	balls, fits := enclose(g, lower, upper, nil)
	if !fits {
		return nil
	}
	sizes := make([]float64, len(balls))
	for i, b := range balls {
		sizes[i] = up(b.size())
	}
	return sizes
}
