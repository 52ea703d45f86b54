package lower

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// channelwise is an operand with one element for each channel, shaped to broadcast over x.
func (n *node) channelwise(i int, x *tensor) *tensor {
	return alignedAt(n.in(i).reshaped(x.shape[1]), 1, x.rank())
}

func (n *node) epsilon() *tensor { return n.real("epsilon", 1e-5) }

func batchNormalization(n *node) *tensor {
	if len(n.source.Outputs) > 1 && n.opset < 14 {
		refuse("training mode, which the extra results ask for,")
	}
	x := n.ranked(0, 2)
	scale := n.div(n.channelwise(1, x), n.apply(relax.Sqrt, n.add(n.channelwise(4, x), n.epsilon())))
	offset, centre := n.channelwise(2, x), n.mul(n.channelwise(3, x), scale)
	out := n.scaleShift(x, scale, n.sub(offset, centre))
	if offset.isConstant() && centre.isConstant() { // the two may cancel, but not their rounding
		parts := n.fold(offset, centre, func(p, q number) number { return exact(up(math.Abs(p.v) + math.Abs(q.v))) })
		n.amend(out, func(r *graph.Rounding) { r.Parts = n.expand(parts, x.shape).floats() })
	}
	return out
}

// scaleShift is x·scale + shift, in one layer where it can be.
func (b *builder) scaleShift(x, scale, shift *tensor) *tensor {
	if !x.isComputed() || !scale.isConstant() || !shift.isConstant() {
		return b.add(b.mul(x, scale), shift)
	}
	a := b.affine(resultKind(x, scale), x.shape)
	a.expect(x.len())
	scale, shift = b.expand(scale, x.shape), b.expand(shift, x.shape)
	for i, v := range x.values {
		a.link(i, v, scale.at(i))
		a.shift(i, shift.at(i))
	}
	return a.finish()
}

// unitPower divides each row by the root of its mean square plus epsilon.
func (n *node) unitPower(rows *tensor) *tensor {
	n.manner.stash = graph.Single
	return n.overRoot(rows, n.average(n.power(rows, 2)))
}

func (n *node) overRoot(rows, meanSquares *tensor) *tensor {
	return n.mul(rows, n.power(n.add(meanSquares, n.epsilon()), -0.5))
}

// standardise gives each row a mean of 0 and, but for epsilon, a variance of 1.
func (n *node) standardise(rows *tensor) *tensor {
	n.manner.stash = graph.Single
	means := n.average(rows)
	centred := n.sub(rows, means)
	if n.source.Operator == "InstanceNormalization" || n.source.Operator == "GroupNormalization" {
		// A runtime scales the two terms before it subtracts them, so even an exact difference rounds.
		n.amend(centred, func(r *graph.Rounding) { r.Parts = make([]float64, centred.len()) })
	}
	variances := n.average(n.power(centred, 2))
	n.fromMeanSquare(variances, means, rows.len())
	return n.overRoot(centred, variances)
}

// fromMeanSquare notes that a runtime may find the variances of some elements by taking the square of
// the mean off the mean square, or by updating both as it goes.
func (b *builder) fromMeanSquare(variances, means *tensor, elements int) {
	b.amend(variances, func(r *graph.Rounding) {
		if r.Means == nil {
			r.Means = means.values
			r.Extra += 8*elements/variances.len() + 32
		}
	})
}

// trailing is the axes from the attribute "axis" to the last.
func (n *node) trailing(x *tensor) []int { return count(x.rank())[axis(n.int("axis", -1), x.rank()):] }

func layerNormalization(n *node) *tensor {
	x := n.in(0)
	return n.scaleShift(n.overRows(x, n.trailing(x), n.standardise), n.in(1), n.inOr(2, literal(0)))
}

func rmsNormalization(n *node) *tensor {
	x := n.in(0)
	return n.scaleShift(n.overRows(x, n.trailing(x), n.unitPower), n.in(1), literal(0))
}

func instanceNormalization(n *node) *tensor {
	x := n.ranked(0, 3)
	return n.scaleShift(n.overRows(x, count(x.rank())[2:], n.standardise), n.channelwise(1, x), n.channelwise(2, x))
}

func groupNormalization(n *node) *tensor {
	x, groups := n.ranked(0, 2), n.int("num_groups", 0)
	if groups < 1 || x.shape[1]%groups != 0 {
		fail("num_groups=%d does not divide %d channels", groups, x.shape[1])
	}
	grouped := x.reshaped(x.shape[0], groups, product(x.shape[1:])/groups)
	y := n.overRows(grouped, []int{2}, n.standardise)
	if n.opset >= 21 { // from which on each channel has its scale, rather than each group
		y = y.reshaped(x.shape...)
	}
	return n.scaleShift(y, n.channelwise(1, y), n.channelwise(2, y)).reshaped(x.shape...)
}
