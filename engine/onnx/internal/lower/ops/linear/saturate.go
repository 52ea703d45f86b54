package linear

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/window"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// ONNX sums the products of quantised numbers exactly. On x86 without VNNI, onnxruntime multiplies uint8
// by int8 with an instruction that adds each two neighbouring products in 16 bits, and saturates.
// Where the builder saturates, a product does the same, at one ReLU for each pair that can overflow.

// asUnsigned is the integers and their zero point as the kernel gets them: it moves int8 activations to uint8.
func asUnsigned(b *core.Builder, q *core.Quantized, shape []int) (integers, zero *core.Tensor) {
	integers, zero = q.Integers.Reshaped(shape...), q.Zero
	if integers.Type != decode.Int8 {
		return integers, zero
	}
	return b.Add(integers, core.Literal(128)).As(decode.Uint8), b.Add(zero, core.Literal(128)).As(decode.Uint8)
}

// WithSaturation adds what saturation changes to a sum, which is x times w less any zero points.
func WithSaturation(n *core.Node, sum *core.Tensor, x, w core.Factor) *core.Tensor {
	if loss := saturationLoss(n, x, w); loss != nil {
		return n.Add(sum, loss.Reshaped(sum.Shape...).As(sum.Type))
	}
	return sum
}

// allowForIntegers notes that a product of dequantised tensors may be computed from their integers,
// which skips the rounding of each and scales the sum instead.
func allowForIntegers(b *core.Builder, sum, w *core.Tensor) {
	if w.Quantized != nil {
		b.AmendRounding(sum, func(r *graph.Rounding) { r.Extra += core.KernelRoundings })
	}
}

// withFusedSaturation is WithSaturation for a product of dequantised tensors, which onnxruntime fuses into one on
// their integers.
func withFusedSaturation(n *core.Node, sum *core.Tensor, x, w core.Factor, alpha *core.Tensor) *core.Tensor {
	allowForIntegers(n.Builder, sum, w.Tensor)
	if x.Quantized == nil || w.Quantized == nil || x.Quantized.Scale.Len() != 1 {
		return sum
	}
	if !n.Saturates {
		n.Graph.Int8Products = n.Graph.Int8Products || w.Quantized.Integers.Type == decode.Int8
		return sum
	}
	activations, _ := asUnsigned(n.Builder, x.Quantized, x.Shape)
	weights := core.Factor{Tensor: w.Quantized.Integers.Reshaped(w.Shape...), Transposed: w.Transposed}
	loss := saturationLoss(n, core.Factor{Tensor: activations, Transposed: x.Transposed}, weights)
	if loss == nil {
		return sum
	}
	scale := n.Mul(n.Mul(x.Quantized.Scale.Reshaped(), alpha), w.Quantized.Scale.Reshaped(w.Quantized.Scale.Len()))
	return n.Add(sum, n.Mul(loss.As(sum.Type), scale).Reshaped(sum.Shape...))
}

// saturationLoss is what saturation changes in x·w. It has a row for each row of x, and a column for each of w.
// It is nil if nothing saturates.
func saturationLoss(n *core.Node, x, w core.Factor) *core.Tensor {
	if x.Type != decode.Uint8 || w.Type != decode.Int8 {
		return nil
	}
	n.Graph.Int8Products = true
	if !n.Saturates {
		return nil
	}
	if w.Rank() != 2 || !w.IsConstant() {
		fail.UnsupportedWith("use --int8-sums exact", "saturating a product with anything but a constant matrix")
	}
	_, width := w.Size()
	p := pairs{columns: width}
	for column := range width {
		p.add(x.Type, column, 0, shapes.Gather(w.Floats(), w.Transpose().Row(0, column)))
	}
	if p.limits == nil {
		return nil
	}
	along := x.Rank() - 1
	if x.Transposed {
		along--
	}
	return lossOf(n, p, n.Rows(x.Tensor, []int{along}))
}

// pairs lists the neighbouring products whose sum can leave 16 bits, and on which side.
type pairs struct {
	columns            int
	toPairs, toColumns []core.Term
	limits             []num.Ball
}

