package graph

import (
	"reflect"
	"slices"
)

// Equal reports whether two graphs are written alike. reflect.DeepEqual would also tell whether a crop has been copied.
func (g *Graph) Equal(other *Graph) bool {
	a, b := *g, *other
	a.Layers, b.Layers = nil, nil
	equal := map[[2]*Weights]bool{}
	sameBlock := func(x, y Block) bool {
		pair := [2]*Weights{x.W, y.W}
		equal[pair] = equal[pair] || x.W.equal(y.W)
		return equal[pair] && slices.Equal(x.Rows, y.Rows) && slices.Equal(x.Cols, y.Cols)
	}
	return g == other || reflect.DeepEqual(a, b) && slices.EqualFunc(g.Layers, other.Layers, func(x, y Layer) bool {
		p, isAffine := x.(*Affine)
		q, isToo := y.(*Affine)
		if !isAffine || !isToo {
			return reflect.DeepEqual(x, y)
		}
		rest, otherRest := *p, *q
		rest.Blocks, otherRest.Blocks = nil, nil
		return reflect.DeepEqual(rest, otherRest) && slices.EqualFunc(p.Blocks, q.Blocks, sameBlock)
	})
}

func (w *Weights) equal(other *Weights) bool {
	return w.Rows == other.Rows && slices.Equal(w.columns, other.columns) && slices.Equal(w.Whole().data, other.Whole().data)
}
