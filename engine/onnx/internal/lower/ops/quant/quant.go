// Package quant lowers quantisation, and the operators on quantised tensors.
package quant

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Quantising is a division, a Round and a clip. The relaxation of Round stays within half a step of its
// argument, so a quantised layer is bounded as the real one is, plus that half step. The operators
// on quantised tensors are the real ones between a dequantisation and a quantisation.
//
// None of them states its rounding. onnxruntime replaces the nodes around a dequantisation with integer
// kernels, and on some processors those saturate: see ops/linear/saturate.go.

// scheme is how integers stand for reals. Both parts broadcast over the tensor.
type scheme struct{ scale, zero *core.Tensor }

// schemeAt reads a scale and the optional zero point that follows it, each of one element.
func schemeAt(n *core.Node, i int) scheme {
	return scheme{n.Input(i).Reshaped(), n.InputOr(i+1, core.Literal(0)).Reshaped()}
}

// asReal gives integers, which are exact in any case, the floating type of another tensor.
func asReal(t, like *core.Tensor) *core.Tensor {
	if !like.Type.IsFloat() {
		fail.Invalid("a scale has type %v", like.Type)
	}
	return t.As(like.Type)
}

func dequantise(b *core.Builder, x *core.Tensor, s scheme) *core.Tensor {
	return b.Mul(asReal(b.Sub(x, s.zero), s.scale), s.scale)
}

func quantise(b *core.Builder, x *core.Tensor, s scheme, kind decode.Type) *core.Tensor {
	return saturate(b, asRuntime(b, b.Div(asReal(x, s.scale), s.scale)), s.zero, kind)
}

// asRuntime rounds a constant to its type, which decides on which side of a half it falls.
func asRuntime(b *core.Builder, t *core.Tensor) *core.Tensor {
	if !t.IsConstant() {
		return t
	}
	return b.Tabulate(t.Type, t.Shape, func(i int) num.Ball { return num.Exact(core.FormatOf(t.Type).Round(t.At(i).Mid)) })
}

// saturate rounds a number of steps, adds the zero point, and holds the result within its type.
func saturate(b *core.Builder, steps, zero *core.Tensor, kind decode.Type) *core.Tensor {
	if kind.IsFloat() || kind.Size() == 0 {
		fail.Unsupported("quantising to element type %v", kind)
	}
	least, most := kind.Limits()
	shifted := b.Add(b.Round(relax.Round, steps).As(decode.Int64), zero.As(decode.Int64))
	return b.Clip(shifted, core.Literal(least), core.Literal(most)).As(kind)
}

// axisScheme is the scheme of QuantizeLinear or DequantizeLinear: for all of x, by index, or by block.
func axisScheme(n *core.Node, x *core.Tensor) scheme {
	fit := func(t *core.Tensor) *core.Tensor {
		block := n.IntAttr("block_size", 0)
		if t.Len() == 1 {
			return t.Reshaped()
		}
		along := shapes.Axis(n.IntAttr("axis", 1), x.Rank())
		length := x.Shape[along]
		if block <= 0 {
			return core.AlignedAt(t.Reshaped(length), along, x.Rank())
		}
		t = t.Reshaped(shapes.With(x.Shape, along, (length+block-1)/block)...)
		blocks := make([]int, length)
		for i := range blocks {
			blocks[i] = i / block
		}
		return n.Take(t, along, blocks)
	}
	return scheme{fit(n.Input(1)), fit(n.InputOr(2, core.Literal(0)))}
}

// QuantizeLinear divides by a scale, rounds, adds a zero point, and saturates.
func QuantizeLinear(n *core.Node) *core.Tensor {
	kind := decode.Uint8
	if zero := n.Optional(2); zero != nil {
		kind = zero.Type
	}
	x, s := n.Input(0), axisScheme(n, n.Input(0))
	if n.Kernel.Truncates {
		x = n.Add(x, n.Materialize(n.Noise(x.Type, x.Shape, math.Abs(s.scale.At(0).Mid))))
	}
	return quantise(n.Builder, x, s, n.TypeAttr("output_dtype", kind))
}

// DequantizeLinear takes off a zero point, and multiplies by a scale.
func DequantizeLinear(n *core.Node) *core.Tensor {
	x := n.Input(0)
	if x.Type.IsFloat() || x.Type.Size() == 0 {
		fail.Unsupported("element type %v", x.Type)
	}
	n.MarkUnstated()
	s := axisScheme(n, x)
	y := dequantise(n.Builder, x, s).As(n.TypeAttr("output_dtype", n.Input(1).Type))
	if n.IntAttr("block_size", 0) == 0 {
		y.Quantized = &core.Quantized{Integers: x, Scale: s.scale, Zero: s.zero}
	}
	return y
}

// quantiseDynamically fits the range of x, widened to hold 0, to uint8. If x is all 0 the scale is 1.
func quantiseDynamically(b *core.Builder, x *core.Tensor) (*core.Tensor, scheme) {
	all := x.Reshaped(1, x.Len())
	above := b.Exactly(func() *core.Tensor { return b.ReLU(core.Pairwise((*core.Builder).Max)(b, all)).Reshaped() })
	below := b.Exactly(func() *core.Tensor { return b.ReLU(b.Neg(core.Pairwise((*core.Builder).Min)(b, all))).Reshaped() })
	width := asRuntime(b, b.Add(above, below))
	flat := b.Exactly(func() *core.Tensor { return b.AtMost(width, core.Literal(0)).As(x.Type) })
	s := scheme{scale: asRuntime(b, b.Add(b.Div(width, core.Literal(255)), flat))}
	s.zero = b.Round(relax.Round, asRuntime(b, b.Div(below, s.scale))).As(decode.Uint8)
	return quantise(b, x, s, decode.Uint8), s
}

