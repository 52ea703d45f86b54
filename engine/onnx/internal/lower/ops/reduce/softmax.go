package reduce

import (
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// SoftmaxOver lowers Softmax or LogSoftmax.
func SoftmaxOver(f func(b *core.Builder, rows *core.Tensor) *core.Tensor) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		x := n.Input(0)
		axes := SoftmaxAxes(n, x)
		if x.Len() == 0 {
			return x
		}
		return n.OverRows(x, axes, func(rows *core.Tensor) *core.Tensor { return f(n.Builder, rows) })
	}
}

// SoftmaxAxes is the axes over which Softmax and its relatives run.
func SoftmaxAxes(n *core.Node, x *core.Tensor) []int {
	if n.Opset < 13 {
		return shapes.Iota(x.Rank())[shapes.Axis(n.IntAttr("axis", 1), x.Rank()):]
	}
	return []int{shapes.Axis(n.IntAttr("axis", -1), x.Rank())}
}

// likelihoodLoss is the weighted loss of some log-probabilities, whose second axis is the class.
func likelihoodLoss(n *core.Node, logs *core.Tensor) *core.Tensor {
	targets := n.InputOfShape(1, shapes.Without(logs.Shape, 1)...)
	classes := logs.Shape[1]
	counted := n.Filled(1, decode.Bool, targets.Shape...)
	if n.HasAttr("ignore_index") {
		counted = n.Not(n.Equal(targets, core.Literal(float64(n.IntAttr("ignore_index", 0)))))
		targets = n.Select(counted, targets, core.Literal(0))
	}
	weights := n.Filled(1, logs.Type, classes)
	if n.Optional(2) != nil {
		weights = n.InputOfShape(2, classes)
	}
	weights = n.Mul(layout.TakeRows(n, weights, targets), counted.As(logs.Type))
	chosen := layout.GatherElements(n.WithAttrs(core.Attributes{"axis": int64(1)}).WithInputs(logs, targets.Reshaped(shapes.With(logs.Shape, 1, 1)...)))
	losses := n.Neg(n.Mul(chosen.Reshaped(targets.Shape...), weights))
	sum := func(t *core.Tensor) *core.Tensor { return n.SumRows(t.Reshaped(1, t.Len())).Reshaped() }
	switch n.StringAttr("reduction", "mean") {
	case "none":
		return losses
	case "sum":
		return sum(losses)
	}
	return n.Div(sum(losses), sum(weights))
}

// NegativeLogLikelihood is minus the log-probability of each target class, weighted and reduced.
func NegativeLogLikelihood(n *core.Node) *core.Tensor { return likelihoodLoss(n, n.InputOfRank(0, 2)) }

// SoftmaxCrossEntropy is that loss of the LogSoftmax of some scores. The second result is the LogSoftmax.
func SoftmaxCrossEntropy(n *core.Node) []*core.Tensor {
	logs := n.OverRows(n.InputOfRank(0, 2), []int{1}, n.LogSoftmax)
	return []*core.Tensor{likelihoodLoss(n, logs), logs}
}