// add looks at the sum for one column, whose weights meet the elements of a row from first on.
func (p *pairs) add(operand decode.Type, column, first int, weights []float64) {
	least, most := operand.Limits()
	for k := 0; k+1 < len(weights); k += 2 {
		for _, side := range []struct{ sign, limit float64 }{{1, math.MaxInt16}, {-1, -math.MinInt16}} {
			u, v := side.sign*weights[k], side.sign*weights[k+1]
			if max(u*least, u*most)+max(v*least, v*most) > side.limit {
				pair := len(p.limits)
				p.toPairs = append(p.toPairs,
					core.Term{To: pair, From: first + k, Weight: num.Exact(u)},
					core.Term{To: pair, From: first + k + 1, Weight: num.Exact(v)})
				p.toColumns = append(p.toColumns, core.Term{To: column, From: pair, Weight: num.Exact(-side.sign)})
				p.limits = append(p.limits, num.Exact(-side.limit))
			}
		}
	}
}

// lossOf is what saturation adds to each column, for each of some rows.
func lossOf(n *core.Node, p pairs, rows *core.Tensor) *core.Tensor {
	n.Saturated = append(n.Saturated, n.Source.Describe())
	excess := n.ReLU(n.MapColumns(rows.As(decode.Int32), p.toPairs, p.limits))
	return n.MapColumns(excess, p.toColumns, make([]num.Ball, p.columns))
}

// Order is the order in which a kernel lays out the terms of a convolution, and so pairs them.
type Order bool

// The orders of onnxruntime's kernels.
const (
	ChannelsInnermost Order = false // QLinearConv
	PlacesInnermost   Order = true  // ConvInteger
)

// WithConvSaturation adds what saturation changes, times a scale, to a convolution of the integers x and w.
// The kernel pads x with its zero point.
func WithConvSaturation(n *core.Node, sum, x, zero, w, scale *core.Tensor, order Order) *core.Tensor {
	groups, ins, places := Groups(n, w), w.Shape[1], shapes.Size(w.Shape[2:])
	outs, depth := w.Shape[0]/groups, ins*places
	unsigned, signed := x, w
	if order == PlacesInnermost { // it multiplies the weights by the image
		unsigned, signed = w, x
	} else if ins == 1 && outs == 1 { // a depthwise kernel widens its operands
		return sum
	}
	if unsigned.Type != decode.Uint8 || signed.Type != decode.Int8 {
		return sum
	}
	if n.Graph.Int8Products = true; !n.Saturates {
		return sum
	}
	term := func(channel, place int) int {
		if order == PlacesInnermost {
			return channel*places + place
		}
		return place*ins + channel
	}
	p, weights := pairs{columns: w.Shape[0]}, make([]float64, depth)
	for column := range p.columns {
		for i, weight := range w.Floats()[column*depth:][:depth] {
			weights[term(i/places, i%places)] = weight
		}
		p.add(x.Type, column, column/outs*depth, weights)
	}
	if p.limits == nil {
		return sum
	}

	batch, plane, pixels := x.Shape[0], shapes.Size(x.Shape[2:]), shapes.Size(sum.Shape[2:])
	patches := slices.Repeat([]int32{int32(x.Len())}, n.Reserve(batch, pixels, groups, depth))
	window.EachPixel(window.Slide(n, x, w.Shape[2:]), func(pixel int, _ []int, taps []window.Tap) {
		for channel := range batch * x.Shape[1] {
			patch := patches[((channel/x.Shape[1]*pixels+pixel)*groups+channel%x.Shape[1]/ins)*depth:]
			for _, t := range taps {
				patch[term(channel%ins, t.Kernel)] = int32(channel*plane + t.Input)
			}
		}
	})
	loss := lossOf(n, p, n.Join(x, zero.As(x.Type)).Pick(patches, batch*pixels, groups*depth))
	loss = n.Mul(loss.As(sum.Type), scale).Reshaped(batch, pixels, p.columns)
	return n.Add(sum, n.Permute(loss, 0, 2, 1).Reshaped(sum.Shape...))
}

// FusableConv lowers Conv, which onnxruntime may fuse with the DequantizeLinear nodes before it into a QLinearConv.
func FusableConv(n *core.Node) *core.Tensor {
	sum, x, w := Conv(n), n.Input(0), n.Input(1)
	allowForIntegers(n.Builder, sum, w)
	if x.Quantized != nil && w.Quantized != nil && w.Quantized.Integers.Type == decode.Int8 {
		n.Graph.Int8Products = true
	}
	if !n.Kernel.Saturates {
		return sum
	}
	activations, zero := asUnsigned(n.Builder, x.Quantized, x.Shape)
	scale := n.Mul(x.Quantized.Scale.Reshaped(), w.Quantized.Scale.Reshaped(w.Quantized.Scale.Len()))
	return WithConvSaturation(n, sum, activations, zero, w.Quantized.Integers, scale, ChannelsInnermost)
}
