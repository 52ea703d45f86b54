package lower

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// Where(x > 0, sqrt(x), x) is finite although one branch is not. A branch matters only where it is
// chosen, so it is lowered again on x clamped to that side, which keeps its bounds finite.

// side says that a truth value compares a tensor with a constant.
type side struct {
	subject, limit *tensor
	sign           float64 // 1 if it holds only from the limit up, -1 if only up to the limit
}

func (s *side) opposite() *side {
	if s == nil {
		return nil
	}
	return &side{s.subject, s.limit, -s.sign}
}

// sideOf describes x > y, or is nil.
func sideOf(x, y *tensor) *side {
	switch {
	case x.isComputed() && y.all(finite) && y.errs == nil:
		return &side{x, y, 1}
	case y.isComputed() && x.all(finite) && x.errs == nil:
		return &side{y, x, -1}
	}
	return nil
}

func where(n *node) *tensor {
	condition, x, y := n.in(0), n.in(1), n.in(2)
	if condition.kind != decode.Bool {
		fail("the condition has type %v", condition.kind)
	}
	if condition.isComputed() {
		if x.isConstant() && !x.all(finite) || y.isConstant() && !y.all(finite) {
			n.leaveUnstated() // see veiledSoftmax
		}
		chosen := condition.as(resultKind(x, y))
		return n.add(n.branch(chosen, x), n.branch(n.not(chosen), y))
	}
	shape := common(condition.shape, x.shape, y.shape)
	condition = n.expand(condition, shape)
	n.reserve(shape...)
	positions, others := spread(x.shape, shape), spread(y.shape, shape)
	for i, holds := range condition.floats() {
		if holds == 0 {
			positions[i] = int32(x.len()) + others[i]
		}
	}
	return n.join(x, y).pick(positions, shape...)
}

// branch is x where chosen is 1, and 0 elsewhere.
func (b *builder) branch(chosen, x *tensor) *tensor {
	if x.isConstant() && !x.all(finite) {
		return b.veiled(chosen, x)
	}
	if !x.isComputed() || x.len() == 0 {
		return b.mul(chosen, x)
	}
	if s := chosen.side; s != nil && slices.Equal(x.shape, chosen.shape) && s.subject.len() == x.len() && s.limit.len() <= x.len() {
		r := relowering{builder: b, side: s, like: x, done: map[graph.Value][]graph.Value{}}
		if r.risky(x.values, 0) {
			x = &tensor{shape: x.shape, kind: x.kind, values: r.again(x.values, 0)}
		}
	}
	chosen, x = b.align(chosen, x)
	return b.nonlinear(&graph.Product{A: chosen.values, B: x.values, Selects: true}, x)
}

// relowering repeats the elementwise layers that lead from a side's subject to a branch.
type relowering struct {
	*builder
	side    *side
	like    *tensor
	clamped []graph.Value
	done    map[graph.Value][]graph.Value // by the first value of a layer
}

// deepestBranch is how many layers back from a branch are looked at.
const deepestBranch = 8

// operands returns the layer that computes exactly these values, and the vectors of which it is an
// elementwise function. There are none if it is not.
func (r *relowering) operands(values []graph.Value, depth int) (layer int, vectors [][]graph.Value) {
	layer = r.graph.LayerOf(values[0])
	if depth > deepestBranch || layer < 0 || slices.Equal(values, r.side.subject.values) ||
		!slices.Equal(values, graph.Span(r.graph.Start(layer), r.graph.Layers[layer].Len())) {
		return layer, nil
	}
	switch l := r.graph.Layers[layer].(type) {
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

// risky reports whether some values come through a function that may be undefined or overflow.
func (r *relowering) risky(values []graph.Value, depth int) bool {
	layer, vectors := r.operands(values, depth)
	if vectors == nil {
		return false
	}
	if l, ok := r.graph.Layers[layer].(*graph.Apply); ok {
		lo, hi := l.F.Range(-1e3, 1e3)
		if !finite(lo) || !finite(hi) || l.F.Kind == relax.Exp {
			return true
		}
	}
	return slices.ContainsFunc(vectors, func(v []graph.Value) bool { return r.risky(v, depth+1) })
}

// again is the values as computed from the clamped subject.
func (r *relowering) again(values []graph.Value, depth int) []graph.Value {
	if s := r.side; slices.Equal(values, s.subject.values) {
		if r.clamped == nil {
			r.clamped = r.extreme(s.subject, s.limit, s.sign).values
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
		vectors[i] = r.again(v, depth+1)
	}
	var repeated graph.Layer
	switch l := r.graph.Layers[layer].(type) {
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
	r.reserve(len(values))
	r.done[values[0]] = r.emit(repeated, r.like.kind, r.like.shape).values
	r.graph.SetRounding(len(r.graph.Layers)-1, r.graph.Rounding(layer))
	return r.done[values[0]]
}
