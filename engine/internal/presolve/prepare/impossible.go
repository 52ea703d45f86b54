package prepare

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A softmax lies in [0, 1], in the reals and on any machine. Bounds that allow for their own rounding
// cannot show that to the last bit, so a constraint that asks for more is refuted here.

// impossible reports whether one of some constraints, worked out in a format, needs a softmax to leave [0, 1].
func (w *writer) impossible(constraints []Constraint, format graph.Format) bool {
	return slices.ContainsFunc(constraints, func(c Constraint) bool {
		if len(c.Terms) != 1 || c.Err != 0 || !w.isShare(w.Value(c.Terms[0].Var)) {
			return false
		}
		least := min(c.Const, c.Const+c.Terms[0].Coef) // whose sign rounding keeps
		rounded := inTypes(c.Linear, format)
		room := rounded.Err*math.Abs(c.Const) + (c.Const - rounded.Const)
		return len(rounded.Terms) > 0 && (least > room || least >= 0 && c.Strict)
	})
}

// isShare reports whether a value is the result of a softmax.
func (w *writer) isShare(v graph.Value) bool {
	ranked, ok := w.ranked[v]
	if !ok {
		return false
	}
	ends := func(layer int) bool {
		l, ok := w.Layers[max(layer, 0)].(*graph.Apply)
		return ok && (l.F.Kind == relax.Share || l.F.Kind == relax.Decay)
	}
	layer := w.LayerOf(w.Rankings[ranked.ranking].Out[0])
	if layer < 0 || ends(layer) {
		return layer >= 0
	}
	// Otherwise it must be a copy of one.
	copies, ok := w.Layers[layer].(*graph.Affine)
	if !ok || copies.Size() != len(copies.Entries) || copies.Bias[v-w.Start(layer)] != 0 {
		return false
	}
	terms := slices.DeleteFunc(slices.Clone(copies.Entries), func(e graph.Entry) bool { return w.Start(layer)+graph.Value(e.Row) != v })
	return len(terms) == 1 && terms[0].W == 1 && ends(w.LayerOf(terms[0].Col))
}
