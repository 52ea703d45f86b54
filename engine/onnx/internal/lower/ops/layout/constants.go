// Package layout lowers the operators that make constants, change shapes, and move or choose elements. With constant
// indices, moving elements adds no layer to the graph.
package layout

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Constant is the value of its one attribute.
func Constant(n *core.Node) *core.Tensor {
	if len(n.Source.Attributes) != 1 {
		fail.Invalid("it needs one value, but has %v", slices.Sorted(maps.Keys(n.Source.Attributes)))
	}
	switch {
	case n.HasAttr("value_float"):
		return n.FloatAttr("value_float", 0).As(decode.Float32)
	case n.HasAttr("value_floats"):
		return core.Vector(decode.Float32, core.Attr[[]float32](n, "value_floats", nil)...)
	case n.HasAttr("value_int"):
		return core.Vector(decode.Int64, core.Attr[int64](n, "value_int", 0)).Reshaped()
	case n.HasAttr("value_ints"):
		return core.Vector(decode.Int64, core.Attr[[]int64](n, "value_ints", nil)...)
	}
	return n.Stored(core.Attr[*decode.Tensor](n, "value", nil))
}

// ConstantOfShape is one number, repeated to a shape.
func ConstantOfShape(n *core.Node) *core.Tensor {
	fill := core.Literal(0).As(decode.Float32)
	if n.HasAttr("value") {
		fill = n.Stored(core.Attr[*decode.Tensor](n, "value", nil)).Reshaped()
	}
	return n.Expand(fill, n.ConstInput(0).Ints())
}

// Range counts from a start up to a limit, in steps.
func Range(n *core.Node) *core.Tensor {
	start, limit, delta := n.ConstInput(0).Reshaped(), n.ConstInput(1).Reshaped(), n.ConstInput(2).Reshaped()
	steps := n.Div(n.Sub(limit, start), delta).At(0).Mid
	format := core.FormatOf(start.Type)
	span, step := format.Round(limit.At(0).Mid-start.At(0).Mid), delta.At(0).Mid
	if max(math.Ceil(span/step), 0) != max(math.Ceil(steps), 0) {
		fail.Unsupported("a length that its rounding decides")
	}
	length := n.Reserve(int(min(max(math.Ceil(steps), 0), shapes.Huge)))
	return n.Add(start, n.Multiples(delta, length))
}

// EyeLike is a matrix with ones on one diagonal.
func EyeLike(n *core.Node) *core.Tensor {
	x, k := n.InputOfShape(0, -1, -1), n.IntAttr("k", 0)
	return n.Tabulate(n.TypeAttr("dtype", x.Type), x.Shape, func(i int) num.Ball { return num.Bool(i%x.Shape[1]-i/x.Shape[1] == k) })
}

// Shape is the shape of its input, or a part of it.
func Shape(n *core.Node) *core.Tensor {
	shape := n.Input(0).Shape
	start := shapes.Clamp(n.IntAttr("start", 0), len(shape), 0, len(shape))
	return core.Vector(decode.Int64, shape[start:shapes.Clamp(n.IntAttr("end", len(shape)), len(shape), start, len(shape))]...)
}

// Size is the number of elements of its input.
func Size(n *core.Node) *core.Tensor { return core.Vector(decode.Int64, n.Input(0).Len()).Reshaped() }
