package machine

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// none is the count of a layer that cannot round.
const none = 0

// CountRoundings is, for each affine layer, the most roundings that one of its terms passes through.
// For the other layers it is 1. It is 0 for any layer that cannot round.
//
// A runtime may fuse a sum with the scalings and additions that follow it, as it does a convolution
// with a batch normalisation or a residual. So all the layers of such a chain count its whole length.
func CountRoundings(g *graph.Graph) []int {
	counts, fused := CountFusing(g, func(int) bool { return true })
	for i, whole := range wholeChains(g, fused) {
		if whole {
			counts[i] = none
		}
	}
	return counts
}

// CountFusing is CountRoundings for a runtime that fuses only some layers with what follows them, and without
// regard to sums of integers. It also lists the layers that each may be fused onto.
func CountFusing(g *graph.Graph, fuses func(layer int) bool) (counts []int, fused [][]int) {
	counts, fused = make([]int, len(g.Layers)), make([][]int, len(g.Layers))
	for i, layer := range g.Layers {
		r := g.Rounding(i)
		if r.Format == graph.Exact {
			continue
		}
		if counts[i] = 1; !roundsSums(g, i) {
			continue
		}
		a := layer.(*graph.Affine)
		if a.Size() == len(a.Entries) && len(a.Entries) <= 2*a.Len() {
			fused[i] = slices.DeleteFunc(g.Sources(a), func(j int) bool { return j < 0 || !roundsSums(g, j) || !fuses(j) })
		}
		before := 0
		for _, j := range fused[i] {
			before = max(before, counts[j])
		}
		counts[i] = before + max(1, slices.Max(append(Terms(a), 0))) + r.Extra
	}
	for i := len(g.Layers) - 1; i >= 0; i-- {
		for _, j := range fused[i] {
			counts[j] = max(counts[j], counts[i])
		}
	}
	return counts, fused
}

func roundsSums(g *graph.Graph, layer int) bool {
	_, isAffine := g.Layers[layer].(*graph.Affine)
	r := g.Rounding(layer)
	return isAffine && r.Format != graph.Exact && r.Result == nil
}

// Terms bounds the number of products that are not 0 in each result of a layer, plus 1 for a bias.
func Terms(a *graph.Affine) []int {
	terms := make([]int, a.Len())
	for i, bias := range a.Bias {
		if bias != 0 || a.BiasErr != nil {
			terms[i]++
		}
	}
	widest := map[*graph.Weights]int{}
	for _, b := range a.Blocks {
		n, seen := widest[b.W]
		if !seen {
			n = mostNonzeros(b.W)
			widest[b.W] = n
		}
		for _, row := range b.Rows {
			terms[row] += n
		}
	}
	for _, e := range a.Entries {
		terms[e.Row]++
	}
	return terms
}

// mostNonzeros bounds the number of weights that are not 0 in a row. It stops at the first row that is nearly full.
func mostNonzeros(w *graph.Weights) (most int) {
	for row := range w.Rows {
		n, whole := 0, w.Whole().Row(row)
		for j := range w.Cols {
			if whole[w.Column(j)] != 0 {
				n++
			}
		}
		if most = max(most, n); 8*most >= 7*w.Cols {
			return w.Cols
		}
	}
	return most
}
