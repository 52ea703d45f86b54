package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// This file records how a runtime rounds each layer, for proofs that cover machine arithmetic.
// docs/soundness.md states the model.

// A policy says how a runtime computes an operator.
type policy struct {
	class  class
	result graph.Error // for ownFormula
}

type class uint8

const (
	unstated    class = iota // nothing is known, so only the real meaning can be proved
	selecting                // it moves, selects or compares, whatever layers we write it with
	sameFormula              // it computes the sums, products and functions that the lowering emits
	correctly                // as sameFormula, and IEEE 754 fixes the result, so constants can be computed to the bit
	ownFormula               // its result is within a stated error
)

var (
	selects   = policy{class: selecting}
	byFormula = policy{class: sameFormula}
	byIEEE    = policy{class: correctly}
)

// within is the policy of a result that is off by no more than an error, in unit roundoffs. The
// result must be the last layer that the lowering emits.
func within(relative, absolute float64) policy {
	return policy{ownFormula, graph.Error{Relative: relative, Absolute: absolute}}
}

// roundings is the policy of an operator.
func roundings(operator string) policy {
	switch operator {
	case "Abs", "And", "ArgMax", "ArgMin", "Cast", "CastLike", "Ceil", "Clip", "Equal", "Floor", "GlobalMaxPool",
		"Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Max", "MaxPool", "Min", "Mod", "Neg", "Not", "Or",
		"ReduceMax", "ReduceMin", "Relu", "Round", "Sign", "ThresholdedRelu", "Where", "Xor":
		return selects
	case "Concat", "Constant", "ConstantOfShape", "DepthToSpace", "Dropout", "Expand", "Flatten", "Gather",
		"GatherElements", "GatherND", "Identity", "Pad", "Reshape", "Shape", "Size", "Slice", "SpaceToDepth",
		"Split", "Squeeze", "Tile", "Transpose", "Trilu", "Unsqueeze":
		return selects
	case "Add", "Div", "Mul", "Reciprocal", "Sqrt", "Sub":
		return byIEEE
	case "AveragePool", "BatchNormalization", "Conv", "ConvTranspose", "CumSum", "Gemm", "GlobalAveragePool",
		"MatMul", "Mean", "ReduceL1", "ReduceL2", "ReduceLogSum", "ReduceMean", "ReduceProd", "ReduceSum",
		"ReduceSumSquare", "ScatterElements", "ScatterND", "Sum":
		return byFormula
	case "GroupNormalization", "InstanceNormalization", "LayerNormalization", "RMSNormalization",
		"LogSoftmax", "ReduceLogSumExp", "Softmax":
		return byFormula
	case "Celu", "Cos", "Elu", "Erf", "Exp", "Gelu", "HardSigmoid", "HardSwish", "Log", "Mish", "Pow", "Selu",
		"Sigmoid", "Sin", "Softplus", "Swish", "Tanh":
		return byFormula
	case "BitShift", "BitwiseAnd", "BitwiseNot", "BitwiseOr", "BitwiseXor", "CenterCropPad", "Compress", "EyeLike",
		"Hardmax", "IsInf", "IsNaN", "MaxRoiPool", "MaxUnpool", "NonZero", "OneHot", "ReverseSequence", "Scatter",
		"TensorScatter", "TopK", "Unique":
		return selects
	case "Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Col2Im", "RotaryEmbedding", "Shrink", "SimplifiedLayerNormalization":
		return byFormula
	case "DequantizeLinear", runtimeDomain + "DequantizeLinear":
		return byIEEE // alone; but see quantise.go
	case runtimeDomain + "BiasGelu", runtimeDomain + "FastGelu", runtimeDomain + "FusedConv", runtimeDomain + "FusedGemm",
		runtimeDomain + "FusedMatMul", runtimeDomain + "Gelu", runtimeDomain + "QuickGelu",
		runtimeDomain + "SkipLayerNormalization", runtimeDomain + "SkipSimplifiedLayerNormalization":
		return byFormula
	case mlDomain + "ArrayFeatureExtractor", mlDomain + "Binarizer", mlDomain + "FeatureVectorizer", mlDomain + "Imputer",
		mlDomain + "LabelEncoder", mlDomain + "OneHotEncoder", mlDomain + "ZipMap":
		return selects
	case mlDomain + "LinearClassifier", mlDomain + "LinearRegressor", mlDomain + "Scaler", mlDomain + "TreeEnsemble",
		mlDomain + "TreeEnsembleClassifier", mlDomain + "TreeEnsembleRegressor":
		return byFormula
	case "LeakyRelu", "PRelu":
		return within(1, 0)
	case "Softsign":
		return within(4, 0)
	case "Cosh", "Sinh", "Tan":
		return within(16, 16)
	}
	return policy{}
}

