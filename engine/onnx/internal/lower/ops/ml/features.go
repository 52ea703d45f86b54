// Package ml lowers the operators of ai.onnx.ml: the preparation of features, linear models, support vector machines
// and ensembles of trees.
package ml

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/ops/reduce"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// samples is the first operand as a matrix of reals, with a row for each sample.
func samples(n *core.Node) *core.Tensor {
	x := n.Input(0)
	if x.Rank() == 1 {
		x = x.Reshaped(1, x.Len())
	}
	if x.Rank() != 2 {
		fail.Invalid("its input has shape %v, but needs one or two axes", x.Shape)
	}
	if x.Type.IsFloat() {
		if x.Type != decode.Float32 {
			n.MarkUnstated() // some of these operators compute in float32 whatever they are given
		}
		return x
	}
	return n.Cast(x, decode.Float32)
}

// perFeature checks that a list has one number, or one for each element of the last axis of x.
func perFeature(list, x *core.Tensor, name string) *core.Tensor {
	if list.Len() == 1 {
		return list.Reshaped()
	}
	if x.Rank() == 0 || list.Len() != x.Shape[x.Rank()-1] {
		fail.Invalid("%s has %d numbers, for an input of shape %v", name, list.Len(), x.Shape)
	}
	return list
}

// Scaler is (x - offset)·scale.
func Scaler(n *core.Node) *core.Tensor {
	x := samples(n)
	y := n.Mul(n.Sub(x, perFeature(n.FloatsAttr("offset"), x, "offset")), perFeature(n.FloatsAttr("scale"), x, "scale"))
	return n.Cast(y, decode.Float32).Reshaped(n.Input(0).Shape...)
}

// Normalizer divides each sample by its norm.
func Normalizer(n *core.Node) *core.Tensor {
	x := samples(n)
	norm := map[string]core.Reduction{"MAX": core.Pairwise((*core.Builder).Max), "L1": reduce.NormL1, "L2": reduce.NormL2}
	return n.Cast(elementwise.DivideUnlessZero(n.Builder, x, norm[n.StringAttr("norm", "MAX")](n.Builder, x)), decode.Float32).Reshaped(n.Input(0).Shape...)
}

// Binarizer is 1 above a threshold, and 0 elsewhere.
func Binarizer(n *core.Node) *core.Tensor {
	return n.Greater(n.Input(0), n.FloatAttr("threshold", 0)).As(n.Input(0).Type)
}

// Imputer replaces the elements that equal some value.
func Imputer(n *core.Node) *core.Tensor {
	x := n.Input(0)
	if x.IsInteger() {
		fill := core.Vector(x.Type, core.Attr[[]int64](n, "imputed_value_int64s", nil)...)
		missing := core.Vector(x.Type, core.Attr[int64](n, "replaced_value_int64", 0)).Reshaped()
		return n.Select(n.Equal(x, missing), perFeature(fill, x, "imputed_value_int64s"), x)
	}
	fill := perFeature(n.FloatsAttr("imputed_value_floats"), x, "imputed_value_floats").As(x.Type)
	if math.IsNaN(float64(core.Attr[float32](n, "replaced_value_float", 0))) {
		return n.Select(elementwise.IsNaN(n), fill, x)
	}
	return n.Select(n.Equal(x, n.FloatAttr("replaced_value_float", 0)), fill, x)
}

// FeatureVectorizer joins its operands, each cut or padded with zeros to its stated width.
func FeatureVectorizer(n *core.Node) *core.Tensor {
	widths := n.SizedAttr("inputdimensions", len(n.AllInputs()), 0)
	parts := make([]*core.Tensor, len(widths))
	for i, width := range widths {
		x := n.Cast(samples(n.WithInputs(n.Input(i))), decode.Float32)
		columns := shapes.Iota(n.Reserve(width))
		for j := range columns {
			columns[j] = min(j, x.Shape[1])
		}
		parts[i] = n.TakeOrFill(x, 1, columns, core.Literal(0))
	}
	return n.Concat(1, parts...)
}

// ArrayFeatureExtractor takes elements along the last axis.
func ArrayFeatureExtractor(n *core.Node) *core.Tensor {
	x, indices := n.InputOfRank(0, 1), n.Input(1).Reshaped(n.Input(1).Len())
	if x.Type == decode.String {
		fail.OnText()
	}
	if x.Rank() == 1 {
		x = x.Reshaped(1, x.Len())
	}
	last := x.Rank() - 1
	if indices.IsConstant() {
		return layout.Gather(n.WithAttrs(core.Attributes{"axis": int64(last)}).WithInputs(x, indices))
	}
	if x.Shape[last] == 0 {
		fail.Invalid("it takes elements from an empty axis")
	}
	n.GuardRange(indices, 0, x.Shape[last]-1)
	rows := n.Rows(x, []int{last})
	return n.MatMulTransposed(rows, n.OneHot(indices, x.Shape[last], true).As(x.Type)).Reshaped(shapes.With(x.Shape, last, indices.Len())...)
}

// matches has a row for each element of x, which is 1 at the keys that it equals.
func matches(b *core.Builder, x, keys *core.Tensor) *core.Tensor {
	if sorted := slices.Sorted(slices.Values(keys.Floats())); len(slices.Compact(sorted)) != keys.Len() {
		fail.Invalid("it lists a key twice")
	}
	return b.Equal(x.Reshaped(x.Len(), 1), keys.As(x.Type))
}

