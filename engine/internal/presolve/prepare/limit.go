package prepare

// A softmax or a sigmoid comes as near to 1 as one likes, so no search that allows for its own rounding
// can show that it never exceeds 1. The function's range says so at once.

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// never is a constraint that nothing meets.
var never = Constraint{Linear: Linear{Const: 1}}

// passesLimit reports whether c asks a smooth function to go strictly beyond the very end of its
// range. Where there is a gap, or the function is a ReLU, the pipeline finds that out by itself.
func (w *writer) passesLimit(c Constraint) bool {
	if !c.Strict || c.Err > 0 || len(c.Terms) != 1 || math.Abs(c.Terms[0].Coef) != 1 {
		return false
	}
	f, ok := w.lastFunction(w.Value(c.Terms[0].Var))
	if !ok || f.Kind == relax.ReLU || f.Stepwise() {
		return false
	}
	lo, hi := f.Range(math.Inf(-1), math.Inf(1))
	sign := c.Terms[0].Coef
	if w.run != nil && (c.Const != 0 || f.Kind != relax.Exp && f.Kind != relax.Sqrt && f.Kind != relax.Pow) {
		return false // a runtime keeps the sign of those, but its Tanh reaches 1.0000002
	}
	return min(sign*lo, sign*hi) == -c.Const
}

// lastFunction returns the function whose result is v, or is copied into v.
func (w *writer) lastFunction(v graph.Value) (f relax.Func, ok bool) {
	k := w.LayerOf(v)
	if k < 0 {
		return f, false
	}
	switch l := w.Layers[k].(type) {
	case *graph.Apply:
		return l.F, true
	case *graph.Affine:
		if source, isCopy := copied(l, int32(v-w.Start(k))); isCopy {
			return w.lastFunction(source)
		}
	}
	return f, false
}

// copied returns the value that a row equals exactly, if there is one.
func copied(a *graph.Affine, row int32) (source graph.Value, ok bool) {
	inexact := a.WeightErr > 0 || a.BiasErr != nil && a.BiasErr[row] > 0
	if inexact || a.Bias[row] != 0 || len(a.Blocks) > 0 {
		return 0, false
	}
	for _, e := range a.Entries {
		if e.Row != row {
			continue
		}
		if ok || e.W != 1 {
			return 0, false
		}
		source, ok = e.Col, true
	}
	return source, ok
}
