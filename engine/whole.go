package engine

import (
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/relax"
)

// wholeInputs marks those of the given inputs that the graph reads only through their floor. Such
// an input has finitely many cases, which closed intervals could never tell apart.
func wholeInputs(g *graph.Graph, inputs []int, lower, upper []float64) []bool {
	others, live := g.Uses()
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok && live[i] {
			for _, v := range l.In {
				if int(v) < g.Inputs && (l.F.Kind == relax.Floor || l.F.Kind == relax.Trunc && lower[v] >= 0) {
					others[v]--
				}
			}
		}
	}
	whole := make([]bool, len(inputs))
	for row, i := range inputs {
		whole[row] = others[i] == 0 && max(-lower[i], upper[i]) < 1<<21 // float32 must hold the halves
	}
	return whole
}
