package prepare

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// WholeInputs marks the inputs that a graph reads only through their floor. Such an input has
// finitely many cases, which closed intervals could never tell apart.
func WholeInputs(g *graph.Graph, box spec.Box) []bool {
	others, live := g.Uses()
	for i, layer := range g.Layers {
		l, ok := layer.(*graph.Apply)
		if !ok || !live[i] {
			continue
		}
		for _, v := range l.In {
			if int(v) < g.Inputs && floors(l.F, box.Lower[v]) {
				others[v]--
			}
		}
	}
	const largest = 1 << 21 // float32 must hold the halves
	whole := make([]bool, g.Inputs)
	for i := range whole {
		whole[i] = others[i] == 0 && max(-box.Lower[i], box.Upper[i]) < largest
	}
	return whole
}

// floors reports whether f rounds down from some lower bound on.
func floors(f relax.Func, lower float64) bool {
	return f.Kind == relax.Floor || f.Kind == relax.Trunc && lower >= 0
}
