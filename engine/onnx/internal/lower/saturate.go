package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// ONNX sums the products of quantised numbers exactly. On x86 without VNNI, onnxruntime multiplies uint8
// by int8 with an instruction that adds each two neighbouring products in 16 bits, and saturates.
// Where the builder saturates, a product does the same, at one ReLU for each pair that can overflow.

// quantity is the integers that a dequantised tensor came from.
type quantity struct {
	integers *tensor
	scheme
}

// unsigned is the integers and their zero point as the kernel gets them: it moves int8 activations to uint8.
func (b *builder) unsigned(q *quantity, shape []int) (integers, zero *tensor) {
	integers, zero = q.integers.reshaped(shape...), q.zero
	if integers.kind != decode.Int8 {
		return integers, zero
	}
	return b.add(integers, literal(128)).as(decode.Uint8), b.add(zero, literal(128)).as(decode.Uint8)
}

// kernelRoundings is how many more roundings a kernel on integers may make than the nodes that it replaces.
const kernelRoundings = 8

// withLoss adds what saturation changes to a sum, which is x times w less any zero points.
func (n *node) withLoss(sum *tensor, x, w factor) *tensor {
	if loss := n.saturationLoss(x, w); loss != nil {
		return n.add(sum, loss.reshaped(sum.shape...).as(sum.kind))
	}
	return sum
}

// allowForIntegers notes that a product of dequantised tensors may be computed from their integers,
// which skips the rounding of each and scales the sum instead.
func (b *builder) allowForIntegers(sum, w *tensor) {
	if w.quantity != nil {
		b.amend(sum, func(r *graph.Rounding) { r.Extra += kernelRoundings })
	}
}

// withFusedLoss is withLoss for a product of dequantised tensors, which onnxruntime fuses into one on their integers.
func (n *node) withFusedLoss(sum *tensor, x, w factor, alpha *tensor) *tensor {
	n.allowForIntegers(sum, w.tensor)
	if x.quantity == nil || w.quantity == nil || x.quantity.scale.len() != 1 {
		return sum
	}
	if !n.saturates {
		n.graph.Int8Products = n.graph.Int8Products || w.quantity.integers.kind == decode.Int8
		return sum
	}
	activations, _ := n.unsigned(x.quantity, x.shape)
	loss := n.saturationLoss(factor{activations, x.transposed}, factor{w.quantity.integers.reshaped(w.shape...), w.transposed})
	if loss == nil {
		return sum
	}
	scale := n.mul(n.mul(perTensor(x.quantity.scale), alpha), w.quantity.scale.reshaped(w.quantity.scale.len()))
	return n.add(sum, n.mul(loss.as(sum.kind), scale).reshaped(sum.shape...))
}

// saturationLoss has a row for each row of x, and a column for each of w. It is nil if nothing saturates.
func (n *node) saturationLoss(x, w factor) *tensor {
	if x.kind != decode.Uint8 || w.kind != decode.Int8 {
		return nil
	}
	n.graph.Int8Products = true
	if !n.saturates {
		return nil
	}
	if w.rank() != 2 || !w.isConstant() {
		refuseWith("use --int8-sums exact", "saturating a product with anything but a constant matrix")
	}
	_, width := w.size()
	p := pairs{columns: width}
	for column := range width {
		p.add(x.kind, column, 0, gathered(w.floats(), w.transpose().row(0, column)))
	}
	if p.limits == nil {
		return nil
	}
	along := x.rank() - 1
	if x.transposed {
		along--
	}
	return n.lossOf(p, n.rows(x.tensor, []int{along}))
}

// pairs lists the neighbouring products whose sum can leave 16 bits, and on which side.
type pairs struct {
	columns            int
	toPairs, toColumns []link
	limits             []number
}

