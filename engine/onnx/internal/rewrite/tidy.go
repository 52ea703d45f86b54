package rewrite

import (
	"fmt"
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds the rewrites that tidy a graph. Few of them change its function.

// dropIdle removes a node that gives its operand back. A constant is judged by its nearest float32.
func (g *graph) dropIdle(n *Node) {
	x, y := n.in(0), n.out()
	if y.Output || y.Constant {
		return
	}
	switch n.Operator {
	case "Slice":
		if slices.ContainsFunc(n.In[1:], func(v *Value) bool { return v != nil && !v.Constant }) ||
			n.in(4) != nil && slices.ContainsFunc(n.in(4).Elements(), func(step float64) bool { return step != 1 }) {
			return
		}
		fallthrough
	case "Dropout", "Cast", "Expand":
		if x.Type == y.Type && !x.Varies && !y.Varies && slices.Equal(x.Shape, y.Shape) {
			g.replace(y, x)
		}
		return
	}
	c, neutral := n.in(1), 0.0
	if x.Constant && n.is("Add", "Mul") {
		x, c = c, x
	}
	if n.is("Mul", "Div") {
		neutral = 1
	}
	value, ok := c.scalar()
	if !ok || single(value) != neutral || x.Constant || c.rank() > x.rank() {
		return
	}
	if value != neutral {
		if x.producer == nil {
			return
		}
		g.change(n, "drops %s, whose constant is %v in float32", n, neutral)
	}
	g.replace(y, x)
}

// fuseReciprocal turns (1/x)·y into y/x, which is another function of integers.
func (g *graph) fuseReciprocal(div *Node) {
	mul := g.sole(div.out(), "Mul")
	if mul == nil || !div.in(0).equals(1) || div.out().Constant && div.out().Type.IsFloat() {
		return
	}
	if !div.out().Type.IsFloat() {
		g.change(div, "merges %s and %s into one division of integers", div, mul)
	}
	g.replace(mul.out(), g.add(div, "Div", nil, mul.out().Tensor, mul.other(div.out()), div.in(1)))
}

// shareNodes keeps one of each set of nodes that compute the same. Each DequantizeLinear stays.
func (g *graph) shareNodes() {
	const shortConstant = 8 // elements, up to which equal constants count as one
	seen := map[string]*Node{}
	g.each(func(g *graph, n *Node) {
		if n.is(dequantize...) || len(n.Out) > 1 || n.out().Output {
			return
		}
		key, rivals := []byte(n.Operator), false
		for _, v := range n.In {
			rivals = rivals || v != nil && !v.Constant && len(v.readers) > 1
		}
		if !rivals {
			return
		}
		for _, v := range n.In {
			if v.isConstant() && v.len() <= shortConstant && v.Type.Size() > 0 {
				key = fmt.Append(key, " ", v.Type, v.Shape, v.Elements())
			} else {
				key = fmt.Appendf(key, " %p", v)
			}
		}
		key = fmt.Appendf(key, " %#v", n.Attributes)
		first := seen[string(key)]
		if first == nil || first.removed {
			seen[string(key)] = n
			return
		}
		first.Steps = append(first.Steps, n.Steps...)
		g.replace(n.out(), first.out())
	})
}

// fuseMatMulAdd makes a Gemm, between two Reshapes if the left operand is no matrix.
func (g *graph) fuseMatMulAdd(n *Node) {
	x, w, add := n.in(0), n.in(1), g.sole(n.out(), "Add")
	if add == nil || !x.Type.IsFloat() || w.rank() != 2 || x.len() == 0 || !slices.Equal(add.out().Shape, n.out().Shape) {
		return
	}
	if x.Type != decode.Float64 && !g.quantising { // nothing that follows would tell the difference
		return
	}
	if x.Type == decode.Float64 && g.guesses.holds(shapesUnknown) { // the MatMul then stays, and may take in a factor
		return
	}
	bias, width := add.other(n.out()), w.Shape[1]
	isRow := slices.Equal(bias.Shape, []int{width})
	if x.rank() == 2 {
		if isRow || bias.rank() == 2 && (bias.Shape[0] == x.Shape[0] || bias.Shape[1] == width) {
			g.replace(add.out(), g.add(n, "Gemm", nil, add.out().Tensor, x, w, bias))
		}
		return
	}
	if !isRow || g.trace.Symbolic && g.guesses.holds(shapesUnknown) {
		return
	}
	reshape := func(v *Value, shape ...int) *Value {
		return g.add(n, "Reshape", nil, Tensor{Type: v.Type, Shape: shape}, v, integers(shape...))
	}
	height := x.len() / w.Shape[0]
	product := g.add(n, "Gemm", nil, Tensor{Type: x.Type, Shape: []int{height, width}}, reshape(x, height, w.Shape[0]), w, bias)
	g.replace(add.out(), reshape(product, add.out().Shape...))
}

var reshapers = []string{"Reshape", "Squeeze", "Unsqueeze"}

// joinReshapes makes one Reshape of two, which leaves no room for a quantisation between them.
func (g *graph) joinReshapes(n *Node) {
	first, y := g.feeder(n.in(0), reshapers...), n.out()
	if first == nil || !g.quantising || y.Constant || y.Varies || y.len() == 0 || g.trace.Symbolic && g.guesses.holds(shapesUnknown) {
		return
	}
	g.replace(y, g.add(n, "Reshape", nil, y.Tensor, first.in(0), integers(y.Shape...)))
}

// fuseGemmSum makes the other term of a Sum the bias of a Gemm that has none.
func (g *graph) fuseGemmSum(n *Node) {
	sum := g.sole(n.out(), "Sum")
	if sum != nil && len(sum.In) == 2 && n.in(2) == nil && slices.Equal(sum.out().Shape, n.out().Shape) {
		g.replace(sum.out(), g.add(n, "Gemm", n.with("beta", float32(1)), sum.out().Tensor, n.in(0), n.in(1), sum.other(n.out())))
	}
}

// foldIntoWeights takes a scaling or a shift of each channel into the product before it. That
// matters only where the weights are quantised next, so the arithmetic is onnxruntime's, to the bit.
func (g *graph) foldIntoWeights(n *Node) {
	w, bias := n.in(1), n.in(2)
	if !g.quantising || !w.isConstant() || w.Type != decode.Float32 || w.len() == 0 || bias != nil && !bias.Constant {
		return
	}
	next := g.sole(n.out(), "BatchNormalization", "Add", "Mul")
	if next == nil || next.in(0) != n.out() || slices.ContainsFunc(next.In[1:], func(v *Value) bool { return !v.isConstant() }) {
		return
	}
	operator, channels, run := "Conv", w.Shape[0], w.len()/w.Shape[0]
	if n.is("MatMul") {
		if !next.is("BatchNormalization") || n.in(0).rank() != 2 || w.rank() != 2 {
			return
		}
		operator, channels, run = "Gemm", w.Shape[1], 1
	}
	c := next.in(1)
	perChannel := c.len() == channels && (c.rank() == w.rank()-1 && c.Shape[0] == channels || c.rank() == w.rank() && c.Shape[1] == channels)
	if next.is("Add") && !perChannel || next.is("Mul") && !perChannel && c.rank() != 0 {
		return
	}
	factors, shifts := slices.Repeat([]float64{1}, channels), make([]float64, channels)
	if bias != nil {
		copy(shifts, bias.Elements())
	}
	for i := range channels {
		at := func(operand int) float64 { return next.In[operand].Elements()[i%next.In[operand].len()] }
		switch next.Operator {
		case "Add":
			shifts[i] = single(shifts[i] + at(1))
		case "Mul":
			factors[i], shifts[i] = at(1), single(shifts[i]*at(1))
		default:
			factors[i] = single(at(1) / single(math.Sqrt(single(at(4)+float64(attribute[float32](next, "epsilon", 1e-5))))))
			shifts[i] = single(single(single(shifts[i]-at(3))*factors[i]) + at(2))
		}
	}
	weights := slices.Clone(w.Elements())
	for i := range weights {
		weights[i] = single(weights[i] * factors[i/run%channels])
	}
	operands := []*Value{n.in(0), constant(w.Type, w.Shape, weights...), constant(w.Type, []int{channels}, shifts...)}
	g.replace(next.out(), g.add(n, operator, n.Attributes, next.out().Tensor, operands...))
}

// fuseScale takes scalar factors on either side of a MatMul into one float32, even in a model of float64.
func (g *graph) fuseScale(n *Node) {
	if n.out().Type != decode.Float64 {
		return
	}
	var scalings []*Node
	for i := range n.In {
		scalings = append(scalings, g.scalingsBefore(n, i)...)
	}
	for after := g.sole(n.out(), "Mul", "Div"); after != nil && scalarOperand(after) != Absent; after = g.sole(after.out(), "Mul", "Div") {
		scalings = append(scalings, after)
	}
	product := 1.0
	for _, scaling := range scalings {
		at := scalarOperand(scaling)
		c := scaling.in(at)
		written, fused := c.Elements()[0], single(c.Elements()[0])
		if scaling.is("Div") {
			written, fused = 1/written, single(1/fused)
		}
		if product *= fused; fused == written && product == single(product) || c.Radius != 0 {
			continue
		}
		g.change(scaling, "takes the factor of %s into %s as a float32", scaling, n)
		factor := constant(c.Type, c.Shape, fused)
		factor.Radius = math.Abs(fused-written) + math.Abs(fused)*0x1p-50
		if len(scalings) > 1 { // their product rounds too, in an order that is not followed here
			factor.Radius += math.Abs(fused) * 0x1p-23
		}
		g.replace(scaling.out(), g.add(scaling, "Mul", nil, scaling.out().Tensor, scaling.in(1-at), factor))
	}
}

// scalingsBefore lists the scalar factors that lead to an operand, through transposes too. A node on the way that
// others read is copied, since they keep the factor as it is written.
func (g *graph) scalingsBefore(n *Node, operand int) []*Node {
	v := n.in(operand)
	before := v.from("Mul", "Div", "Transpose")
	if before == nil || !before.is("Transpose") && scalarOperand(before) == Absent {
		return nil
	}
	if g.feeder(v) == nil {
		g.setOperand(n, operand, g.again(before, v.Tensor, before.In...))
		before = n.in(operand).producer
	}
	if before.is("Transpose") {
		return g.scalingsBefore(before, 0)
	}
	return append([]*Node{before}, g.scalingsBefore(before, 1-scalarOperand(before))...)
}

// hasNoReciprocal reports whether a tensor is a constant number so small that its reciprocal overflows float32.
func hasNoReciprocal(t Tensor) bool {
	value, ok := (&Value{Tensor: t}).scalar()
	return ok && t.Type == decode.Float32 && math.IsInf(single(1/value), 0)
}

// fuseInfiniteScale covers a divisor that a product nearby may take in as its reciprocal.
func (g *graph) fuseInfiniteScale(div *Node) {
	if hasNoReciprocal(div.in(1).Tensor) && slices.ContainsFunc(g.nodes, func(n *Node) bool { return n.is("MatMul") }) {
		g.giveUp(div, "may take the divisor of %s into a MatMul, as a factor that overflows", div)
	}
}

// scalarOperand is the place of the constant by which a Mul or a Div scales, or Absent.
func scalarOperand(n *Node) int {
	if _, ok := n.in(1).scalar(); ok {
		return 1
	}
	if _, ok := n.in(0).scalar(); ok && n.is("Mul") {
		return 0
	}
	return Absent
}
