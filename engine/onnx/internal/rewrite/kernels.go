package rewrite

import (
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds the rewrites that give the nodes between DequantizeLinear and QuantizeLinear to
// a kernel on integers.

// integerProducts are the operators that multiply 8-bit integers as they are written.
var integerProducts = []string{
	"MatMulInteger", "QLinearMatMul", "ConvInteger", "QLinearConv",
	runtimeDomain + "QGemm", runtimeDomain + "MatMulIntegerToFloat", runtimeDomain + "DynamicQuantizeMatMul",
	runtimeDomain + "DynamicQuantizeLSTM",
}

func isByte(kind decode.Type) bool { return kind == decode.Uint8 || kind == decode.Int8 }

// shiftToUnsigned notes that on x86 int8 is held as uint8 between a pair that nothing else reads.
func (g *graph) shiftToUnsigned(q *Node) {
	dq := g.sole(q.out(), dequantize...)
	if g.processor == ARM64 || dq == nil || q.out().Type != decode.Int8 || !dq.in(2).isConstant() {
		return
	}
	uses := len(dq.out().readers) // each gets a DequantizeLinear of its own
	if g.exposed(dq.out()) {
		uses++
	}
	zero, ok := q.in(2).scalar()
	q.out().shifted = ok && dq.in(2).equals(zero) && uses == 1
}

// held is the type in which the runtime holds the integers of a QuantizeLinear or a DequantizeLinear.
func held(n *Node) decode.Type {
	if v := integersOf(n); !v.shifted {
		return v.Type
	}
	return decode.Uint8
}

// isQuantisedLater reports whether a QuantizeLinear reads v, directly or after one limit. The optimiser takes a limit that
// has one reader for such a case too, and other fusions may leave it only one.
func (g *graph) isQuantisedLater(v *Value) bool {
	if limit := g.sole(v, "Relu", "Clip"); limit != nil && (g.sole(limit.out(), quantize...) != nil || len(limit.out().readers) > 0 && g.guesses.holds(limitsBlock)) {
		return true
	}
	return slices.ContainsFunc(v.readers, func(n *Node) bool { return n.is(quantize...) })
}

// fuseIntegerProduct gives a product of dequantised bytes to a kernel that sums their integers.
func (g *graph) fuseIntegerProduct(n *Node) {
	dq, dqw, dqb := n.in(0).from(dequantize...), n.in(1).from(dequantize...), n.in(2).from(dequantize...)
	if dq == nil || dqw == nil || !isByte(held(dq)) || !isByte(held(dqw)) {
		return
	}
	if held(dq) == decode.Int8 && (held(dqw) != decode.Int8 || g.processor != ARM64 && !n.is("Gemm")) {
		return
	}
	if n.in(2) != nil && (dqb == nil || held(dqb) != decode.Int32 || attribute[float32](n, "beta", 1) != 1) {
		return
	}
	if q := g.sole(n.out(), quantize...); q == nil && (n.is("Conv") || g.isQuantisedLater(n.out())) || q != nil && held(q) != held(dq) {
		return
	}
	if dq.in(1).len() != 1 || dqw.int("block_size", 0) != 0 {
		g.giveUp(n, "gives %s to a kernel on integers that does not expect its scales", n)
		return
	}
	if dqw.in(1).len() != 1 && quantisedAxis(dqw) != channelAxis(n) {
		g.change(n, "applies the scales of %s along another axis in %s", dqw, n)
		turned := g.add(dqw, dqw.Operator, dqw.with("axis", int64(channelAxis(n))), dqw.out().Tensor, dqw.In...)
		g.setOperand(n, 1, turned)
	}
	if dqb != nil {
		g.addBiasToSums(n, dqb, productScales(dq, dqw))
	}
	n.Kernel.Saturates = g.processor == Saturating && held(dq) == decode.Uint8 && held(dqw) == decode.Int8 && !isShort(dqw.in(0))
}

// addBiasToSums adds the integers of a bias to those of the sums, whatever its own scale and zero point are.
func (g *graph) addBiasToSums(n, dqb *Node, scales []float64) {
	const tolerance = 0x1p-22 // what a quantiser's own rounding leaves
	scale, zero := dqb.in(1), dqb.in(2)
	if scales == nil || scale.Elements == nil || zero != nil && zero.Elements == nil {
		g.giveUp(n, "gives the bias of %s a scale that depends on the inputs", n)
		return
	}
	sums := float64(n.in(1).len()/max(n.in(1).Shape[channelAxis(n)], 1)) * math.MaxUint8 * math.MaxUint8
	if b := dqb.in(0); b.Elements != nil && slices.ContainsFunc(b.Elements(), func(x float64) bool { return math.Abs(x)+sums > math.MaxInt32 }) {
		g.giveUp(n, "adds the bias of %s to its sums in int32, which may wrap around", n)
	}
	same := zero == nil || !slices.ContainsFunc(zero.Elements(), func(z float64) bool { return z != 0 })
	for i := range scales {
		scales[i] *= float64(attribute[float32](n, "alpha", 1))
	}
	written := scale.Elements()
	for i := range max(len(scales), len(written)) {
		same = same && math.Abs(scales[i%len(scales)]-written[i%len(written)]) <= tolerance*math.Abs(written[i%len(written)])
	}
	if same {
		return
	}
	g.change(n, "gives the bias of %s the scale of its sums, in place of that of %s", n, dqb)
	operands := []*Value{dqb.in(0), constant(scale.Type, []int{len(scales)}, scales...)}
	g.setOperand(n, 2, g.add(dqb, dequantize[0], attributes{"axis": int64(-1)}, dqb.out().Tensor, operands...))
}

// isShort reports whether some weights are too small for two of their products with bytes to saturate.
func isShort(w *Value) bool {
	const most = math.MaxInt16 / (2 * math.MaxUint8)
	return w.Elements != nil && !slices.ContainsFunc(w.Elements(), func(x float64) bool { return math.Abs(x) > most })
}

// cannotSaturate reports whether one of the integerProducts has no signed factor that is large enough.
func cannotSaturate(n *Node) bool {
	signed := n.in(1)
	switch n.Operator {
	case "QLinearMatMul", "QLinearConv", runtimeDomain + "QGemm":
		signed = n.in(3)
	case "ConvInteger": // whose kernel multiplies the weights by the image
		signed = n.in(0)
	case runtimeDomain + "DynamicQuantizeLSTM": // which has two
		if recurrent := n.in(2); recurrent.Type == decode.Int8 && !isShort(recurrent) {
			return false
		}
	}
	return signed.Type != decode.Int8 || isShort(signed)
}

// isFixed reports whether v does not depend on the inputs, even if a rewrite has since moved its elements.
func (v *Value) isFixed() bool {
	for v.Elements == nil {
		if !v.producer.is(slices.Concat(movers, quantize, dequantize)...) {
			return false
		}
		v = v.producer.in(0)
	}
	return true
}

// fuseLowBitProduct gives a product of floats and dequantised weights to MatMulNBits, which rounds the floats to 8 bits.
func (g *graph) fuseLowBitProduct(n *Node) {
	const leastBlock, mostBlock = 16, 256
	dqw := n.in(1).from(dequantize...)
	if n.in(1).Type == decode.Float16 { // the product is computed in float32, so a Cast from that is dropped
		dqw = uncast(n.in(1)).from(dequantize...)
	}
	if dqw == nil || n.in(0).from(dequantize...) != nil || g.isQuantisedLater(n.out()) {
		return
	}
	w, block := dqw.in(0), dqw.int("block_size", 0)
	if !w.isFixed() || w.rank() != 2 || w.Type.Bits() > 8 || n.int("transA", 0) != 0 || n.int("transB", 0) != 0 || attribute[float32](n, "alpha", 1) != 1 {
		return
	}
	switch {
	case block == 0 && dqw.in(1).len() != 1 && quantisedAxis(dqw) != 1:
	case block != 0 && (quantisedAxis(dqw) != 0 || block < leastBlock || block&(block-1) != 0):
	case block > mostBlock:
		g.giveUp(n, "fuses %s and %s into a MatMulNBits with blocks that its kernel does not support", dqw, n)
	default:
		n.Kernel.QuantisesRows = true
		g.change(n, "fuses %s and %s into a MatMulNBits, which rounds the other operand to 8 bits", dqw, n)
	}
}

// between finds the nodes around one whose operands and result are all quantised to one type of byte.
func (g *graph) between(n *Node) (dqs []*Node, q *Node) {
	if q = g.sole(n.out(), quantize...); q == nil || !isByte(held(q)) {
		return nil, nil
	}
	for _, v := range n.In {
		if n.is("Where") && (v.Type == decode.Bool || v.Constant) {
			continue
		}
		dq := v.from(dequantize...)
		if dq == nil || held(dq) != held(q) {
			return nil, nil
		}
		dqs = append(dqs, dq)
	}
	return dqs, q
}

// Slack is how far off a kernel on bytes may be before it rounds, in steps times the unit roundoff.
// It sums the bytes and their zero points apart, each times the ratio of its scale to that of the result.
func Slack(ratios float64) float64 { return 4 * math.MaxUint8 * (1 + ratios) }

// fuseElementwise gives a node to a kernel that computes the same, but may round a near tie the other way.
func (g *graph) fuseElementwise(n *Node) {
	dqs, q := g.between(n)
	if q == nil {
		return
	}
	var ratios float64
	for _, dq := range dqs {
		if dq.in(1).len() != 1 || q.in(1).len() != 1 {
			return // the kernel refuses it
		}
		from, _ := schemeOf(dq)
		if to, ok := schemeOf(q); ok {
			ratios += math.Abs(from.scale / to.scale)
		}
	}
	q.Kernel.Slack = Slack(ratios)
	for _, step := range q.Steps {
		g.wider = append(g.wider, WiderRounding{Step: step, Mean: Absent, Slack: q.Kernel.Slack})
	}
	if n.is("AveragePool") {
		g.averageWholeWindows(n)
	}
}

// fuseSoftmax makes a QLinearSoftmax, which rounds the reciprocal of its scale down to a whole number.
func (g *graph) fuseSoftmax(n *Node) {
	dqs, q := g.between(n)
	if q == nil || dqs[0].in(1).len() != 1 || q.in(1).len() != 1 {
		return
	}
	from, fromOK := schemeOf(dqs[0])
	to, toOK := schemeOf(q)
	if !fromOK || !toOK {
		g.giveUp(n, "fuses %s into a QLinearSoftmax whose scales are not constant", n)
		return
	}
	a, x := n.with("opset", int64(n.Opset)), dqs[0].in(0)
	if held(q) == to.kind {
		g.change(n, "fuses %s into a QLinearSoftmax of %v, which may be a step off", n, to.kind)
		g.replace(q.out(), g.add(n, runtimeDomain+"QLinearSoftmax", a, q.out().Tensor, slices.Concat(from.operands(x), to.operands(nil)[1:])...))
		return
	}
	// The kernel on uint8 clips, where that on int8 wraps around.
	g.change(n, "fuses %s into a QLinearSoftmax of uint8, which may be a step off", n)
	to.kind, to.zero = decode.Uint8, to.zero-math.MinInt8
	y := g.add(n, runtimeDomain+"QLinearSoftmax", a, Tensor{Type: to.kind, Shape: x.Shape}, slices.Concat(from.operands(x), to.operands(nil)[1:])...)
	dq := q.out().readers[0]
	g.replace(dq.out(), g.again(dq, dq.out().Tensor, y, dq.in(1), constant(to.kind, nil, to.zero)))
}

// resizeIntegers resizes the integers themselves, which truncates an interpolated one.
func (g *graph) resizeIntegers(n *Node) {
	dq, q := n.in(0).from(dequantize...), g.sole(n.out(), quantize...)
	if !inverse(q, dq) || !isByte(held(q)) || held(q) != held(dq) {
		return
	}
	switch mode := attribute(n, "mode", "nearest"); {
	case mode == "cubic" || attribute(n, "coordinate_transformation_mode", "") == "tf_crop_and_resize":
		g.giveUp(n, "runs %s on the integers before %s", n, dq)
	case mode == "linear":
		q.Kernel.Truncates = true
		g.change(n, "runs %s on the integers before %s, and truncates its result", n, dq)
	}
}

// rankIntegers takes the ArgMax of the integers themselves, whatever the sign of their scale.
func (g *graph) rankIntegers(n *Node) {
	dq := n.in(0).from(dequantize...)
	if s, ok := schemeOf(dq); ok && s.scale <= 0 {
		g.change(n, "runs %s on the integers before %s, whose scale is not positive", n, dq)
		g.setOperand(n, 0, dq.in(0))
	}
}
