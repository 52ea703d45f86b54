package lower

import (
	"math"

	"deepmip/engine/onnx/internal/decode"
)

// ONNX sums the products of quantised numbers exactly. On x86 without VNNI, onnxruntime multiplies uint8
// by int8 with an instruction that adds each two neighbouring products in 16 bits, and saturates.
// With Options.Saturate a matrix product does the same, at one ReLU for each pair that can overflow.

// quantity is the integers that a dequantised tensor came from.
type quantity struct {
	integers *tensor
	scale    *tensor
}

// withLoss adds what saturation changes to a sum, which is x times w less any zero points.
func (b *builder) withLoss(sum *tensor, x, w factor) *tensor {
	if loss := b.saturationLoss(x, w); loss != nil {
		return b.add(sum, loss.reshaped(sum.shape...).as(sum.kind))
	}
	return sum
}

// withFusedLoss is withLoss for a product of dequantised tensors, which onnxruntime fuses into one
// on their integers. It first moves int8 activations to uint8.
func (b *builder) withFusedLoss(sum *tensor, x, w factor, alpha *tensor) *tensor {
	if x.quantity == nil || w.quantity == nil || x.quantity.scale.len() != 1 {
		return sum
	}
	if !b.saturates {
		b.graph.Int8Products = b.graph.Int8Products || w.quantity.integers.kind == decode.Int8
		return sum
	}
	activations, weights := x.quantity.integers.reshaped(x.shape...), w.quantity.integers.reshaped(w.shape...)
	if activations.kind == decode.Int8 {
		activations = b.add(activations, literal(128)).as(decode.Uint8)
	}
	loss := b.saturationLoss(factor{activations, x.transposed}, factor{weights, w.transposed})
	if loss == nil {
		return sum
	}
	scale := b.mul(b.mul(perTensor(x.quantity.scale), alpha), w.quantity.scale.reshaped(w.quantity.scale.len()))
	return b.add(sum, b.mul(loss.as(sum.kind), scale).reshaped(sum.shape...))
}

// saturationLoss has a row for each row of x, and a column for each of w. It is nil if nothing saturates.
func (b *builder) saturationLoss(x, w factor) *tensor {
	if x.kind != decode.Uint8 || w.kind != decode.Int8 {
		return nil
	}
	b.graph.Int8Products = true
	if !b.saturates {
		return nil
	}
	if w.rank() != 2 || !w.isConstant() {
		refuseWith("use --int8-sums exact", "saturating a product with anything but a constant matrix")
	}
	depth, width := w.size()
	var toPairs, toColumns []link
	var limits []number
	for column := range width {
		weights := gathered(w.floats(), w.transpose().row(0, column))
		for k := 0; k+1 < depth; k += 2 {
			sign, limit := 1.0, float64(math.MaxInt16)
			if weights[k] < 0 {
				sign, limit = -1, -math.MinInt16
			}
			if sign*(weights[k]+weights[k+1])*math.MaxUint8 > limit {
				pair := len(limits)
				toPairs = append(toPairs, link{pair, k, exact(sign * weights[k])}, link{pair, k + 1, exact(sign * weights[k+1])})
				toColumns = append(toColumns, link{column, pair, exact(-sign)})
				limits = append(limits, exact(-limit))
			}
		}
	}
	if limits == nil {
		return nil
	}
	along := x.rank() - 1
	if x.transposed {
		along--
	}
	excess := b.relu(b.mixColumns(b.rows(x.tensor, []int{along}).as(decode.Int32), toPairs, limits))
	return b.mixColumns(excess, toColumns, make([]number, width))
}
