package lower

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/rewrite"
)

// Quantising is a division, a Round and a clip. The lines of Round stay within half a step of its
// argument, so a quantised layer is bounded as the real one is, plus that half step. The operators
// on quantised tensors are the real ones between a dequantisation and a quantisation.
//
// None of them states its rounding. onnxruntime replaces the nodes around a dequantisation with integer
// kernels, and on some processors those saturate: see saturate.go.

// scheme is how integers stand for reals. Both parts broadcast over the tensor.
type scheme struct{ scale, zero *tensor }

// schemeAt reads a scale and the optional zero point that follows it, each of one element.
func (n *node) schemeAt(i int) scheme {
	return scheme{n.in(i).reshaped(), n.inOr(i+1, literal(0)).reshaped()}
}

// asReal gives integers, which are exact in any case, the floating type of another tensor.
func asReal(t, like *tensor) *tensor {
	if !like.kind.IsFloat() {
		fail("a scale has type %v", like.kind)
	}
	return t.as(like.kind)
}

func (b *builder) dequantise(x *tensor, s scheme) *tensor {
	return b.mul(asReal(b.sub(x, s.zero), s.scale), s.scale)
}

func (b *builder) quantise(x *tensor, s scheme, kind decode.Type) *tensor {
	return b.saturate(b.asRuntime(b.div(asReal(x, s.scale), s.scale)), s.zero, kind)
}

// asRuntime rounds a constant to its type, which decides on which side of a half it falls.
func (b *builder) asRuntime(t *tensor) *tensor {
	if !t.isConstant() {
		return t
	}
	return b.tabulate(t.kind, t.shape, func(i int) number { return exact(formatOf(t.kind).Round(t.at(i).v)) })
}

// saturate rounds a number of steps, adds the zero point, and holds the result within its type.
func (b *builder) saturate(steps, zero *tensor, kind decode.Type) *tensor {
	if kind.IsFloat() || kind.Size() == 0 {
		refuse("quantising to element type %v", kind)
	}
	least, most := kind.Limits()
	shifted := b.add(b.round(relax.Round, steps).as(decode.Int64), zero.as(decode.Int64))
	return b.clip(shifted, literal(least), literal(most)).as(kind)
}

// axisScheme is the scheme of QuantizeLinear or DequantizeLinear: for all of x, by index, or by block.
func (n *node) axisScheme(x *tensor) scheme {
	fit := func(t *tensor) *tensor {
		block := n.int("block_size", 0)
		if t.len() == 1 {
			return t.reshaped()
		}
		along := axis(n.int("axis", 1), x.rank())
		length := x.shape[along]
		if block <= 0 {
			return alignedAt(t.reshaped(length), along, x.rank())
		}
		t = t.reshaped(with(x.shape, along, (length+block-1)/block)...)
		blocks := make([]int, length)
		for i := range blocks {
			blocks[i] = i / block
		}
		return n.take(t, along, blocks)
	}
	return scheme{fit(n.in(1)), fit(n.inOr(2, literal(0)))}
}

func quantizeLinear(n *node) *tensor {
	kind := decode.Uint8
	if zero := n.optional(2); zero != nil {
		kind = zero.kind
	}
	x, s := n.in(0), n.axisScheme(n.in(0))
	if n.kernel.Truncates {
		x = n.add(x, n.noise(x.kind, x.shape, math.Abs(s.scale.at(0).v)))
	}
	return n.quantise(x, s, n.elementType("output_dtype", kind))
}

func dequantizeLinear(n *node) *tensor {
	x := n.in(0)
	if x.kind.IsFloat() || x.kind.Size() == 0 {
		refuse("element type %v", x.kind)
	}
	n.leaveUnstated()
	s := n.axisScheme(x)
	y := n.dequantise(x, s).as(n.elementType("output_dtype", n.in(1).kind))
	if n.int("block_size", 0) == 0 {
		y.quantity = &quantity{x, s}
	}
	return y
}

// quantiseDynamically fits the range of x, widened to hold 0, to uint8. If x is all 0 the scale is 1.
func (b *builder) quantiseDynamically(x *tensor) (*tensor, scheme) {
	all := x.reshaped(1, x.len())
	above := b.exactly(func() *tensor { return b.relu(pairwise((*builder).max)(b, all)).reshaped() })
	below := b.exactly(func() *tensor { return b.relu(b.neg(pairwise((*builder).min)(b, all))).reshaped() })
	width := b.asRuntime(b.add(above, below))
	flat := b.exactly(func() *tensor { return b.atMost(width, literal(0)).as(x.kind) })
	s := scheme{scale: b.asRuntime(b.add(b.div(width, literal(255)), flat))}
	s.zero = b.round(relax.Round, b.asRuntime(b.div(below, s.scale))).as(decode.Uint8)
	return b.quantise(x, s, decode.Uint8), s
}

