// Package fused lowers the operators into which onnxruntime's optimiser fuses standard ones.
package fused

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/ops/attention"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/ops/norm"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Gemm is a Gemm followed by an activation.
func Gemm(n *core.Node) *core.Tensor {
	n.RequireAttr("activation")
	return elementwise.ActivationNamed(n, n.StringAttr("activation", ""), func(parameter string) *core.Tensor {
		n.RequireAttr("activation_" + parameter)
		return n.FloatAttr("activation_"+parameter, 0)
	})(linear.Gemm(n))
}

// Conv is a Conv plus an optional shortcut, followed by an optional activation.
func Conv(n *core.Node) *core.Tensor {
	y := linear.Conv(n.WithInputs(n.Input(0), n.Input(1), n.Optional(2)))
	if shortcut := n.Optional(3); shortcut != nil {
		n.MarkUnstated() // a runtime may add every product to the shortcut in turn
		y = n.Add(y, shortcut)
	}
	if !n.HasAttr("activation") {
		return y
	}
	next := -1
	return elementwise.ActivationNamed(n, n.StringAttr("activation", ""), func(string) *core.Tensor {
		next++
		return n.Item(n.FloatsAttr("activation_params"), 0, next)
	})(y)
}

// MatMul is a MatMul that may transpose its inputs and scale its result.
func MatMul(n *core.Node) *core.Tensor {
	operand := func(i int, side string) *core.Tensor {
		x := n.InputOfRank(i, 1)
		if x.Rank() == 1 {
			return x
		}
		if n.BoolAttr("transBatch" + side) {
			x = n.MoveAxis(x, 0, x.Rank()-2)
		}
		if n.BoolAttr("trans" + side) {
			x = n.MoveAxis(x, x.Rank()-1, x.Rank()-2)
		}
		return x
	}
	return n.Mul(linear.MatMul(n.WithInputs(operand(0, "A"), operand(1, "B"))), n.FloatAttr("alpha", 1))
}

// normaliseLast normalises over the last axis, with the small default epsilon of the fused operators.
func normaliseLast(n *core.Node, normalise core.Lowering, operands ...*core.Tensor) *core.Tensor {
	return normalise(n.WithAttrs(core.Attributes{"epsilon": core.Attr[float32](n, "epsilon", 1e-12)}).WithInputs(operands...))
}

// SkipNormalization adds a shortcut and the bias at some operand, and then normalises. The sum is the fourth result.
func SkipNormalization(normalise core.Lowering, biasOperand int) func(*core.Node) []*core.Tensor {
	return func(n *core.Node) []*core.Tensor {
		if n.IsUsed(1) || n.IsUsed(2) {
			fail.Unsupported("the use of the mean or the deviation")
		}
		sum := n.Add(n.Add(n.Input(0), n.Input(1)), n.InputOr(biasOperand, core.Literal(0)))
		return []*core.Tensor{normaliseLast(n, normalise, sum, n.Input(2), n.Optional(3)), core.Unused(), core.Unused(), sum}
	}
}

// EmbedLayerNormalization adds up the embeddings of words, positions and segments, and normalises the sum.
func EmbedLayerNormalization(n *core.Node) []*core.Tensor {
	const segmentIDs, words, positions, segments, gamma, beta, mask, positionIDs = 1, 2, 3, 4, 5, 6, 7, 8
	ids := n.InputOfShape(0, -1, -1)
	places := n.InputOr(positionIDs, core.Vector(decode.Int64, shapes.Iota(ids.Shape[1])...))
	sum := n.Add(layout.TakeRows(n, n.Input(words), ids), layout.TakeRows(n, n.Input(positions), places))
	if n.Optional(segmentIDs) != nil {
		sum = n.Add(sum, layout.TakeRows(n, n.Input(segments), n.Input(segmentIDs)))
	}
	lengths := n.Filled(0, decode.Int32, ids.Shape[0])
	if n.Optional(mask) != nil {
		lengths = n.SumRows(n.Equal(n.InputOfShape(mask, ids.Shape...), core.Literal(1)).As(decode.Int32)).Reshaped(ids.Shape[0])
	}
	return []*core.Tensor{normaliseLast(n, norm.Layer, sum, n.Input(gamma), n.Input(beta)), lengths, sum}
}

// BiasedGelu adds the optional second operand first.
func BiasedGelu(kind relax.Kind) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		return n.Apply(kind, n.Add(n.Input(0), n.InputOr(1, core.Literal(0))))
	}
}

