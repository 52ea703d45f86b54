package lower

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// An embedding has too many indices to take their combinations as cases. Instead each index becomes
// a one-hot row, from a step between every two integers, and that row is multiplied by the table.

// guard records that a runtime refuses an input which takes a value out of a range.
func (b *builder) guard(v graph.Value, least, most float64) {
	b.spend(2 * entryCost)
	b.graph.Guards = append(b.graph.Guards, graph.Guard{Value: v, Lower: least, Upper: most})
}

// confine guards each of some integers, if they are computed.
func (b *builder) confine(t *tensor, least, most int) {
	for _, v := range t.values {
		b.guard(v, float64(least), float64(most))
	}
}

// oneHot has a row for each of some integers, and a column for each value from 0 to size-1. With
// clamp, a value beyond those counts as the nearest; without, its row is all zero.
func (b *builder) oneHot(indices *tensor, size int, clamp bool) *tensor {
	column := indices.reshaped(indices.len(), 1)
	b.reserve(column.len(), size+1)
	passed := func(first, n int) *tensor {
		return b.greater(column, vector(decode.Undefined, sequence(first, 1, n)...))
	}
	var reached *tensor // whether the index is at least 0, 1, ... size
	if clamp {
		always, never := b.filled(1, decode.Bool, column.shape...), b.filled(0, decode.Bool, column.shape...)
		reached = b.concat(1, always, passed(0, size-1), never)
	} else {
		reached = passed(-1, size+1)
	}
	return b.sub(b.section(reached, 1, 0, size), b.section(reached, 1, 1, size))
}

// inCells puts a floor, which changes no integer, after integers that are inputs of the graph. The search
// then knows that they have finitely many cases.
func (b *builder) inCells(t *tensor) *tensor {
	isComputed := func(v graph.Value) bool { return int(v) >= b.graph.Inputs }
	if !t.isInteger() || len(t.values) == 0 || slices.ContainsFunc(t.values, isComputed) {
		return t
	}
	return b.apply(relax.Floor, t)
}

// fromStart turns indices that may count from the end of an axis into ones that do not.
func (b *builder) fromStart(indices *tensor, size int) *tensor {
	indices = b.inCells(indices.as(decode.Int64))
	negative := b.less(indices, literal(0)).as(decode.Int64)
	return b.add(indices, b.mul(negative, literal(float64(size))))
}

// choices is the one-hot rows of indices into an axis, which must lie within it.
func (b *builder) choices(indices *tensor, size int, kind decode.Type) *tensor {
	if !indices.isInteger() {
		fail("indices have type %v", indices.kind)
	}
	if size == 0 {
		fail("it takes elements from an empty axis")
	}
	b.confine(indices, -size, size-1)
	return b.oneHot(b.fromStart(indices, size), size, true).as(kind)
}

// lookUpAlong is Gather for computed indices.
func (b *builder) lookUpAlong(x *tensor, along int, indices *tensor) *tensor {
	size := x.shape[along]
	outer, inner := product(x.shape[:along]), product(x.shape[along+1:])
	picked := b.exactly(func() *tensor { return b.times(b.choices(indices, size, x.kind), x.reshaped(outer, size, inner)) })
	return picked.reshaped(slices.Concat(x.shape[:along], indices.shape, x.shape[along+1:])...)
}

// lookUpElements is GatherElements for computed indices, whose shape is known to fit.
func (b *builder) lookUpElements(x *tensor, along int, indices *tensor) *tensor {
	size, steps := x.shape[along], strides(x.shape)
	b.reserve(indices.len(), size)
	positions := walk(append(slices.Clone(indices.shape), size), append(with(steps, along, 0), steps[along]))
	candidates := x.pick(positions, indices.len(), size)
	picked := b.exactly(func() *tensor { return b.total(b.mul(b.choices(indices, size, x.kind), candidates)) })
	return picked.reshaped(indices.shape...)
}

// suitsLookUp reports whether a node's indices should be looked up, not enumerated. A single index
// into a short axis stays as cases, which later nodes can use as constants.
func (n *node) suitsLookUp() bool {
	const shortAxis = 256
	x, indices := n.in(0), n.in(1)
	if x.cases != nil || !indices.isComputed() {
		return false
	}
	bases := map[graph.Value]bool{}
	for _, v := range indices.values {
		if base := n.originOf(v).base; base != noBase {
			bases[base] = true
		}
	}
	size, combinations := x.shape[axis(n.int("axis", 0), x.rank())], 1
	for range bases {
		combinations = min(combinations*2*size, n.limits.Cases+1)
	}
	if x.kind.IsFloat() {
		return len(bases) > 1 || size > shortAxis
	}
	return combinations > n.limits.Cases
}

func oneHot(n *node) *tensor {
	indices := n.cast(n.in(0), decode.Int64)
	depth := n.cast(n.fixed(1), decode.Int64).reshaped().ints()[0]
	if depth < 1 {
		fail("the depth is %d", depth)
	}
	values := n.shaped(2, 2)
	hot := n.oneHot(n.fromStart(indices, depth), depth, false).reshaped(append(slices.Clone(indices.shape), depth)...)
	hot = n.moveAxis(hot, indices.rank(), axis(n.int("axis", -1), hot.rank()))
	return n.either(hot, n.item(values, 0, 1), n.item(values, 0, 0))
}
