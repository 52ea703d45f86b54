package lower

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds the operators into which onnxruntime's optimisers fuse standard ones.

func fusedGemm(n *node) *tensor {
	n.need("activation")
	return n.activation(n.text("activation", ""), func(parameter string) *tensor {
		n.need("activation_" + parameter)
		return n.real("activation_"+parameter, 0)
	})(gemm(n))
}

func fusedConv(n *node) *tensor {
	y := conv(n.on(n.in(0), n.in(1), n.optional(2)))
	if shortcut := n.optional(3); shortcut != nil {
		n.leaveUnstated() // a runtime may add every product to the shortcut in turn
		y = n.add(y, shortcut)
	}
	if !n.has("activation") {
		return y
	}
	next := -1
	return n.activation(n.text("activation", ""), func(string) *tensor {
		next++
		return n.item(n.reals("activation_params"), 0, next)
	})(y)
}

func fusedMatMul(n *node) *tensor {
	operand := func(i int, side string) *tensor {
		x := n.ranked(i, 1)
		if x.rank() == 1 {
			return x
		}
		if n.flag("transBatch" + side) {
			x = n.moveAxis(x, 0, x.rank()-2)
		}
		if n.flag("trans" + side) {
			x = n.moveAxis(x, x.rank()-1, x.rank()-2)
		}
		return x
	}
	return n.mul(matMul(n.on(operand(0, "A"), operand(1, "B"))), n.real("alpha", 1))
}

// normaliseLast normalises over the last axis, with the small default epsilon of the fused operators.
func (n *node) normaliseLast(normalise lowering, operands ...*tensor) *tensor {
	return normalise(n.configured(attributes{"epsilon": attribute[float32](n, "epsilon", 1e-12)}).on(operands...))
}

// skipNormalization adds a shortcut and the bias at some operand, and then normalises. The sum is the fourth result.
func skipNormalization(normalise lowering, biasOperand int) func(*node) []*tensor {
	return func(n *node) []*tensor {
		if n.wants(1) || n.wants(2) {
			refuse("the use of the mean or the deviation")
		}
		sum := n.add(n.add(n.in(0), n.in(1)), n.inOr(biasOperand, literal(0)))
		return []*tensor{n.normaliseLast(normalise, sum, n.in(2), n.optional(3)), unused(), unused(), sum}
	}
}

func embedLayerNormalization(n *node) []*tensor {
	const segmentIDs, words, positions, segments, gamma, beta, mask, positionIDs = 1, 2, 3, 4, 5, 6, 7, 8
	ids := n.shaped(0, -1, -1)
	places := n.inOr(positionIDs, vector(decode.Int64, count(ids.shape[1])...))
	sum := n.add(n.takeRows(n.in(words), ids), n.takeRows(n.in(positions), places))
	if n.optional(segmentIDs) != nil {
		sum = n.add(sum, n.takeRows(n.in(segments), n.in(segmentIDs)))
	}
	lengths := n.filled(0, decode.Int32, ids.shape[0])
	if n.optional(mask) != nil {
		lengths = n.total(n.equal(n.shaped(mask, ids.shape...), literal(1)).as(decode.Int32)).reshaped(ids.shape[0])
	}
	return []*tensor{n.normaliseLast(layerNormalization, sum, n.in(gamma), n.in(beta)), lengths, sum}
}

// biasedGelu adds the optional second operand first.
func biasedGelu(kind relax.Kind) lowering {
	return func(n *node) *tensor { return n.apply(kind, n.add(n.in(0), n.inOr(1, literal(0)))) }
}

func quickGelu(n *node) *tensor {
	return swish(n.configured(attributes{"alpha": attribute[float32](n, "alpha", 1.702)}))
}

// projectedAttention is onnxruntime's Attention, which also projects its input to queries, keys and values.
func projectedAttention(n *node) *tensor {
	const bias, mask, past, logitBias = 2, 3, 4, 5
	if n.optional(past) != nil {
		refuse("a past state")
	}
	projected := n.add(n.times(n.shaped(0, -1, -1, -1), n.shaped(1, -1, -1)), n.inOr(bias, literal(0)))
	widths := n.ints("qkv_hidden_sizes", nil)
	if widths == nil {
		widths = repeat(partLength(projected.shape[2], 3), 3)
	}
	var parts [3]*tensor
	start := 0
	for i, width := range column("qkv_hidden_sizes", widths, 3) {
		parts[i] = n.section(projected, 2, start, width)
		start += width
	}
	return n.headedAttention(parts, n.optional(mask), n.optional(logitBias))
}

func multiHeadAttention(n *node) *tensor {
	const bias, mask, logitBias = 3, 4, 5
	if n.in(0).rank() != 3 || n.optional(2) == nil || n.in(1).rank() != 3 || n.in(2).rank() != 3 {
		refuse("packed or cached queries, keys or values")
	}
	for i := logitBias + 1; i < len(n.operands); i++ {
		if n.optional(i) != nil {
			refuse("a past state")
		}
	}
	parts, start := [3]*tensor{n.in(0), n.in(1), n.in(2)}, 0
	for i := 0; i < len(parts) && n.optional(bias) != nil; i++ {
		width := parts[i].shape[2]
		parts[i] = n.add(parts[i], n.section(n.shaped(bias, -1), 0, start, width))
		start += width
	}
	return n.headedAttention(parts, n.optional(mask), n.optional(logitBias))
}

// headedAttention is the attention of onnxruntime's operators. A mask is the number of keys for each item of the
// batch, or 1 for each key that counts; mask_filter_value is added to the logits of the others.
func (n *node) headedAttention(parts [3]*tensor, mask, logitBias *tensor) *tensor {
	heads := n.positive("num_heads")
	q, k, v := n.intoHeads(parts[0], heads), n.intoHeads(parts[1], heads), n.intoHeads(parts[2], heads)
	batch, queries, keys := q.shape[0], q.shape[2], k.shape[2]
	var scale *tensor
	if !n.real("scale", 0).is(0) {
		scale = n.real("scale", 0)
	}
	logits := n.similarities(q, k, scale)
	if logitBias != nil {
		logits = n.add(logits, n.expand(logitBias, logits.shape))
	}
	if mask != nil {
		var hidden *tensor
		switch mask.rank() {
		case 1:
			if mask.len() != batch {
				refuse("a mask with start positions")
			}
			hidden = n.atLeast(vector(mask.kind, count(keys)...), alignedAt(mask, 0, 4))
		case 2:
			hidden = n.atMost(mask, literal(0)).reshaped(batch, 1, 1, keys)
		default:
			hidden = n.atMost(mask, literal(0)).reshaped(batch, 1, queries, keys)
		}
		logits = n.add(logits, n.mul(hidden.as(q.kind), n.real("mask_filter_value", -10000)))
	}
	after := -1
	if n.flag("unidirectional") {
		if queries != keys {
			refuse("unidirectional attention to another sequence")
		}
		after = 0
	}
	return n.fromHeads(n.times(n.attend(logits, n.sight([]int{0}, queries, keys, -1, after)), v))
}

// channelsFirst lowers a pool whose input may have its channels last.
func channelsFirst(pool lowering) lowering {
	return func(n *node) *tensor {
		if !n.flag("channels_last") {
			return pool(n)
		}
		x := n.ranked(0, 3)
		return n.moveAxis(pool(n.on(n.moveAxis(x, x.rank()-1, 1))), 1, x.rank()-1)
	}
}
