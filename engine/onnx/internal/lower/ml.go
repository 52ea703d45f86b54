package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds the operators of ai.onnx.ml that prepare features and look up labels.

// samples is the first operand as a matrix of reals, with a row for each sample.
func (n *node) samples() *tensor {
	x := n.in(0)
	if x.rank() == 1 {
		x = x.reshaped(1, x.len())
	}
	if x.rank() != 2 {
		fail("its input has shape %v, but needs one or two axes", x.shape)
	}
	if x.kind.IsFloat() {
		if x.kind != decode.Float32 {
			n.leaveUnstated() // some of these operators compute in float32 whatever they are given
		}
		return x
	}
	return n.cast(x, decode.Float32)
}

// perFeature checks that a list has one number, or one for each element of the last axis of x.
func perFeature(list, x *tensor, name string) *tensor {
	if list.len() == 1 {
		return list.reshaped()
	}
	if x.rank() == 0 || list.len() != x.shape[x.rank()-1] {
		fail("%s has %d numbers, for an input of shape %v", name, list.len(), x.shape)
	}
	return list
}

func scaler(n *node) *tensor {
	x := n.samples()
	y := n.mul(n.sub(x, perFeature(n.reals("offset"), x, "offset")), perFeature(n.reals("scale"), x, "scale"))
	return n.cast(y, decode.Float32).reshaped(n.in(0).shape...)
}

// divideUnlessZero divides by 1 where the divisor is 0.
func (b *builder) divideUnlessZero(x, divisor *tensor) *tensor {
	return b.div(x, b.add(divisor, b.equal(divisor, literal(0)).as(divisor.kind)))
}

func normalizer(n *node) *tensor {
	x := n.samples()
	norm := map[string]reduction{"MAX": pairwise((*builder).max), "L1": (*builder).normL1, "L2": (*builder).normL2}
	return n.cast(n.divideUnlessZero(x, norm[n.text("norm", "MAX")](n.builder, x)), decode.Float32).reshaped(n.in(0).shape...)
}

func binarizer(n *node) *tensor { return n.greater(n.in(0), n.real("threshold", 0)).as(n.in(0).kind) }

func imputer(n *node) *tensor {
	x := n.in(0)
	if x.isInteger() {
		fill := vector(x.kind, attribute[[]int64](n, "imputed_value_int64s", nil)...)
		missing := vector(x.kind, attribute[int64](n, "replaced_value_int64", 0)).reshaped()
		return n.either(n.equal(x, missing), perFeature(fill, x, "imputed_value_int64s"), x)
	}
	fill := perFeature(n.reals("imputed_value_floats"), x, "imputed_value_floats").as(x.kind)
	if math.IsNaN(float64(attribute[float32](n, "replaced_value_float", 0))) {
		return n.either(isNaN(n), fill, x)
	}
	return n.either(n.equal(x, n.real("replaced_value_float", 0)), fill, x)
}

// featureVectorizer joins its operands, each cut or padded with zeros to its stated width.
func featureVectorizer(n *node) *tensor {
	widths := n.sized("inputdimensions", len(n.every()), 0)
	parts := make([]*tensor, len(widths))
	for i, width := range widths {
		x := n.cast(n.on(n.in(i)).samples(), decode.Float32)
		columns := count(n.reserve(width))
		for j := range columns {
			columns[j] = min(j, x.shape[1])
		}
		parts[i] = n.takeOrFill(x, 1, columns, literal(0))
	}
	return n.concat(1, parts...)
}

func arrayFeatureExtractor(n *node) *tensor {
	x, indices := n.ranked(0, 1), n.in(1).reshaped(n.in(1).len())
	if x.kind == decode.String {
		refuseText()
	}
	if x.rank() == 1 {
		x = x.reshaped(1, x.len())
	}
	last := x.rank() - 1
	if indices.isConstant() {
		return gather(n.configured(attributes{"axis": int64(last)}).on(x, indices))
	}
	if x.shape[last] == 0 {
		fail("it takes elements from an empty axis")
	}
	n.confine(indices, 0, x.shape[last]-1)
	rows := n.rows(x, []int{last})
	return n.timesTransposed(rows, n.oneHot(indices, x.shape[last], true).as(x.kind)).reshaped(with(x.shape, last, indices.len())...)
}

func refuseText() { refuseWith("give the model integers for its classes and categories", "text") }

