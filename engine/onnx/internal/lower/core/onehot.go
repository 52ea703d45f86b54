package core

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// guard records that a runtime refuses an input which takes a value out of a range.
func (b *Builder) guard(v graph.Value, least, most float64) {
	b.Spend(2 * EntryCost)
	b.Graph.Guards = append(b.Graph.Guards, graph.Guard{Value: v, Lower: least, Upper: most})
}

// GuardRange records that a runtime refuses an input which takes one of some integers out of a range.
func (b *Builder) GuardRange(t *Tensor, least, most int) {
	for _, v := range t.Values {
		b.guard(v, float64(least), float64(most))
	}
}

// OneHot has a row for each of some integers, and a column for each value from 0 to size-1. With
// clamp, a value beyond those counts as the nearest; without, its row is all zero.
func (b *Builder) OneHot(indices *Tensor, size int, clamp bool) *Tensor {
	column := indices.Reshaped(indices.Len(), 1)
	b.Reserve(column.Len(), size+1)
	passed := func(first, n int) *Tensor {
		return b.Greater(column, Vector(decode.Undefined, shapes.Sequence(first, 1, n)...))
	}
	var reached *Tensor // whether the index is at least 0, 1, ... size
	if clamp {
		always, never := b.Filled(1, decode.Bool, column.Shape...), b.Filled(0, decode.Bool, column.Shape...)
		reached = b.Concat(1, always, passed(0, size-1), never)
	} else {
		reached = passed(-1, size+1)
	}
	return b.Sub(b.Slice(reached, 1, 0, size), b.Slice(reached, 1, 1, size))
}

// floorInputs puts a floor, which changes no integer, after integers that are inputs of the graph. The search
// then knows that they have finitely many cases.
func (b *Builder) floorInputs(t *Tensor) *Tensor {
	isComputed := func(v graph.Value) bool { return int(v) >= b.Graph.Inputs }
	if !t.IsInteger() || len(t.Values) == 0 || slices.ContainsFunc(t.Values, isComputed) {
		return t
	}
	return b.Apply(relax.Floor, t)
}

// WrapNegative turns indices that may count from the end of an axis into ones that do not.
func (b *Builder) WrapNegative(indices *Tensor, size int) *Tensor {
	indices = b.floorInputs(indices.As(decode.Int64))
	negative := b.Less(indices, Literal(0)).As(decode.Int64)
	return b.Add(indices, b.Mul(negative, Literal(float64(size))))
}