func dynamicQuantizeLinear(n *node) []*tensor {
	y, s := n.quantiseDynamically(n.in(0))
	return []*tensor{y, s.scale, s.zero}
}

// centred is an operand less its optional zero point, as int32.
func (n *node) centred(x *tensor, zero int, fit func(*tensor) *tensor) *tensor {
	if !x.isInteger() {
		fail("a quantised operand has type %v", x.kind)
	}
	n.leaveUnstated()
	if n.optional(zero) == nil {
		return x.as(decode.Int32)
	}
	return n.sub(x.as(decode.Int32), fit(n.in(zero)).as(decode.Int32))
}

// The ways in which a scale or a zero point fits its tensor.

func perTensor(t *tensor) *tensor { return t.reshaped() }

func perColumn(t *tensor) *tensor {
	if t.len() == 1 {
		return t.reshaped()
	}
	return t
}

func perRow(t *tensor) *tensor {
	if t.rank() == 1 && t.len() > 1 {
		return t.reshaped(t.len(), 1)
	}
	return perColumn(t)
}

func perIndex(axis, rank int) func(*tensor) *tensor {
	return func(t *tensor) *tensor { return alignedAt(t.reshaped(t.len()), axis, rank) }
}

// integerProduct multiplies the first operand by that at some place, each less the zero point at another.
func (n *node) integerProduct(xZero, w, wZero int) *tensor {
	sum := matMul(n.on(n.centred(n.in(0), xZero, perRow), n.centred(n.in(w), wZero, perColumn)))
	return n.inInt32(n.withLoss(sum, factor{tensor: n.in(0)}, factor{tensor: n.in(w)}), n.in(0).shape[n.in(0).rank()-1], nil)
}

func matMulInteger(n *node) *tensor { return n.integerProduct(2, 1, 3) }

func convInteger(n *node) *tensor {
	w := n.fixed(1)
	n.fixedOrNil(3)
	sum := conv(n.on(n.centred(n.in(0), 2, perTensor), n.centred(w, 3, perIndex(0, w.rank()))))
	return n.inInt32(n.withConvLoss(sum, n.in(0), n.inOr(2, literal(0)), w, literal(1), placesInnermost), product(w.shape[1:]), nil)
}

// inInt32 records that sums of some products of bytes and a bias wrap around, if they can be so large.
func (n *node) inInt32(sum *tensor, terms int, bias *tensor) *tensor {
	room := math.MaxInt32 - float64(terms)*math.MaxUint8*math.MaxUint8
	if room < 0 || bias != nil && !bias.all(func(v float64) bool { return math.Abs(v) <= room }) {
		n.limit(sum)
	}
	return sum
}

// requantise scales a sum of products of integers to the scheme at operand i, as runtimes do: by one factor.
func (n *node) requantise(sum, scale *tensor, i int) *tensor {
	s := n.schemeAt(i)
	return n.saturate(n.asRuntime(n.mul(asReal(sum, scale), n.div(scale, s.scale))), s.zero, n.in(i+1).kind)
}

func qLinearMatMul(n *node) *tensor {
	return n.requantise(n.integerProduct(2, 3, 5), n.mul(perRow(n.in(1)), perColumn(n.in(4))), 6)
}

func qLinearConv(n *node) *tensor {
	w := n.fixed(3)
	n.fixed(5)
	sum := conv(n.on(n.centred(n.in(0), 2, perTensor), n.centred(w, 5, perIndex(0, w.rank())), n.optional(8)))
	sum = n.inInt32(n.withConvLoss(sum, n.in(0), n.in(2), w, literal(1), channelsInnermost), product(w.shape[1:]), n.optional(8))
	return n.requantise(sum, n.mul(perTensor(n.in(1)), perIndex(1, sum.rank())(n.in(4))), 6)
}

// The rest are onnxruntime's own, which its quantiser and its optimiser write.