// OneHotEncoder is 1 at the category that each element equals.
func OneHotEncoder(n *core.Node) *core.Tensor {
	if n.HasAttr("cats_strings") {
		fail.OnText()
	}
	x := n.Cast(n.Input(0), decode.Int64)
	categories := core.Vector(decode.Int64, core.Attr[[]int64](n, "cats_int64s", nil)...)
	if categories.Len() == 0 {
		fail.Invalid("it has no categories")
	}
	if n.IntAttr("zeros", 1) == 0 { // an unknown category is an error
		n.GuardRange(x, slices.Min(categories.Ints()), slices.Max(categories.Ints()))
	}
	return matches(n.Builder, x, categories).As(decode.Float32).Reshaped(append(slices.Clone(x.Shape), categories.Len())...)
}

// encoderList is the keys or the values of a LabelEncoder.
func encoderList(n *core.Node, name string) *core.Tensor {
	switch {
	case n.HasAttr(name + "_int64s"):
		return core.Vector(decode.Int64, core.Attr[[]int64](n, name+"_int64s", nil)...)
	case n.HasAttr(name + "_floats"):
		return n.FloatsAttr(name + "_floats").As(decode.Float32)
	case n.HasAttr(name + "_tensor"):
		t := n.Stored(core.Attr[*decode.Tensor](n, name+"_tensor", nil))
		return t.Reshaped(t.Len())
	}
	fail.OnText()
	return nil
}

// LabelEncoder maps keys to values.
func LabelEncoder(n *core.Node) *core.Tensor {
	x, keys, values := n.Input(0), encoderList(n, "keys"), encoderList(n, "values")
	if keys.Len() != values.Len() {
		fail.Invalid("it has %d keys and %d values", keys.Len(), values.Len())
	}
	otherwise := core.Vector(decode.Int64, core.Attr[int64](n, "default_int64", -1))
	switch {
	case n.HasAttr("default_tensor"):
		otherwise = n.Stored(core.Attr[*decode.Tensor](n, "default_tensor", nil)).Reshaped(1)
	case values.Type.IsFloat():
		otherwise = n.FloatAttr("default_float", 0).Reshaped(1)
	}
	found := matches(n.Builder, x, keys)
	chosen := n.Concat(1, found, n.Not(n.SumRows(found))).As(values.Type)
	results := n.Concat(0, values, otherwise.As(values.Type))
	y := n.MatMulTransposed(chosen, results.Reshaped(1, results.Len())).Reshaped(x.Shape...)
	y.Whole = results.HoldsIntegers()
	return y
}

// ZipMap gives the scores as they are. The maps that it stands for list them in the order of the classes.
func ZipMap(n *core.Node) *core.Tensor {
	classes := len(n.IntsAttr("classlabels_int64s", nil)) + len(core.Attr[[]string](n, "classlabels_strings", nil))
	x := samples(n)
	if classes != x.Shape[1] {
		fail.Invalid("it has %d classes, for scores of shape %v", classes, x.Shape)
	}
	return x
}

// labelled is the results of a classifier: the label at the index that winner gives, and the scores.
// Each is lowered only if it is used.
func labelled(n *core.Node, attributeName string, classes int, winner, scores func() *core.Tensor) []*core.Tensor {
	labels := core.Vector(decode.Int64, core.Attr[[]int64](n, attributeName, nil)...)
	texts := core.Attr[[]string](n, "classlabels_strings", nil)
	if labels.Len()+len(texts) != classes {
		fail.Invalid("it has %d labels, for %d classes", labels.Len()+len(texts), classes)
	}
	results := []*core.Tensor{core.Unused(), core.Unused()}
	if n.IsUsed(0) {
		if len(texts) > 0 {
			fail.UnsupportedWith("choose the scores alone with --output, or give the model integers for its classes", "a label that is text")
		}
		results[0] = winner().As(decode.Int64)
		if !slices.Equal(labels.Ints(), shapes.Iota(classes)) {
			hot := n.OneHot(results[0], classes, true).As(decode.Int64)
			results[0] = n.MatMulTransposed(hot, labels.Reshaped(1, classes))
		}
		results[0] = results[0].Reshaped(results[0].Len())
	}
	if n.IsUsed(1) {
		results[1] = n.Cast(scores(), decode.Float32)
	}
	return results
}

// transformed applies a post_transform to the scores of each sample.
func transformed(n *core.Node, scores *core.Tensor, transform string) *core.Tensor {
	switch {
	case transform == "NONE":
		return scores
	case scores.Shape[1] == 1:
		fail.Unsupported("post_transform=%s on a single score, %s", transform, fail.Disputed)
	case transform == "LOGISTIC":
		return n.Apply(relax.Sigmoid, scores)
	}
	return reduce.SoftmaxOver((*core.Builder).Softmax)(n.WithAttrs(nil).WithInputs(scores))
}

func postTransform(n *core.Node) string { return n.StringAttr("post_transform", "NONE") }

// firstLargest is the index of the largest element in each row.
func firstLargest(n *core.Node, rows *core.Tensor) *core.Tensor {
	return reduce.ArgExtreme((*core.Builder).Greater)(n.WithAttrs(core.Attributes{"axis": int64(1), "keepdims": int64(0)}).WithInputs(rows))
}