// QuickGelu is Swish with another default for alpha.
func QuickGelu(n *core.Node) *core.Tensor {
	return elementwise.Swish(n.WithAttrs(core.Attributes{"alpha": core.Attr[float32](n, "alpha", 1.702)}))
}

// Attention is onnxruntime's Attention, which also projects its input to queries, keys and values.
func Attention(n *core.Node) *core.Tensor {
	const bias, mask, past, logitBias = 2, 3, 4, 5
	if n.Optional(past) != nil {
		fail.Unsupported("a past state")
	}
	projected := n.Add(n.MatMul(n.InputOfShape(0, -1, -1, -1), n.InputOfShape(1, -1, -1)), n.InputOr(bias, core.Literal(0)))
	widths := n.IntsAttr("qkv_hidden_sizes", nil)
	if widths == nil {
		widths = shapes.Repeat(shapes.PartLength(projected.Shape[2], 3), 3)
	}
	var parts [3]*core.Tensor
	start := 0
	for i, width := range shapes.RequireLen("qkv_hidden_sizes", widths, 3) {
		parts[i] = n.Slice(projected, 2, start, width)
		start += width
	}
	return headedAttention(n, parts, n.Optional(mask), n.Optional(logitBias))
}

// MultiHeadAttention is attention on queries, keys and values that are already projected.
func MultiHeadAttention(n *core.Node) *core.Tensor {
	const bias, mask, logitBias = 3, 4, 5
	if n.Input(0).Rank() != 3 || n.Optional(2) == nil || n.Input(1).Rank() != 3 || n.Input(2).Rank() != 3 {
		fail.Unsupported("packed or cached queries, keys or values")
	}
	for i := logitBias + 1; i < len(n.Inputs); i++ {
		if n.Optional(i) != nil {
			fail.Unsupported("a past state")
		}
	}
	parts, start := [3]*core.Tensor{n.Input(0), n.Input(1), n.Input(2)}, 0
	for i := 0; i < len(parts) && n.Optional(bias) != nil; i++ {
		width := parts[i].Shape[2]
		parts[i] = n.Add(parts[i], n.Slice(n.InputOfShape(bias, -1), 0, start, width))
		start += width
	}
	return headedAttention(n, parts, n.Optional(mask), n.Optional(logitBias))
}

// headedAttention is the attention of onnxruntime's operators. A mask is the number of keys for each item of the
// batch, or 1 for each key that counts; mask_filter_value is added to the logits of the others.
func headedAttention(n *core.Node, parts [3]*core.Tensor, mask, logitBias *core.Tensor) *core.Tensor {
	heads := n.CountAttr("num_heads")
	split := func(t *core.Tensor) *core.Tensor { return attention.SplitHeads(n.Builder, t, heads) }
	q, k, v := split(parts[0]), split(parts[1]), split(parts[2])
	batch, queries, keys := q.Shape[0], q.Shape[2], k.Shape[2]
	var scale *core.Tensor
	if !n.FloatAttr("scale", 0).Is(0) {
		scale = n.FloatAttr("scale", 0)
	}
	logits := attention.Scores(n.Builder, q, k, scale)
	if logitBias != nil {
		logits = n.Add(logits, n.Expand(logitBias, logits.Shape))
	}
	if mask != nil {
		var hidden *core.Tensor
		switch mask.Rank() {
		case 1:
			if mask.Len() != batch {
				fail.Unsupported("a mask with start positions")
			}
			hidden = n.AtLeast(core.Vector(mask.Type, shapes.Iota(keys)...), core.AlignedAt(mask, 0, 4))
		case 2:
			hidden = n.AtMost(mask, core.Literal(0)).Reshaped(batch, 1, 1, keys)
		default:
			hidden = n.AtMost(mask, core.Literal(0)).Reshaped(batch, 1, queries, keys)
		}
		logits = n.Add(logits, n.Mul(hidden.As(q.Type), n.FloatAttr("mask_filter_value", -10000)))
	}
	after := -1
	if n.BoolAttr("unidirectional") {
		if queries != keys {
			fail.Unsupported("unidirectional attention to another sequence")
		}
		after = 0
	}
	return attention.JoinHeads(n.Builder, n.MatMul(attention.Attend(n, logits, attention.Visibility(n.Builder, []int{0}, queries, keys, -1, after)), v))
}
