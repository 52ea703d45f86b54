package relational

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// scales says how much a weight on each input counts when rows are compared: as much as the input can be large.
type scales []float64

func scalesOf(box spec.Box) scales {
	s := graph.Sizes(box.Lower, box.Upper)
	for i, size := range s {
		if !(size < 1e100) {
			s[i] = 1
		}
	}
	least := 1e-3 * slices.Max(append(s, 1e-100)) // the weights on an input that is 0 still tell rows apart
	for i, size := range s {
		s[i] = max(size, least)
	}
	return s
}

func (s scales) of(v graph.Value) float64 {
	if int(v) < len(s) {
		return s[v]
	}
	return 1
}

// samples is how many rows of a layer the quick test looks at. All but one must pass.
const samples = 6

// MayHaveTwins is a quick test for twins within a layer, as where block matrices hold two copies of a network. It
// compares a few rows of each layer's first block with the others, and most comparisons end after a weight or two.
func MayHaveTwins(g *graph.Graph, box spec.Box) bool {
	s := scalesOf(box)
	return slices.ContainsFunc(g.Layers, func(layer graph.Layer) bool {
		a, ok := layer.(*graph.Affine)
		return ok && (len(a.Blocks) > 0 && s.hasTwins(a.Blocks[0]) || s.perturbsInputs(a, box))
	})
}

// perturbsInputs reports whether a good part of a layer's rows add to an input another that stays near 0.
func (s scales) perturbsInputs(a *graph.Affine, box spec.Box) bool {
	readsNeuron := func(e graph.Entry) bool { return int(e.Col) >= len(s) }
	if len(a.Blocks) > 0 || len(a.Entries) <= a.Len() || len(a.Entries) > 2*a.Len() || slices.ContainsFunc(a.Entries, readsNeuron) {
		return false
	}
	perturbs := func(e, x graph.Entry) bool {
		lo, hi := box.Lower[e.Col], box.Upper[e.Col]
		return lo <= 0 && 0 <= hi && lo < hi && math.Abs(e.W)*s[e.Col] < farthest*math.Abs(x.W)*s[x.Col]
	}
	perturbed := 0
	for _, t := range a.Terms() {
		if len(t) == 2 && (perturbs(t[0], t[1]) || perturbs(t[1], t[0])) {
			perturbed++
		}
	}
	return 3*perturbed >= a.Len()
}

func (s scales) hasTwins(b graph.Block) bool {
	if min(b.W.Rows, b.W.Cols) < leastBlock { // short rows are often near by chance
		return false
	}
	misses := 0
	for k := 0; k < samples && misses < 2; k++ {
		if !s.hasTwin(b, k*b.W.Rows/samples) {
			misses++
		}
	}
	return misses < 2
}

// hasTwin reports whether a row of a block is near one or two others. With more, the rows just change smoothly.
func (s scales) hasTwin(b graph.Block, row int) bool {

	ours, room := b.W.Row(row), 0.0
	var columns []int // those with a weight, since zeros tell no rows apart
	for j, w := range ours {
		if w != 0 {
			w *= s.of(b.Cols[j])
			room, columns = room+w*w*farthestWithin/4, append(columns, j)
		}
	}
	near := func(theirs []float64) bool {
		left := room
		for _, j := range columns {
			gap := (ours[j] - theirs[j]) * s.of(b.Cols[j])
			if left -= gap * gap; !(left > 0) {
				return false
			}
		}
		return len(columns) > 0
	}
	twins := 0
	for other := 0; other < b.W.Rows && twins <= 2; other++ {
		if other != row && near(b.W.Row(other)) {
			twins++
		}
	}
	return twins == 1 || twins == 2
}
