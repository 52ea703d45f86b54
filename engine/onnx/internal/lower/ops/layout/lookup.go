package layout

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// An embedding has too many indices to take their combinations as cases. Instead each index becomes
// a one-hot row, from a step between every two integers, and that row is multiplied by the table.

// choices is the one-hot rows of indices into an axis, which must lie within it.
func choices(b *core.Builder, indices *core.Tensor, size int, kind decode.Type) *core.Tensor {
	if !indices.IsInteger() {
		fail.Invalid("indices have type %v", indices.Type)
	}
	if size == 0 {
		fail.Invalid("it takes elements from an empty axis")
	}
	b.GuardRange(indices, -size, size-1)
	return b.OneHot(b.WrapNegative(indices, size), size, true).As(kind)
}

// lookUpAlong is Gather for computed indices.
func lookUpAlong(b *core.Builder, x *core.Tensor, along int, indices *core.Tensor) *core.Tensor {
	size := x.Shape[along]
	outer, inner := shapes.Size(x.Shape[:along]), shapes.Size(x.Shape[along+1:])
	picked := b.Exactly(func() *core.Tensor {
		return b.MatMul(choices(b, indices, size, x.Type), x.Reshaped(outer, size, inner))
	})
	return picked.Reshaped(slices.Concat(x.Shape[:along], indices.Shape, x.Shape[along+1:])...)
}

// lookUpElements is GatherElements for computed indices, whose shape is known to fit.
func lookUpElements(b *core.Builder, x *core.Tensor, along int, indices *core.Tensor) *core.Tensor {
	size, steps := x.Shape[along], shapes.Strides(x.Shape)
	b.Reserve(indices.Len(), size)
	positions := shapes.Walk(append(slices.Clone(indices.Shape), size), append(shapes.With(steps, along, 0), steps[along]))
	candidates := x.Pick(positions, indices.Len(), size)
	picked := b.Exactly(func() *core.Tensor { return b.SumRows(b.Mul(choices(b, indices, size, x.Type), candidates)) })
	return picked.Reshaped(indices.Shape...)
}

// OneHot adds an axis, which holds one value at each index and another elsewhere.
func OneHot(n *core.Node) *core.Tensor {
	indices := n.Cast(n.Input(0), decode.Int64)
	depth := n.Cast(n.ConstInput(1), decode.Int64).Reshaped().Ints()[0]
	if depth < 1 {
		fail.Invalid("the depth is %d", depth)
	}
	values := n.InputOfShape(2, 2)
	hot := n.OneHot(n.WrapNegative(indices, depth), depth, false).Reshaped(append(slices.Clone(indices.Shape), depth)...)
	hot = n.MoveAxis(hot, indices.Rank(), shapes.Axis(n.IntAttr("axis", -1), hot.Rank()))
	return n.Select(hot, n.Item(values, 0, 1), n.Item(values, 0, 0))
}