// manner is how the layers that are being emitted are rounded.
type manner struct {
	node   *decode.Node // that they belong to
	exact  bool
	folded bool         // every operand is a constant, and IEEE 754 does not fix the result
	extra  int          // see graph.Rounding
	stash  graph.Format // a format that the operator may compute in, whatever its type
}

func formatOf(kind decode.Type) graph.Format {
	switch kind {
	case decode.Float64:
		return graph.Double
	case decode.Float32:
		return graph.Single
	case decode.Float16:
		return graph.Half
	case decode.BFloat16:
		return graph.Brain
	}
	return graph.Exact
}

// format is the one to which a runtime rounds numbers of some type, at this point of a lowering.
func (b *builder) format(kind decode.Type) graph.Format {
	format := formatOf(kind)
	switch {
	case b.manner.exact || format == graph.Exact:
		return graph.Exact
	case b.manner.stash.Unit() > format.Unit():
		return b.manner.stash
	}
	return format
}

// record notes the rounding of the layer just added, whose results have some type.
func (b *builder) record(kind decode.Type) {
	if format := b.format(kind); format != graph.Exact {
		b.graph.SetRounding(len(b.graph.Layers)-1, graph.Rounding{Format: format, Extra: b.manner.extra})
	}
}

// amend changes the record of the layer that computes t, if that layer rounds.
func (b *builder) amend(t *tensor, change func(*graph.Rounding)) {
	if len(t.values) == 0 {
		return
	}
	layer := b.graph.LayerOf(t.values[0])
	if layer >= 0 && b.graph.Rounding(layer).Format != graph.Exact {
		change(&b.graph.Roundings[layer])
	}
}

// exactly lowers something that a runtime computes without rounding.
func (b *builder) exactly(lower func() *tensor) *tensor {
	defer func(before manner) { b.manner = before }(b.manner)
	b.manner.exact = true
	return lower()
}

// nearly lowers something that a runtime computes within an error. The last layer must be its result.
func (b *builder) nearly(err graph.Error, lower func() *tensor) *tensor {
	first := len(b.graph.Layers)
	t := b.exactly(lower)
	if t.isConstant() {
		return b.tabulate(t.kind, t.shape, func(i int) number { return t.at(i).offBy(err, formatOf(t.kind)) })
	}
	b.stateError(first, t.kind, err)
	return t
}

// stateError gives the last layer an error, unless there is none from first on.
func (b *builder) stateError(first int, kind decode.Type, err graph.Error) {
	last := len(b.graph.Layers) - 1
	if last >= first && kind.IsFloat() {
		b.graph.SetRounding(last, graph.Rounding{Format: formatOf(kind), Result: &err})
	}
}

// applyRounded is op.apply, with the runtime's rounding recorded.
func (n *node) applyRounded(op operator) []*tensor {
	p := roundings(n.source.QualifiedOperator())
	defer func(before manner) { n.manner = before }(n.manner)
	n.manner = manner{node: n.source, exact: p.class == selecting || p.class == ownFormula, extra: extraRoundings(n.source)}
	n.manner.folded = p.class != correctly && !slices.ContainsFunc(n.operands, func(t *tensor) bool { return t != nil && !t.isConstant() })
	first := len(n.graph.Layers)
	results := op.apply(n)
	if p.class == ownFormula {
		n.stateError(first, results[0].kind, p.result)
	}
	if p.class == unstated && n.rounds(first) {
		n.leaveUnstated()
	}
	for i, t := range results {
		if t != nil {
			t.summands = nil // the next node gets the rounded sum
		}
		switch {
		case t != nil && t.isComputed() && t.isInteger() && n.mayWrap():
			n.limit(t)
		case t == nil || !t.isConstant() || t.packed != nil:
		case t.isInteger():
			refuseWrapping(t)
		case t.kind.IsFloat() && p.class != selecting:
			results[i] = n.asComputed(t, p)
		}
	}
	return results
}

// holdingAttributes rounds a result of half precision that may hold some attributes, which are float32.
func (n *node) holdingAttributes(t *tensor, names ...string) *tensor {
	for _, name := range names {
		if v := n.real(name, 0).at(0).v; t.kind.IsFloat() && formatOf(t.kind).Round(v) != v {
			return n.toFloat(t.as(decode.Float32), t.kind)
		}
	}
	return t
}

// mayWrap reports whether a node's integer results may be beyond their type, although its operands are not.
func (n *node) mayWrap() bool {
	switch n.source.Operator {
	case "Cast", "CastLike":
		return n.in(0).kind != decode.Bool
	case "Abs", "Add", "CumProd", "CumSum", "Div", "Einsum", "Gemm", "MatMul", "Mul", "Neg", "Pow", "ReduceL1", "ReduceProd", "ReduceSum",
		"ReduceSumSquare", "Sub", "Sum", "Col2Im", "PRelu":
		return true
	case "ScatterElements", "ScatterND":
		return n.text("reduction", "none") == "add" || n.text("reduction", "none") == "mul"
	}
	return false
}