// matches has a row for each element of x, which is 1 at the keys that it equals.
func (b *builder) matches(x, keys *tensor) *tensor {
	if sorted := slices.Sorted(slices.Values(keys.floats())); len(slices.Compact(sorted)) != keys.len() {
		fail("it lists a key twice")
	}
	return b.equal(x.reshaped(x.len(), 1), keys.as(x.kind))
}

func oneHotEncoder(n *node) *tensor {
	if n.has("cats_strings") {
		refuseText()
	}
	x := n.cast(n.in(0), decode.Int64)
	categories := vector(decode.Int64, attribute[[]int64](n, "cats_int64s", nil)...)
	if categories.len() == 0 {
		fail("it has no categories")
	}
	if n.int("zeros", 1) == 0 { // an unknown category is an error
		n.confine(x, slices.Min(categories.ints()), slices.Max(categories.ints()))
	}
	return n.matches(x, categories).as(decode.Float32).reshaped(append(slices.Clone(x.shape), categories.len())...)
}

// encoderList is the keys or the values of a LabelEncoder.
func (n *node) encoderList(name string) *tensor {
	switch {
	case n.has(name + "_int64s"):
		return vector(decode.Int64, attribute[[]int64](n, name+"_int64s", nil)...)
	case n.has(name + "_floats"):
		return n.reals(name + "_floats").as(decode.Float32)
	case n.has(name + "_tensor"):
		t := n.stored(attribute[*decode.Tensor](n, name+"_tensor", nil))
		return t.reshaped(t.len())
	}
	refuseText()
	return nil
}

func labelEncoder(n *node) *tensor {
	x, keys, values := n.in(0), n.encoderList("keys"), n.encoderList("values")
	if keys.len() != values.len() {
		fail("it has %d keys and %d values", keys.len(), values.len())
	}
	otherwise := vector(decode.Int64, attribute[int64](n, "default_int64", -1))
	switch {
	case n.has("default_tensor"):
		otherwise = n.stored(attribute[*decode.Tensor](n, "default_tensor", nil)).reshaped(1)
	case values.kind.IsFloat():
		otherwise = n.real("default_float", 0).reshaped(1)
	}
	found := n.matches(x, keys)
	chosen := n.concat(1, found, n.not(n.total(found))).as(values.kind)
	results := n.concat(0, values, otherwise.as(values.kind))
	y := n.timesTransposed(chosen, results.reshaped(1, results.len())).reshaped(x.shape...)
	y.whole = results.holdsIntegers()
	return y
}

// zipMap gives the scores as they are. The maps that it stands for list them in the order of the classes.
func zipMap(n *node) *tensor {
	classes := len(n.ints("classlabels_int64s", nil)) + len(attribute[[]string](n, "classlabels_strings", nil))
	x := n.samples()
	if classes != x.shape[1] {
		fail("it has %d classes, for scores of shape %v", classes, x.shape)
	}
	return x
}

// labelled is the results of a classifier: the label at the index that winner gives, and the scores.
// Each is lowered only if it is used.
func (n *node) labelled(attributeName string, classes int, winner, scores func() *tensor) []*tensor {
	labels := vector(decode.Int64, attribute[[]int64](n, attributeName, nil)...)
	texts := attribute[[]string](n, "classlabels_strings", nil)
	if labels.len()+len(texts) != classes {
		fail("it has %d labels, for %d classes", labels.len()+len(texts), classes)
	}
	results := []*tensor{unused(), unused()}
	if n.wants(0) {
		if len(texts) > 0 {
			refuseWith("choose the scores alone with --output, or give the model integers for its classes", "a label that is text")
		}
		results[0] = winner().as(decode.Int64)
		if !slices.Equal(labels.ints(), count(classes)) {
			hot := n.oneHot(results[0], classes, true).as(decode.Int64)
			results[0] = n.timesTransposed(hot, labels.reshaped(1, classes))
		}
		results[0] = results[0].reshaped(results[0].len())
	}
	if n.wants(1) {
		results[1] = n.cast(scores(), decode.Float32)
	}
	return results
}

// unused stands for a result that nothing reads.
func unused() *tensor { return literal(0) }

// transformed applies a post_transform to the scores of each sample.
func (n *node) transformed(scores *tensor, transform string) *tensor {
	switch {
	case transform == "NONE":
		return scores
	case scores.shape[1] == 1:
		refuse("post_transform=%s on a single score, %s", transform, disputed)
	case transform == "LOGISTIC":
		return n.apply(relax.Sigmoid, scores)
	}
	return softmaxOver((*builder).softmax)(n.configured(nil).on(scores))
}

func (n *node) postTransform() string { return n.text("post_transform", "NONE") }
