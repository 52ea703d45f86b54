// Package norm lowers the normalisations.
package norm

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/reduce"
	"deepmip/engine/onnx/internal/lower/shapes"
)

func epsilon(n *core.Node) *core.Tensor { return n.FloatAttr("epsilon", 1e-5) }

// Batch lowers BatchNormalization, for inference.
func Batch(n *core.Node) *core.Tensor {
	if len(n.Source.Outputs) > 1 && n.Opset < 14 {
		fail.Unsupported("training mode, which the extra results ask for,")
	}
	x := n.InputOfRank(0, 2)
	scale := n.Div(n.PerChannel(1, x), n.Apply(relax.Sqrt, n.Add(n.PerChannel(4, x), epsilon(n))))
	offset, centre := n.PerChannel(2, x), n.Mul(n.PerChannel(3, x), scale)
	out := n.ScaleShift(x, scale, n.Sub(offset, centre))
	if offset.IsConstant() && centre.IsConstant() { // the two may cancel, but not their rounding
		parts := n.Fold(offset, centre, func(p, q num.Ball) num.Ball { return num.Exact(num.RoundUp(math.Abs(p.Mid) + math.Abs(q.Mid))) })
		n.AmendRounding(out, func(r *graph.Rounding) { r.Parts = n.Expand(parts, x.Shape).Floats() })
	}
	return out
}

// unitRMS divides each row by the root of its mean square plus epsilon.
func unitRMS(n *core.Node, rows *core.Tensor) *core.Tensor {
	n.StashInFloat32()
	return overRoot(n, rows, n.MeanRows(n.Power(rows, 2)))
}

func overRoot(n *core.Node, rows, meanSquares *core.Tensor) *core.Tensor {
	return n.Mul(rows, n.Power(n.Add(meanSquares, epsilon(n)), -0.5))
}

// standardiseOver gives x a mean of 0 and, but for epsilon, a variance of 1 over some axes. scalesFirst
// says that a runtime scales both x and the mean before it subtracts them.
func standardiseOver(n *core.Node, x *core.Tensor, axes []int, scalesFirst bool) *core.Tensor {
	return n.OverRows(x, axes, func(rows *core.Tensor) *core.Tensor { return standardise(n, rows, scalesFirst) })
}

func standardise(n *core.Node, rows *core.Tensor, scalesFirst bool) *core.Tensor {
	n.StashInFloat32()
	means := n.MeanRows(rows)
	centred := n.Sub(rows, means)
	if scalesFirst {
		// Even a difference that the type holds exactly is then rounded.
		n.AmendRounding(centred, func(r *graph.Rounding) { r.Parts = make([]float64, centred.Len()) })
	}
	variances := n.MeanRows(n.Power(centred, 2))
	n.NoteMeanSquare(variances, means, rows.Len())
	return overRoot(n, centred, variances)
}

// trailing is the axes from the attribute "axis" to the last.
func trailing(n *core.Node, x *core.Tensor) []int {
	return shapes.Iota(x.Rank())[shapes.Axis(n.IntAttr("axis", -1), x.Rank()):]
}

// Layer lowers LayerNormalization.
func Layer(n *core.Node) *core.Tensor {
	x := n.Input(0)
	return n.ScaleShift(standardiseOver(n, x, trailing(n, x), false), n.Input(1), n.InputOr(2, core.Literal(0)))
}

// RMS lowers RMSNormalization.
func RMS(n *core.Node) *core.Tensor {
	x := n.Input(0)
	y := n.OverRows(x, trailing(n, x), func(rows *core.Tensor) *core.Tensor { return unitRMS(n, rows) })
	return n.ScaleShift(y, n.Input(1), core.Literal(0))
}

// Instance lowers InstanceNormalization.
func Instance(n *core.Node) *core.Tensor {
	x := n.InputOfRank(0, 3)
	return n.ScaleShift(standardiseOver(n, x, shapes.Iota(x.Rank())[2:], true), n.PerChannel(1, x), n.PerChannel(2, x))
}

// Group lowers GroupNormalization.
func Group(n *core.Node) *core.Tensor {
	x, groups := n.InputOfRank(0, 2), n.IntAttr("num_groups", 0)
	if groups < 1 || x.Shape[1]%groups != 0 {
		fail.Invalid("num_groups=%d does not divide %d channels", groups, x.Shape[1])
	}
	grouped := x.Reshaped(x.Shape[0], groups, shapes.Size(x.Shape[1:])/groups)
	y := standardiseOver(n, grouped, []int{2}, true)
	if n.Opset >= 21 { // from which on each channel has its scale, rather than each group
		y = y.Reshaped(x.Shape...)
	}
	return n.ScaleShift(y, n.PerChannel(1, y), n.PerChannel(2, y)).Reshaped(x.Shape...)
}

// Lp lowers LpNormalization.
func Lp(n *core.Node) *core.Tensor {
	x := n.Input(0)
	return n.OverRows(x, []int{shapes.Axis(n.IntAttr("axis", -1), x.Rank())}, func(rows *core.Tensor) *core.Tensor {
		return elementwise.DivideUnlessZero(n.Builder, rows, reduce.NormP(n, rows))
	})
}

// LocalResponse lowers LRN.
func LocalResponse(n *core.Node) *core.Tensor {
	x, size := n.InputOfRank(0, 2), n.CountAttr("size")
	return n.OverRows(x, []int{1}, func(rows *core.Tensor) *core.Tensor {
		channels := rows.Shape[1]
		sums := n.LinearMap(n.Power(rows, 2), rows.Shape, min(size, channels), func(add func(int, int, num.Ball)) {
			for i := range rows.Len() {
				own := i % channels
				for c := max(0, own-(size-1)/2); c <= min(channels-1, own+size/2); c++ {
					add(i, i-own+c, num.Exact(1))
				}
			}
		})
		base := n.ScaleShift(sums, n.Div(n.FloatAttr("alpha", 1e-4), core.Literal(float64(size))), n.FloatAttr("bias", 1))
		return n.Mul(rows, elementwise.Power(n.Builder, base, n.Neg(n.FloatAttr("beta", 0.75))))
	})
}

// MeanVariance lowers MeanVarianceNormalization.
func MeanVariance(n *core.Node) *core.Tensor {
	x := n.Input(0)
	axes := n.IntsAttr("axes", []int{0, 2, 3})
	if len(axes) == 0 {
		axes = shapes.Iota(x.Rank())
	}
	return n.OverRows(x, shapes.Axes(axes, x.Rank()), func(rows *core.Tensor) *core.Tensor {
		centred := n.Sub(rows, n.MeanRows(rows))
		deviation := n.Apply(relax.Sqrt, n.MeanRows(n.Power(centred, 2)))
		if n.Depart("without its epsilon") {
			return n.Div(centred, deviation)
		}
		return n.Div(centred, n.Add(deviation, n.FloatAttr("epsilon", 1e-9)))
	})
}