// limit records that the layers which compute t must stay within its type.
func (n *node) limit(t *tensor) {
	b := n.builder
	least, most := t.kind.Limits()
	last := -1
	for _, v := range t.values {
		layer := b.graph.LayerOf(v)
		if layer < 0 && n.narrows(t.kind) { // an input has no layer to carry the limits
			b.premise(v, least, most, n.source.Describe()+" does not wrap around")
		}
		if layer < 0 || layer == last {
			continue
		}
		last = layer
		r := b.graph.Rounding(layer)
		limits := graph.Limits{Least: least, Most: most}
		if r.Limits != nil {
			limits = graph.Limits{Least: max(least, r.Limits.Least), Most: min(most, r.Limits.Most)}
		}
		r.Limits = &limits
		b.graph.SetRounding(layer, r)
	}
}

// narrows reports whether the node's first operand has values that an integer type lacks.
func (n *node) narrows(to decode.Type) bool {
	least, most := to.Limits()
	lo, hi := n.in(0).kind.Limits()
	return lo < least || hi > most
}

// premise records that the graph means what the model does only while a value stays in a range.
func (b *builder) premise(v graph.Value, lower, upper float64, claim string) {
	b.spend(3 * entryCost)
	b.graph.Premises = append(b.graph.Premises, graph.Premise{Value: v, Lower: lower, Upper: upper, Claim: claim})
}

// refuseWrapping refuses constant integers that have left their type, where a runtime would wrap around.
func refuseWrapping(t *tensor) {
	least, most := t.kind.Limits()
	if !t.all(func(v float64) bool { return least <= v && v <= most }) {
		refuse("arithmetic on constants that overflows %v", t.kind)
	}
}

// extraRoundings is how many roundings a term of an operator's sum may pass through besides those
// of the sum that the lowering writes: in finding its weight, or in a sum of another shape.
func extraRoundings(source *decode.Node) int {
	switch source.Operator {
	case "Add", "Conv", "ConvTranspose", "MatMul", "Mul", "ReduceSum", "Sub":
		return 0
	case "Div", "Gemm":
		return 1
	case "Mean", "Sum":
		return len(source.Inputs)
	}
	return 6
}

// rounds reports whether any layer from first on is rounded.
func (b *builder) rounds(first int) bool { return len(b.graph.Roundings) > first }

func (n *node) leaveUnstated() {
	if n.graph.Unstated == "" {
		n.graph.Unstated = n.source.Describe()
	}
}

// asComputed is a constant result as a runtime holds it. Where IEEE 754 fixes it, it is that number.
// Otherwise runtimes differ: it gets an error for its last few roundings, besides that of its sums.
// A comparison which that error decides is refused.
func (n *node) asComputed(t *tensor, p policy) *tensor {
	const lastRoundings = 8
	format := formatOf(t.kind)
	held := func(v float64) bool { return format.Round(v) == v }
	if t.errs == nil && t.all(held) {
		if p.class != correctly && !n.takesRoot() && !n.operandsAreSmallIntegers(format) {
			n.leaveUnstated() // the result fits, but a partial sum may not have
		}
		return t
	}
	// A runtime may keep a half in a wider format from one node to the next.
	fixed := p.class == correctly && format != graph.Half && format != graph.Brain && n.operandsAreExact()
	out := n.constant(t.kind, t.shape)
	out.whole, out.quantity = t.whole, t.quantity
	for i := range out.data {
		x := t.at(i)
		switch {
		case fixed: // rounding twice is harmless, as float64 has more than twice the bits
			x = exact(format.Round(x.v))
		default:
			x = x.offBy(graph.Error{Relative: max(lastRoundings, p.result.Relative), Absolute: p.result.Absolute}, format)
		}
		out.set(i, x)
	}
	if !fixed && p.class != correctly && !n.takesRoot() {
		n.leaveUnstated()
	}
	return out
}

func (n *node) takesRoot() bool { return n.source.Operator == "Pow" && n.in(1).is(0.5) }

func (n *node) operandsAreExact() bool {
	for _, t := range n.operands {
		if t != nil && t.errs != nil {
			return false
		}
	}
	return true
}

// operandsAreSmallIntegers reports whether every sum of products of the operands' elements fits a format.
func (n *node) operandsAreSmallIntegers(format graph.Format) bool {
	bound := 1.0
	for _, t := range n.operands {
		if t == nil || !t.isConstant() || t.isInteger() {
			continue
		}
		size := 1.0
		for _, v := range t.floats() {
			if v != math.Trunc(v) {
				return false
			}
			size += math.Abs(v)
		}
		bound *= size
	}
	return bound*format.Unit() < 1
}
