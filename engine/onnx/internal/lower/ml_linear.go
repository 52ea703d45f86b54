package lower

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds the linear models and the support vector machines of ai.onnx.ml.

// matrixAttribute is a list attribute as a matrix, of the type of x.
func (n *node) matrixAttribute(name string, x *tensor, rows, cols int) *tensor {
	list := n.reals(name)
	if list.len() != rows*cols {
		fail("%s has %d numbers, but needs %d by %d", name, list.len(), rows, cols)
	}
	return list.as(x.kind).reshaped(rows, cols)
}

// linearScores is x times the rows of the attribute coefficients, plus any intercepts.
func (n *node) linearScores(x *tensor, targets int, intercepts string) *tensor {
	scores := n.timesTransposed(x, n.matrixAttribute("coefficients", x, targets, x.shape[1]))
	if !n.has(intercepts) {
		return scores
	}
	return n.addOrBias(scores, n.matrixAttribute(intercepts, x, 1, targets))
}

func linearRegressor(n *node) *tensor {
	scores := n.linearScores(n.samples(), n.int("targets", 1), "intercepts")
	return n.cast(n.transformed(scores, n.postTransform()), decode.Float32)
}

func linearClassifier(n *node) []*tensor {
	x := n.samples()
	classes := partLength(n.reals("coefficients").len(), x.shape[1])
	if classes < 2 {
		refuseWith("give it a row for each class", "a single row of coefficients, %s", disputed)
	}
	scores := n.linearScores(x, classes, "intercepts")
	return n.labelled("classlabels_ints", classes,
		func() *tensor { return n.firstLargest(scores) },
		func() *tensor { return n.transformed(scores, n.postTransform()) })
}

// kernels is the kernel of each sample with each support vector.
func (n *node) kernels(x *tensor, supports int) *tensor {
	vectors := n.matrixAttribute("support_vectors", x, supports, x.shape[1])
	dots := n.timesTransposed(x, vectors)
	kind := n.text("kernel_type", "LINEAR")
	if kind == "LINEAR" {
		return dots
	}
	parameters := n.matrixAttribute("kernel_params", x, 3, 1)
	gamma, offset, degree := n.item(parameters, 0, 0), n.item(parameters, 0, 1), n.item(parameters, 0, 2)
	switch kind {
	case "POLY":
		return n.pow(n.scaleShift(dots, gamma, offset), degree)
	case "SIGMOID":
		return n.apply(relax.Tanh, n.scaleShift(dots, gamma, offset))
	}
	// |x-v|² is |x|² - 2·x·v + |v|², in which all support vectors share the squares of x.
	lengths := n.sumSquares(vectors).reshaped(supports)
	distances := n.add(n.sumSquares(x), n.scaleShift(dots, literal(-2), lengths))
	return n.apply(relax.Exp, n.mul(distances, n.neg(gamma)))
}

func svmRegressor(n *node) *tensor {
	n.need("rho")
	x := n.samples()
	if supports := n.int("n_supports", 0); supports > 0 {
		x = n.kernels(x, supports)
	}
	y := n.linearScores(x, 1, "rho")
	if n.flag("one_class") {
		y = n.scaleShift(n.greater(y, literal(0)).as(x.kind), literal(2), literal(-1))
	}
	return n.cast(y, decode.Float32)
}

// svmClassifier holds a contest between every two classes, and the label is the class that wins most.
func svmClassifier(n *node) []*tensor {
	x := n.samples()
	classes := len(n.ints("vectors_per_class", nil))
	if classes < 2 {
		refuse("a classifier without support vectors")
	}
	starts := []int{0}
	for c, size := range n.sized("vectors_per_class", classes, 0) {
		starts = append(starts, starts[c]+size)
	}
	supports, contests := starts[classes], n.reserve(classes, classes-1)/2
	coefficients := n.matrixAttribute("coefficients", x, classes-1, supports)
	weights := n.constant(x.kind, []int{contests, supports})
	var pairs [][2]int
	for i := range classes {
		for j := i + 1; j < classes; j++ {
			for _, side := range [...]struct{ class, row int }{{i, j - 1}, {j, i}} {
				for v := starts[side.class]; v < starts[side.class+1]; v++ {
					weights.set(len(pairs)*supports+v, coefficients.at(side.row*supports+v))
				}
			}
			pairs = append(pairs, [2]int{i, j})
		}
	}
	margins := n.addOrBias(n.timesTransposed(n.kernels(x, supports), weights), n.matrixAttribute("rho", x, 1, contests))
	return n.labelled("classlabels_ints", classes,
		func() *tensor { return n.firstLargest(n.votes(margins, pairs, classes)) },
		func() *tensor { return n.svmScores(margins) })
}

// votes counts the contests that each class wins. The first of a pair wins if its margin is above 0.
func (b *builder) votes(margins *tensor, pairs [][2]int, classes int) *tensor {
	wins := b.greater(margins, literal(0)).as(decode.Int64)
	swings := b.mix(wins, []int{margins.shape[0], classes}, classes, func(add func(int, int, number)) {
		for i := range wins.len() {
			sample, pair := i/len(pairs), pairs[i%len(pairs)]
			add(sample*classes+pair[0], i, exact(1))
			add(sample*classes+pair[1], i, exact(-1))
		}
	})
	return b.add(swings, vector(decode.Int64, count(classes)...))
}

func (n *node) svmScores(margins *tensor) *tensor {
	if n.reals("prob_a").len() > 0 {
		refuseWith("choose the label alone with --output, or train with probability=False",
			"a probability from prob_a and prob_b, which a runtime finds by an iteration of its own,")
	}
	if margins.shape[1] == 1 && n.postTransform() == "NONE" {
		return n.concat(1, n.neg(margins), margins)
	}
	return n.transformed(margins, n.postTransform())
}
