package ml

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/reduce"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file holds the linear models and the support vector machines of ai.onnx.ml.

// matrixAttribute is a list attribute as a matrix, of the type of x.
func matrixAttribute(n *core.Node, name string, x *core.Tensor, rows, cols int) *core.Tensor {
	list := n.FloatsAttr(name)
	if list.Len() != rows*cols {
		fail.Invalid("%s has %d numbers, but needs %d by %d", name, list.Len(), rows, cols)
	}
	return list.As(x.Type).Reshaped(rows, cols)
}

// linearScores is x times the rows of the attribute coefficients, plus any intercepts.
func linearScores(n *core.Node, x *core.Tensor, targets int, intercepts string) *core.Tensor {
	scores := n.MatMulTransposed(x, matrixAttribute(n, "coefficients", x, targets, x.Shape[1]))
	if !n.HasAttr(intercepts) {
		return scores
	}
	return n.AddOrBias(scores, matrixAttribute(n, intercepts, x, 1, targets))
}

// LinearRegressor is an affine map of each sample.
func LinearRegressor(n *core.Node) *core.Tensor {
	scores := linearScores(n, samples(n), n.IntAttr("targets", 1), "intercepts")
	return n.Cast(transformed(n, scores, postTransform(n)), decode.Float32)
}

// LinearClassifier gives the label with the highest affine score, and the scores.
func LinearClassifier(n *core.Node) []*core.Tensor {
	x := samples(n)
	classes := shapes.PartLength(n.FloatsAttr("coefficients").Len(), x.Shape[1])
	if classes < 2 {
		fail.UnsupportedWith("give it a row for each class", "a single row of coefficients, %s", fail.Disputed)
	}
	scores := linearScores(n, x, classes, "intercepts")
	return labelled(n, "classlabels_ints", classes,
		func() *core.Tensor { return firstLargest(n, scores) },
		func() *core.Tensor { return transformed(n, scores, postTransform(n)) })
}

// kernels is the kernel of each sample with each support vector.
func kernels(n *core.Node, x *core.Tensor, supports int) *core.Tensor {
	vectors := matrixAttribute(n, "support_vectors", x, supports, x.Shape[1])
	dots := n.MatMulTransposed(x, vectors)
	kind := n.StringAttr("kernel_type", "LINEAR")
	if kind == "LINEAR" {
		return dots
	}
	parameters := matrixAttribute(n, "kernel_params", x, 3, 1)
	gamma, offset, degree := n.Item(parameters, 0, 0), n.Item(parameters, 0, 1), n.Item(parameters, 0, 2)
	switch kind {
	case "POLY":
		return elementwise.Power(n.Builder, n.ScaleShift(dots, gamma, offset), degree)
	case "SIGMOID":
		return n.Apply(relax.Tanh, n.ScaleShift(dots, gamma, offset))
	}
	// |x-v|² is |x|² - 2·x·v + |v|², in which all support vectors share the squares of x.
	lengths := reduce.SumSquares(n.Builder, vectors).Reshaped(supports)
	distances := n.Add(reduce.SumSquares(n.Builder, x), n.ScaleShift(dots, core.Literal(-2), lengths))
	return n.Apply(relax.Exp, n.Mul(distances, n.Neg(gamma)))
}

// SVMRegressor is an affine map of the kernels of each sample with the support vectors.
func SVMRegressor(n *core.Node) *core.Tensor {
	n.RequireAttr("rho")
	x := samples(n)
	if supports := n.IntAttr("n_supports", 0); supports > 0 {
		x = kernels(n, x, supports)
	}
	y := linearScores(n, x, 1, "rho")
	if n.BoolAttr("one_class") {
		y = n.ScaleShift(n.Greater(y, core.Literal(0)).As(x.Type), core.Literal(2), core.Literal(-1))
	}
	return n.Cast(y, decode.Float32)
}

// SVMClassifier holds a contest between every two classes, and the label is the class that wins most.
func SVMClassifier(n *core.Node) []*core.Tensor {
	x := samples(n)
	classes := len(n.IntsAttr("vectors_per_class", nil))
	if classes < 2 {
		fail.Unsupported("a classifier without support vectors")
	}
	starts := []int{0}
	for c, size := range n.SizedAttr("vectors_per_class", classes, 0) {
		starts = append(starts, starts[c]+size)
	}
	supports, contests := starts[classes], n.Reserve(classes, classes-1)/2
	coefficients := matrixAttribute(n, "coefficients", x, classes-1, supports)
	weights := n.Zeros(x.Type, []int{contests, supports})
	var pairs [][2]int
	for i := range classes {
		for j := i + 1; j < classes; j++ {
			for _, side := range [...]struct{ class, row int }{{i, j - 1}, {j, i}} {
				for v := starts[side.class]; v < starts[side.class+1]; v++ {
					weights.Set(len(pairs)*supports+v, coefficients.At(side.row*supports+v))
				}
			}
			pairs = append(pairs, [2]int{i, j})
		}
	}
	margins := n.AddOrBias(n.MatMulTransposed(kernels(n, x, supports), weights), matrixAttribute(n, "rho", x, 1, contests))
	return labelled(n, "classlabels_ints", classes,
		func() *core.Tensor { return firstLargest(n, votes(n.Builder, margins, pairs, classes)) },
		func() *core.Tensor { return svmScores(n, margins) })
}

// votes counts the contests that each class wins. The first of a pair wins if its margin is above 0.
func votes(b *core.Builder, margins *core.Tensor, pairs [][2]int, classes int) *core.Tensor {
	wins := b.Greater(margins, core.Literal(0)).As(decode.Int64)
	swings := b.LinearMap(wins, []int{margins.Shape[0], classes}, classes, func(add func(int, int, num.Ball)) {
		for i := range wins.Len() {
			sample, pair := i/len(pairs), pairs[i%len(pairs)]
			add(sample*classes+pair[0], i, num.Exact(1))
			add(sample*classes+pair[1], i, num.Exact(-1))
		}
	})
	return b.Add(swings, core.Vector(decode.Int64, shapes.Iota(classes)...))
}

func svmScores(n *core.Node, margins *core.Tensor) *core.Tensor {
	if n.FloatsAttr("prob_a").Len() > 0 {
		fail.UnsupportedWith("choose the label alone with --output, or train with probability=False",
			"a probability from prob_a and prob_b, which a runtime finds by an iteration of its own,")
	}
	if margins.Shape[1] == 1 && postTransform(n) == "NONE" {
		return n.Concat(1, n.Neg(margins), margins)
	}
	return transformed(n, margins, postTransform(n))
}
