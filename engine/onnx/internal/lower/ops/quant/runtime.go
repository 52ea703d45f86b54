package quant

import (
	"math"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/ops/reduce"
	"deepmip/engine/onnx/internal/rewrite"
)

// This file holds onnxruntime's own operators on quantised tensors, which its quantiser and its optimiser write.

// QGemm is Gemm on quantised matrices. Its result is quantised if a scale is given for it.
func QGemm(n *core.Node) *core.Tensor {
	n.InputOfShape(0, -1, -1)
	n.InputOfShape(3, -1, -1)
	fit := perColumn
	if n.BoolAttr("transB") {
		fit = perRow
	}
	x, w := lessZeroPoint(n, n.Input(0), 2, perTensor), lessZeroPoint(n, n.Input(3), 5, fit)
	sum := n.MatMulFactors(core.Factor{Tensor: x, Transposed: n.BoolAttr("transA")}, core.Factor{Tensor: w, Transposed: n.BoolAttr("transB")})
	left, right := core.Factor{Tensor: n.Input(0), Transposed: n.BoolAttr("transA")}, core.Factor{Tensor: n.Input(3), Transposed: n.BoolAttr("transB")}
	sum = linear.WithSaturation(n, sum, left, right)
	if bias := n.Optional(6); bias != nil {
		sum = n.AddOrBias(sum, bias)
	}
	_, depth := left.Size()
	sum = inInt32(n, sum, depth, n.Optional(6))
	scale := n.Mul(n.Mul(perTensor(n.Input(1)), n.FloatAttr("alpha", 1)), perColumn(n.Input(4)))
	if n.Optional(7) == nil {
		return n.Mul(asReal(sum, scale), scale)
	}
	return requantise(n, sum, scale, 7)
}

// MatMulIntegerToFloat is MatMulInteger times the scales of its inputs, plus a bias.
func MatMulIntegerToFloat(n *core.Node) *core.Tensor {
	sum := integerProduct(n, 4, 1, 5)
	scale := n.Mul(perRow(n.Input(2)), perColumn(n.Input(3)))
	return n.ScaleShift(asReal(sum, scale), scale, n.InputOr(6, core.Literal(0)))
}

// DynamicQuantizeMatMul is MatMulIntegerToFloat, once the first input is quantised by its own range.
func DynamicQuantizeMatMul(n *core.Node) *core.Tensor {
	x, s := quantiseDynamically(n.Builder, n.Input(0))
	return MatMulIntegerToFloat(n.WithInputs(x, n.Input(1), s.scale, n.Input(2), s.zero, n.Optional(3), n.Optional(4)))
}

// QLinear makes the lowering of an operator on floats into one whose inputs each come with a scale and a zero point,
// followed by those of the result.
func QLinear(operands int, plain core.Lowering) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		reals, result := make([]*core.Tensor, operands), schemeAt(n, 3*operands)
		var ratios float64
		for i := range reals {
			s := schemeAt(n, 3*i+1)
			if reals[i] = dequantise(n.Builder, n.Input(3*i), s); s.scale.IsConstant() && result.scale.IsConstant() {
				ratios += math.Abs(s.scale.At(0).Mid / result.scale.At(0).Mid)
			}
		}
		y := plain(n.WithInputs(reals...))
		first := len(n.Graph.Layers)
		y = quantise(n.Builder, y, result, n.Input(0).Type)
		n.WidenRound(first, len(n.Graph.Layers), rewrite.Slack(ratios))
		return y
	}
}

// ChannelsFirst lowers a pool whose input may have its channels last.
func ChannelsFirst(pool core.Lowering) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		if !n.BoolAttr("channels_last") {
			return pool(n)
		}
		x := n.InputOfRank(0, 3)
		return n.MoveAxis(pool(n.WithInputs(n.MoveAxis(x, x.Rank()-1, 1))), 1, x.Rank()-1)
	}
}

// QLinearSoftmax multiplies by the reciprocal of the result's scale, rounded down. The kernel for int8 does
// not clip at 127: it wraps around.
func QLinearSoftmax(n *core.Node) *core.Tensor {
	const headroom = 148 // the kernel's table leaves a factor of e⁵ for each logit before float32 overflows
	n.RequireAttr("opset")
	x, result, kind := dequantise(n.Builder, n.Input(0), schemeAt(n, 1)), schemeAt(n, 3), n.Input(4).Type
	n.ConstInput(4)
	steps := math.Floor(float64(1 / float32(n.ConstInput(3).Reshaped().At(0).Mid)))
	dated := n.WithInputs(x)
	dated.Opset = n.IntAttr("opset", 0)
	width := 1
	for _, a := range reduce.SoftmaxAxes(dated, x) {
		width *= x.Shape[a]
	}
	highest := steps + result.zero.At(0).Mid
	inTable := steps >= 0 && steps <= headroom*float64(width)
	if !inTable || !n.Input(1).All(func(v float64) bool { return v > 0 }) || kind == decode.Int8 && highest > math.MaxUint8 {
		fail.Unsupported("scales at which onnxruntime's kernel overflows")
	}
	scaled := n.Mul(reduce.SoftmaxOver((*core.Builder).Softmax)(dated), core.Literal(steps))
	if kind != decode.Int8 || highest <= math.MaxInt8 {
		return saturate(n.Builder, scaled, result.zero, kind)
	}
	y := saturate(n.Builder, scaled, result.zero, decode.Int16)
	wrapped := n.Exactly(func() *core.Tensor { return n.Greater(y, core.Literal(math.MaxInt8)) })
	return n.Sub(y, n.Mul(wrapped.As(y.Type), core.Literal(math.MaxUint8+1))).As(kind)
}

// QLinearConcat joins quantised tensors, each brought to the scale of the result.
func QLinearConcat(n *core.Node) *core.Tensor {
	var parts []*core.Tensor
	for i := 2; i < max(3, len(n.Inputs)); i += 3 {
		parts = append(parts, quantise(n.Builder, dequantise(n.Builder, n.Input(i), schemeAt(n, i+1)), schemeAt(n, 0), n.Input(i).Type))
	}
	return layout.Concat(n.WithInputs(parts...))
}