func qGemm(n *node) *tensor {
	n.shaped(0, -1, -1)
	n.shaped(3, -1, -1)
	fit := perColumn
	if n.flag("transB") {
		fit = perRow
	}
	x, w := n.centred(n.in(0), 2, perTensor), n.centred(n.in(3), 5, fit)
	sum := n.matMul(factor{x, n.flag("transA")}, factor{w, n.flag("transB")})
	sum = n.withLoss(sum, factor{n.in(0), n.flag("transA")}, factor{n.in(3), n.flag("transB")})
	if bias := n.optional(6); bias != nil {
		sum = n.addOrBias(sum, bias)
	}
	_, depth := factor{x, n.flag("transA")}.size()
	sum = n.inInt32(sum, depth, n.optional(6))
	scale := n.mul(n.mul(perTensor(n.in(1)), n.real("alpha", 1)), perColumn(n.in(4)))
	if n.optional(7) == nil {
		return n.mul(asReal(sum, scale), scale)
	}
	return n.requantise(sum, scale, 7)
}

func matMulIntegerToFloat(n *node) *tensor {
	sum := n.integerProduct(4, 1, 5)
	scale := n.mul(perRow(n.in(2)), perColumn(n.in(3)))
	return n.scaleShift(asReal(sum, scale), scale, n.inOr(6, literal(0)))
}

func dynamicQuantizeMatMul(n *node) *tensor {
	x, s := n.quantiseDynamically(n.in(0))
	return matMulIntegerToFloat(n.on(x, n.in(1), s.scale, n.in(2), s.zero, n.optional(3), n.optional(4)))
}

// quantised lowers an operator whose operands each come with a scheme, followed by that of the result.
func quantised(operands int, plain lowering) lowering {
	return func(n *node) *tensor {
		reals, result := make([]*tensor, operands), n.schemeAt(3*operands)
		var ratios float64
		for i := range reals {
			s := n.schemeAt(3*i + 1)
			if reals[i] = n.dequantise(n.in(3*i), s); s.scale.isConstant() && result.scale.isConstant() {
				ratios += math.Abs(s.scale.at(0).v / result.scale.at(0).v)
			}
		}
		y := plain(n.on(reals...))
		first := len(n.graph.Layers)
		y = n.quantise(y, result, n.in(0).kind)
		n.blurRounding(first, len(n.graph.Layers), rewrite.Slack(ratios))
		return y
	}
}

// qLinearSoftmax multiplies by the reciprocal of the result's scale, rounded down. The kernel for int8 does
// not clip at 127: it wraps around.
func qLinearSoftmax(n *node) *tensor {
	const headroom = 148 // the kernel's table leaves a factor of e⁵ for each logit before float32 overflows
	n.need("opset")
	x, result, kind := n.dequantise(n.in(0), n.schemeAt(1)), n.schemeAt(3), n.in(4).kind
	n.fixed(4)
	steps := math.Floor(float64(1 / float32(n.fixed(3).reshaped().at(0).v)))
	dated := n.on(x)
	dated.opset = n.int("opset", 0)
	width := 1
	for _, a := range dated.softmaxAxes(x) {
		width *= x.shape[a]
	}
	highest := steps + result.zero.at(0).v
	if !(steps >= 0 && steps <= headroom*float64(width)) || !n.in(1).all(func(v float64) bool { return v > 0 }) || kind == decode.Int8 && highest > math.MaxUint8 {
		refuse("scales at which onnxruntime's kernel overflows")
	}
	scaled := n.mul(softmaxOver((*builder).softmax)(dated), literal(steps))
	if kind != decode.Int8 || highest <= math.MaxInt8 {
		return n.saturate(scaled, result.zero, kind)
	}
	y := n.saturate(scaled, result.zero, decode.Int16)
	wrapped := n.exactly(func() *tensor { return n.greater(y, literal(math.MaxInt8)) })
	return n.sub(y, n.mul(wrapped.as(y.kind), literal(math.MaxUint8+1))).as(kind)
}

// asMultiplied is the left operand of a product as the kernel takes it. MatMulNBits rounds each element
// to a multiple of 1/127 of the largest in its block, which is at most the largest in its row.
func (n *node) asMultiplied(x *tensor) *tensor {
	const halfStep = (1 + 0x1p-12) / 254
	if !n.kernel.QuantisesRows {
		return x
	}
	rows := n.rows(x, []int{x.rank() - 1})
	largest := n.exactly(func() *tensor { return pairwise((*builder).max)(n.builder, n.abs(rows)) })
	return n.add(rows, n.mul(largest, n.noise(x.kind, rows.shape, halfStep))).reshaped(x.shape...)
}

func qLinearConcat(n *node) *tensor {
	var parts []*tensor
	for i := 2; i < max(3, len(n.operands)); i += 3 {
		parts = append(parts, n.quantise(n.dequantise(n.in(i), n.schemeAt(i+1)), n.schemeAt(0), n.in(i).kind))
	}
	return concat(n.on(parts...))
}
