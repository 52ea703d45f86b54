package machine

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// ScalesLeaveRange reports whether a graph scales a value several times in a row, by factors whose product
// float32 cannot hold. A runtime may multiply those first, and get infinity or 0.
func ScalesLeaveRange(g *graph.Graph) bool {
	const smallestNormal = 0x1p-126
	// products has, for each layer of scalings, the extremes of the products of largest factors that end in it.
	type extremes struct{ least, most float64 }
	products := map[int]extremes{}
	for i, layer := range g.Layers {
		a, ok := layer.(*graph.Affine)
		if !ok || !roundsSums(g, i) || g.Rounding(i).Format == graph.Double || len(a.Blocks) > 0 || len(a.Entries) > a.Len() {
			continue
		}
		factor := 0.0
		for _, e := range a.Entries {
			factor = max(factor, math.Abs(e.W))
		}
		if factor == 0 {
			continue
		}
		all := extremes{factor, factor}
		for _, j := range g.Sources(a) {
			if before, chained := products[j]; chained {
				if factor*before.most > math.MaxFloat32 || factor*before.least < smallestNormal {
					return true
				}
				all = extremes{min(all.least, factor*before.least), max(all.most, factor*before.most)}
			}
		}
		products[i] = all
	}
	return false
}
