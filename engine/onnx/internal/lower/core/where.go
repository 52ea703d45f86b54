package core

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Where(x > 0, sqrt(x), x) is finite although one branch is not. A branch matters only where it is
// chosen, so it is lowered again on x clamped to that side of the comparison, which keeps its bounds finite.

// threshold says that a truth value compares a tensor with a constant.
type threshold struct {
	subject, limit *Tensor
	sign           float64 // 1 if it holds only from the limit up, -1 if only up to the limit
}

func (s *threshold) opposite() *threshold {
	if s == nil {
		return nil
	}
	return &threshold{s.subject, s.limit, -s.sign}
}

// thresholdOf describes x > y, or is nil.
func thresholdOf(x, y *Tensor) *threshold {
	switch {
	case x.IsComputed() && y.All(num.IsFinite) && y.errs == nil:
		return &threshold{x, y, 1}
	case y.IsComputed() && x.All(num.IsFinite) && x.errs == nil:
		return &threshold{y, x, -1}
	}
	return nil
}

func (n *Node) choose(condition, x, y *Tensor) *Tensor {
	if condition.Type != decode.Bool {
		fail.Invalid("the condition has type %v", condition.Type)
	}
	if condition.IsComputed() {
		if x.IsConstant() && !x.All(num.IsFinite) || y.IsConstant() && !y.All(num.IsFinite) {
			n.MarkUnstated() // see conditionalSoftmax
		}
		chosen := condition.As(ResultType(x, y))
		return n.Add(n.branch(chosen, x), n.branch(n.Not(chosen), y))
	}
	shape := shapes.Broadcast(condition.Shape, x.Shape, y.Shape)
	condition = n.Expand(condition, shape)
	n.Reserve(shape...)
	positions, others := shapes.BroadcastPositions(x.Shape, shape), shapes.BroadcastPositions(y.Shape, shape)
	for i, holds := range condition.Floats() {
		if holds == 0 {
			positions[i] = int32(x.Len()) + others[i]
		}
	}
	return n.Join(x, y).Pick(positions, shape...)
}

// branch is x where chosen is 1, and 0 elsewhere.
func (b *Builder) branch(chosen, x *Tensor) *Tensor {
	if x.IsConstant() && !x.All(num.IsFinite) {
		return b.maskWhere(chosen, x)
	}
	if !x.IsComputed() || x.Len() == 0 {
		return b.Mul(chosen, x)
	}
	if s := chosen.threshold; s != nil && slices.Equal(x.Shape, chosen.Shape) && s.subject.Len() == x.Len() && s.limit.Len() <= x.Len() {
		r := relowering{Builder: b, threshold: s, like: x, done: map[graph.Value][]graph.Value{}}
		if r.mayBeUndefined(x.Values, 0) {
			x = &Tensor{Shape: x.Shape, Type: x.Type, Values: r.repeat(x.Values, 0)}
		}
	}
	chosen, x = b.Align(chosen, x)
	return b.nonlinear(&graph.Product{A: chosen.Values, B: x.Values, Selects: true}, x)
}

// relowering repeats the elementwise layers that lead from the compared tensor to a branch.
type relowering struct {
	*Builder
	threshold *threshold
	like      *Tensor
	clamped   []graph.Value
	done      map[graph.Value][]graph.Value // by the first value of a layer
}

// deepestBranch is how many layers back from a branch are looked at.
const deepestBranch = 8

// operands returns the layer that computes exactly these values, and the vectors of which it is an
// elementwise function. There are none if it is not.
func (r *relowering) operands(values []graph.Value, depth int) (layer int, vectors [][]graph.Value) {
	layer = r.Graph.LayerOf(values[0])
	if depth > deepestBranch || layer < 0 || slices.Equal(values, r.threshold.subject.Values) ||
		!slices.Equal(values, graph.Span(r.Graph.Start(layer), r.Graph.Layers[layer].Len())) {
		return layer, nil
	}
	switch l := r.Graph.Layers[layer].(type) {
	case *graph.Apply:
		return layer, [][]graph.Value{l.In}
	case *graph.Product:
		return layer, [][]graph.Value{l.A, l.B}
	case *graph.Affine:
		each := len(l.Entries) / l.Len()
		if l.Size() != each*l.Len() || each == 0 || each > 2 || l.Size() != len(l.Entries) {
			return layer, nil
		}
		vectors = make([][]graph.Value, each)
		for i, e := range l.Entries {
			if int(e.Row) != i/each {
				return layer, nil
			}
			vectors[i%each] = append(vectors[i%each], e.Col)
		}
	}
	return layer, vectors
}

// mayBeUndefined reports whether some values come through a function that may be undefined or overflow.
func (r *relowering) mayBeUndefined(values []graph.Value, depth int) bool {
	layer, vectors := r.operands(values, depth)
	if vectors == nil {
		return false
	}
	if l, ok := r.Graph.Layers[layer].(*graph.Apply); ok {
		lo, hi := l.F.Range(-1e3, 1e3)
		if !num.IsFinite(lo) || !num.IsFinite(hi) || l.F.Kind == relax.Exp {
			return true
		}
	}
	return slices.ContainsFunc(vectors, func(v []graph.Value) bool { return r.mayBeUndefined(v, depth+1) })
}

// repeat is the values as computed from the clamped subject.
func (r *relowering) repeat(values []graph.Value, depth int) []graph.Value {
	if s := r.threshold; slices.Equal(values, s.subject.Values) {
		if r.clamped == nil {
			r.clamped = r.extreme(s.subject, s.limit, s.sign).Values
		}
		return r.clamped
	}
	layer, vectors := r.operands(values, depth)
	if vectors == nil {
		return values
	}
	if r.done[values[0]] != nil {
		return r.done[values[0]]
	}
	for i, v := range vectors {
		vectors[i] = r.repeat(v, depth+1)
	}
	var repeated graph.Layer
	switch l := r.Graph.Layers[layer].(type) {
	case *graph.Apply:
		repeated = &graph.Apply{F: l.F, In: vectors[0]}
	case *graph.Product:
		repeated = &graph.Product{A: vectors[0], B: vectors[1], Selects: l.Selects}
	case *graph.Affine:
		a := *l
		a.Entries = slices.Clone(l.Entries)
		for i := range a.Entries {
			a.Entries[i].Col = vectors[i%len(vectors)][i/len(vectors)]
		}
		repeated = &a
	}
	r.Reserve(len(values))
	r.done[values[0]] = r.emit(repeated, r.like.Type, r.like.Shape).Values
	r.Graph.SetRounding(len(r.Graph.Layers)-1, r.Graph.Rounding(layer))
	return r.done[values[0]]
}

// Select is x where the condition holds, and y elsewhere. No rounding is recorded for it.
func (n *Node) Select(condition, x, y *Tensor) *Tensor {
	return n.Exactly(func() *Tensor { return n.choose(condition, x, y) })
}