// DynamicQuantizeLinear quantises to uint8 by the range of its input, and also gives the scale and the zero point.
func DynamicQuantizeLinear(n *core.Node) []*core.Tensor {
	y, s := quantiseDynamically(n.Builder, n.Input(0))
	return []*core.Tensor{y, s.scale, s.zero}
}

// lessZeroPoint is an operand less its optional zero point, as int32.
func lessZeroPoint(n *core.Node, x *core.Tensor, zero int, fit func(*core.Tensor) *core.Tensor) *core.Tensor {
	if !x.IsInteger() {
		fail.Invalid("a quantised operand has type %v", x.Type)
	}
	n.MarkUnstated()
	if n.Optional(zero) == nil {
		return x.As(decode.Int32)
	}
	return n.Sub(x.As(decode.Int32), fit(n.Input(zero)).As(decode.Int32))
}

// perTensor, perColumn, perRow and perIndex shape a scale or a zero point to broadcast over its tensor.
func perTensor(t *core.Tensor) *core.Tensor { return t.Reshaped() }

func perColumn(t *core.Tensor) *core.Tensor {
	if t.Len() == 1 {
		return t.Reshaped()
	}
	return t
}

func perRow(t *core.Tensor) *core.Tensor {
	if t.Rank() == 1 && t.Len() > 1 {
		return t.Reshaped(t.Len(), 1)
	}
	return perColumn(t)
}

func perIndex(axis, rank int) func(*core.Tensor) *core.Tensor {
	return func(t *core.Tensor) *core.Tensor { return core.AlignedAt(t.Reshaped(t.Len()), axis, rank) }
}

// integerProduct multiplies the first input by input w, each less its zero point. Those are the inputs xZero and wZero.
func integerProduct(n *core.Node, xZero, w, wZero int) *core.Tensor {
	sum := linear.MatMul(n.WithInputs(lessZeroPoint(n, n.Input(0), xZero, perRow), lessZeroPoint(n, n.Input(w), wZero, perColumn)))
	sum = linear.WithSaturation(n, sum, core.Factor{Tensor: n.Input(0)}, core.Factor{Tensor: n.Input(w)})
	return inInt32(n, sum, n.Input(0).Shape[n.Input(0).Rank()-1], nil)
}

// MatMulInteger is a matrix product of bytes, in int32.
func MatMulInteger(n *core.Node) *core.Tensor { return integerProduct(n, 2, 1, 3) }

// ConvInteger is a convolution of bytes, in int32.
func ConvInteger(n *core.Node) *core.Tensor {
	w := n.ConstInput(1)
	n.OptionalConst(3)
	sum := linear.Conv(n.WithInputs(lessZeroPoint(n, n.Input(0), 2, perTensor), lessZeroPoint(n, w, 3, perIndex(0, w.Rank()))))
	sum = linear.WithConvSaturation(n, sum, n.Input(0), n.InputOr(2, core.Literal(0)), w, core.Literal(1), linear.PlacesInnermost)
	return inInt32(n, sum, shapes.Size(w.Shape[1:]), nil)
}

// inInt32 records that sums of some products of bytes and a bias wrap around, if they can be so large.
func inInt32(n *core.Node, sum *core.Tensor, terms int, bias *core.Tensor) *core.Tensor {
	room := math.MaxInt32 - float64(terms)*math.MaxUint8*math.MaxUint8
	if room < 0 || bias != nil && !bias.All(func(v float64) bool { return math.Abs(v) <= room }) {
		n.RequireNoWrap(sum)
	}
	return sum
}

// requantise scales a sum of products of integers to the scheme at operand i, as runtimes do: by one factor.
func requantise(n *core.Node, sum, scale *core.Tensor, i int) *core.Tensor {
	s := schemeAt(n, i)
	return saturate(n.Builder, asRuntime(n.Builder, n.Mul(asReal(sum, scale), n.Div(scale, s.scale))), s.zero, n.Input(i+1).Type)
}

// QLinearMatMul is MatMulInteger with its result quantised again.
func QLinearMatMul(n *core.Node) *core.Tensor {
	return requantise(n, integerProduct(n, 2, 3, 5), n.Mul(perRow(n.Input(1)), perColumn(n.Input(4))), 6)
}

// QLinearConv is ConvInteger with a bias, and its result quantised again.
func QLinearConv(n *core.Node) *core.Tensor {
	w := n.ConstInput(3)
	n.ConstInput(5)
	sum := linear.Conv(n.WithInputs(lessZeroPoint(n, n.Input(0), 2, perTensor), lessZeroPoint(n, w, 5, perIndex(0, w.Rank())), n.Optional(8)))
	sum = linear.WithConvSaturation(n, sum, n.Input(0), n.Input(2), w, core.Literal(1), linear.ChannelsInnermost)
	sum = inInt32(n, sum, shapes.Size(w.Shape[1:]), n.Optional(8))
	return requantise(n, sum, n.Mul(perTensor(n.Input(1)), perIndex(1, sum.Rank())(n.Input(4))), 6)
}