// add looks at the sum for one column, whose weights meet the elements of a row from first on.
func (p *pairs) add(operand decode.Type, column, first int, weights []float64) {
	least, most := operand.Limits()
	for k := 0; k+1 < len(weights); k += 2 {
		for _, side := range []struct{ sign, limit float64 }{{1, math.MaxInt16}, {-1, -math.MinInt16}} {
			u, v := side.sign*weights[k], side.sign*weights[k+1]
			if max(u*least, u*most)+max(v*least, v*most) > side.limit {
				pair := len(p.limits)
				p.toPairs = append(p.toPairs, link{pair, first + k, exact(u)}, link{pair, first + k + 1, exact(v)})
				p.toColumns = append(p.toColumns, link{column, pair, exact(-side.sign)})
				p.limits = append(p.limits, exact(-side.limit))
			}
		}
	}
}

// lossOf is what saturation adds to each column, for each of some rows.
func (n *node) lossOf(p pairs, rows *tensor) *tensor {
	n.saturated = append(n.saturated, n.source.Describe())
	excess := n.relu(n.mixColumns(rows.as(decode.Int32), p.toPairs, p.limits))
	return n.mixColumns(excess, p.toColumns, make([]number, p.columns))
}

// The orders in which a kernel lays out the terms of a convolution, and so pairs them.
type layout bool

const (
	channelsInnermost layout = false // QLinearConv
	placesInnermost   layout = true  // ConvInteger
)

// withConvLoss adds what saturation changes, times a scale, to a convolution of the integers x and w.
// The kernel pads x with its zero point.
func (n *node) withConvLoss(sum, x, zero, w, scale *tensor, order layout) *tensor {
	groups, ins, places := n.groups(w), w.shape[1], product(w.shape[2:])
	outs, depth := w.shape[0]/groups, ins*places
	unsigned, signed := x, w
	if order == placesInnermost { // it multiplies the weights by the image
		unsigned, signed = w, x
	} else if ins == 1 && outs == 1 { // a depthwise kernel widens its operands
		return sum
	}
	if unsigned.kind != decode.Uint8 || signed.kind != decode.Int8 {
		return sum
	}
	if n.graph.Int8Products = true; !n.saturates {
		return sum
	}
	term := func(channel, place int) int {
		if order == placesInnermost {
			return channel*places + place
		}
		return place*ins + channel
	}
	p, weights := pairs{columns: w.shape[0]}, make([]float64, depth)
	for column := range p.columns {
		for i, weight := range w.floats()[column*depth:][:depth] {
			weights[term(i/places, i%places)] = weight
		}
		p.add(x.kind, column, column/outs*depth, weights)
	}
	if p.limits == nil {
		return sum
	}

	batch, plane, pixels := x.shape[0], product(x.shape[2:]), product(sum.shape[2:])
	patches := slices.Repeat([]int32{int32(x.len())}, n.reserve(batch, pixels, groups, depth))
	eachPixel(n.slide(x, w.shape[2:]), func(pixel int, _ []int, taps []tap) {
		for channel := range batch * x.shape[1] {
			patch := patches[((channel/x.shape[1]*pixels+pixel)*groups+channel%x.shape[1]/ins)*depth:]
			for _, t := range taps {
				patch[term(channel%ins, t.kernel)] = int32(channel*plane + t.input)
			}
		}
	})
	loss := n.lossOf(p, n.join(x, zero.as(x.kind)).pick(patches, batch*pixels, groups*depth))
	loss = n.mul(loss.as(sum.kind), scale).reshaped(batch, pixels, p.columns)
	return n.add(sum, n.permute(loss, 0, 2, 1).reshaped(sum.shape...))
}

// quantisedConv is a Conv, which onnxruntime may fuse with the DequantizeLinear nodes before it into a QLinearConv.
func quantisedConv(n *node) *tensor {
	sum, x, w := conv(n), n.in(0), n.in(1)
	n.allowForIntegers(sum, w)
	if x.quantity != nil && w.quantity != nil && w.quantity.integers.kind == decode.Int8 {
		n.graph.Int8Products = true
	}
	if !n.kernel.Saturates {
		return sum
	}
	activations, zero := n.unsigned(x.quantity, x.shape)
	scale := n.mul(perTensor(x.quantity.scale), w.quantity.scale.reshaped(w.quantity.scale.len()))
	return n.withConvLoss(sum, activations, zero, w.quantity.integers, scale, channelsInnermost)
}
