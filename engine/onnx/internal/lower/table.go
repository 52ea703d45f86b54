package lower

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// A lowering computes the result of a node.
type lowering func(*node) *tensor

// operator is a row of the table.
type operator struct {
	lower   lowering
	several func(*node) []*tensor // in place of lower, for several results
	control func(*node) []*tensor // in place of both, for operands as they are: sequences, or varying by case
	isCall  bool                  // of a function of the model
	arity   int                   // the most operands
	reals   bool                  // the first operand must have a floating type

	// attributes names every attribute that the lowering honours, or that has no effect on
	// inference. "name=a|b" allows only those values. Anything else is refused.
	attributes string

	// indices lists the operands that may be computed integers. For one element of such an operand
	// and the first operand x, reach is the range outside which it acts as the nearest end.
	indices []int
	reach   func(n *node, x *tensor, operand, element int) (lo, hi int)
	looksUp bool // the lowering can also take computed indices as they are

	note string // for the manual
}

const (
	many           = decode.MaxNodes
	legacy         = "axis broadcast"
	windowed       = "auto_pad=NOTSET|VALID|SAME_UPPER|SAME_LOWER dilations kernel_shape pads strides"
	reducing       = "axes keepdims noop_with_empty_axes"
	choosing       = "axis keepdims select_last_index"
	computedIndex  = "The indices may be computed."
	firstOnly      = "The first result only."
	constantKernel = "The weights must be constant."
)

var table = sync.OnceValue(func() map[string]operator {
	all := plainOperators()
	for _, rows := range []map[string]operator{layerOperators(), functionOperators(), controlOperators(), mlOperators(), runtimeOperators()} {
		maps.Copy(all, rows)
	}
	return all
})

// plainOperators is the rows for what most networks are made of.
func plainOperators() map[string]operator {
	type b = *builder
	return map[string]operator{
		"Gemm":               {lower: gemm, arity: 3, reals: true, attributes: "alpha beta broadcast transA transB", note: "Axes of length 1 may precede those of a matrix, as MATLAB writes them."},
		"MatMul":             {lower: matMul, arity: 2},
		"Conv":               {lower: quantisedConv, arity: 3, reals: true, attributes: windowed + " group", note: constantKernel},
		"ConvTranspose":      {lower: convTranspose, arity: 3, reals: true, attributes: windowed + " group output_padding output_shape", note: constantKernel},
		"AveragePool":        {lower: averagePool, arity: 1, reals: true, attributes: windowed + " ceil_mode count_include_pad"},
		"MaxPool":            {lower: maxPool, arity: 1, attributes: windowed + " ceil_mode storage_order", note: firstOnly},
		"GlobalAveragePool":  {lower: globalPool(b.average), arity: 1, reals: true},
		"GlobalMaxPool":      {lower: globalPool(pairwise(b.max)), arity: 1},
		"Resize":             {lower: resize, arity: 4, reals: true, attributes: resizing, note: "`tf_crop_and_resize` needs sizes, not scales."},
		"Upsample":           {lower: upsample, arity: 2, reals: true, attributes: "mode=nearest|linear scales"},
		"BatchNormalization": {lower: batchNormalization, arity: 5, reals: true, attributes: "epsilon is_test=1 momentum spatial=1 training_mode=0"},

		"GroupNormalization":    {lower: groupNormalization, arity: 3, reals: true, attributes: "epsilon num_groups stash_type"},
		"InstanceNormalization": {lower: instanceNormalization, arity: 3, reals: true, attributes: "epsilon"},
		"LayerNormalization":    {lower: layerNormalization, arity: 3, reals: true, attributes: "axis epsilon stash_type", note: firstOnly},
		"RMSNormalization":      {lower: rmsNormalization, arity: 2, reals: true, attributes: "axis epsilon stash_type"},
		"Softmax":               {lower: softmaxOver(b.softmax), arity: 1, reals: true, attributes: "axis"},
		"LogSoftmax":            {lower: softmaxOver(b.logSoftmax), arity: 1, reals: true, attributes: "axis"},

		"Add":  {lower: dyadic(b.addOrBias), arity: 2, attributes: legacy},
		"Sub":  {lower: dyadic(b.sub), arity: 2, attributes: legacy},
		"Mul":  {lower: dyadic(b.mul), arity: 2, attributes: legacy},
		"Div":  {lower: dyadic(b.quotient), arity: 2, attributes: legacy, note: "An integer divisor must be constant."},
		"Pow":  {lower: dyadic(b.pow), arity: 2, attributes: legacy, note: "A computed exponent needs a positive constant base."},
		"Mod":  {lower: modulo, arity: 2, attributes: "fmod", note: "An integer divisor must be constant. Reals need `fmod=1`."},
		"Neg":  {lower: monadic(b.neg), arity: 1},
		"Sum":  {lower: sum, arity: many},
		"Mean": {lower: mean, arity: many, reals: true},
		"Max":  {lower: variadic(b.max), arity: many},
		"Min":  {lower: variadic(b.min), arity: many},

		"Relu":        {lower: function(relax.ReLU), arity: 1},
		"Abs":         {lower: monadic(b.abs), arity: 1},
		"Clip":        {lower: clip, arity: 3, attributes: "max min"},
		"LeakyRelu":   {lower: leakyRelu, arity: 1, reals: true, attributes: "alpha"},
		"PRelu":       {lower: pRelu, arity: 2},
		"HardSigmoid": {lower: hardSigmoid, arity: 1, reals: true, attributes: "alpha beta"},

		"Celu":       {lower: celu, arity: 1, reals: true, attributes: "alpha", note: "`alpha` must be positive."},
		"Cos":        {lower: function(relax.Cos), arity: 1, reals: true},
		"Cosh":       {lower: hyperbolic(1), arity: 1, reals: true},
		"Elu":        {lower: elu, arity: 1, reals: true, attributes: "alpha"},
		"Erf":        {lower: function(relax.Erf), arity: 1, reals: true},
		"Exp":        {lower: function(relax.Exp), arity: 1, reals: true},
		"Gelu":       {lower: gelu, arity: 1, reals: true, attributes: "approximate=none|tanh"},
		"HardSwish":  {lower: function(relax.HardSwish), arity: 1, reals: true},
		"Log":        {lower: function(relax.Log), arity: 1, reals: true},
		"Mish":       {lower: monadic(b.mish), arity: 1, reals: true},
		"Reciprocal": {lower: function(relax.Reciprocal), arity: 1, reals: true},
		"Selu":       {lower: selu, arity: 1, reals: true, attributes: "alpha gamma"},
		"Sigmoid":    {lower: function(relax.Sigmoid), arity: 1, reals: true},
		"Sin":        {lower: function(relax.Sin), arity: 1, reals: true},
		"Sinh":       {lower: hyperbolic(-1), arity: 1, reals: true},
		"Softplus":   {lower: function(relax.Softplus), arity: 1, reals: true},
		"Softsign":   {lower: monadic(b.softsign), arity: 1, reals: true},
		"Sqrt":       {lower: function(relax.Sqrt), arity: 1, reals: true},
		"Swish":      {lower: swish, arity: 1, reals: true, attributes: "alpha"},
		"Tan":        {lower: monadic(b.tan), arity: 1, reals: true},
		"Tanh":       {lower: function(relax.Tanh), arity: 1, reals: true},

		"Sign":            {lower: rounding(relax.Sign), arity: 1},
		"Floor":           {lower: rounding(relax.Floor), arity: 1, reals: true},
		"Round":           {lower: rounding(relax.Round), arity: 1, reals: true},
		"Ceil":            {lower: monadic(b.ceil), arity: 1, reals: true},
		"Cast":            {lower: cast, arity: 1, attributes: "round_mode saturate to", note: "A computed number cannot become an integer type other than int32 or int64."},
		"CastLike":        {lower: castLike, arity: 2, attributes: "round_mode saturate", note: "As Cast."},
		"ThresholdedRelu": {lower: thresholdedRelu, arity: 1, reals: true, attributes: "alpha"},
		"Equal":           {lower: dyadic(b.equal), arity: 2, attributes: legacy},
		"Greater":         {lower: dyadic(b.greater), arity: 2, attributes: legacy},
		"GreaterOrEqual":  {lower: dyadic(b.atLeast), arity: 2},
		"Less":            {lower: dyadic(b.less), arity: 2, attributes: legacy},
		"LessOrEqual":     {lower: dyadic(b.atMost), arity: 2},
		"Not":             {lower: monadic(b.not), arity: 1},
		"And":             {lower: dyadic(b.min), arity: 2, attributes: legacy},
		"Or":              {lower: dyadic(b.max), arity: 2, attributes: legacy},
		"Xor":             {lower: dyadic(b.differs), arity: 2, attributes: legacy},
		"Where":           {lower: where, arity: 3, note: "Under a computed condition, a branch may be undefined only beyond the constant that the condition compares its argument with."},
		"ArgMax":          {lower: argExtreme(b.greater), arity: 1, attributes: choosing},
		"ArgMin":          {lower: argExtreme(b.less), arity: 1, attributes: choosing},

		"ReduceSum":       {lower: reduce(b.total), arity: 2, attributes: reducing},
		"ReduceMean":      {lower: reduce(b.average), arity: 2, reals: true, attributes: reducing},
		"ReduceMax":       {lower: reduce(pairwise(b.max)), arity: 2, attributes: reducing},
		"ReduceMin":       {lower: reduce(pairwise(b.min)), arity: 2, attributes: reducing},
		"ReduceProd":      {lower: reduce(pairwise(b.mul)), arity: 2, attributes: reducing},
		"ReduceL1":        {lower: reduce(b.normL1), arity: 2, attributes: reducing},
		"ReduceL2":        {lower: reduce(b.normL2), arity: 2, reals: true, attributes: reducing},
		"ReduceSumSquare": {lower: reduce(b.sumSquares), arity: 2, attributes: reducing},
		"ReduceLogSum":    {lower: reduce(b.logSum), arity: 2, reals: true, attributes: reducing},
		"ReduceLogSumExp": {lower: reduce(b.logSumExp), arity: 2, reals: true, attributes: reducing},
		"CumSum":          {lower: cumSum, arity: 2, attributes: "exclusive reverse"},

		"Constant":        {lower: constant, attributes: "value value_float value_floats value_int value_ints"},
		"ConstantOfShape": {lower: constantOfShape, arity: 1, attributes: "value"},
		"Range":           {lower: numberRange, arity: 3, attributes: "stash_type"},
		"Shape":           {lower: shapeOf, arity: 1, attributes: "end start"},
		"Size":            {lower: sizeOf, arity: 1},
		"Dropout":         {lower: dropout, arity: 3, attributes: "is_test=1 ratio seed", note: "Inference only. " + firstOnly},
		"Reshape":         {lower: reshape, arity: 2, attributes: "allowzero"},
		"Flatten":         {lower: flatten, arity: 1, attributes: "axis"},
		"Squeeze":         {lower: squeeze, arity: 2, attributes: "axes"},
		"Unsqueeze":       {lower: unsqueeze, arity: 2, attributes: "axes"},
		"Transpose":       {lower: transpose, arity: 1, attributes: "perm"},
		"Expand":          {lower: expand, arity: 2},
		"Tile":            {lower: tile, arity: 2},
		"Concat":          {lower: concat, arity: many, attributes: "axis"},
		"Split":           {several: split, arity: 2, attributes: "axis num_outputs split"},
		"DepthToSpace":    {lower: depthToSpace, arity: 1, attributes: "blocksize mode=DCR|CRD"},
		"SpaceToDepth":    {lower: spaceToDepth, arity: 1, attributes: "blocksize mode=DCR"},
		"Pad":             {lower: pad, arity: 4, attributes: "mode=constant|reflect|edge|wrap pads value"},
		"Trilu":           {lower: trilu, arity: 2, attributes: "upper"},

		"Slice":           {lower: slice, arity: 5, attributes: "axes ends starts", indices: []int{1, 2}, reach: sliceReach, note: "The starts and ends may be computed."},
		"Gather":          {lower: gather, arity: 2, attributes: "axis", indices: []int{1}, reach: gatherReach, looksUp: true, note: computedIndex},
		"GatherElements":  {lower: gatherElements, arity: 2, attributes: "axis", indices: []int{1}, reach: gatherReach, looksUp: true, note: computedIndex},
		"GatherND":        {lower: gatherND, arity: 2, attributes: "batch_dims=0", indices: []int{1}, reach: tupleReach, note: computedIndex},
		"ScatterElements": {lower: scatterElements, arity: 3, attributes: "axis reduction=none|add|mul|max|min", indices: []int{1}, reach: gatherReach, note: computedIndex},
		"ScatterND":       {lower: scatterND, arity: 3, attributes: "reduction=none|add|mul|max|min", indices: []int{1}, reach: tupleReach, note: computedIndex},
	}
}

// Operators lists the operators in alphabetical order. Those of another domain begin with its name.
func Operators() []string { return slices.Sorted(maps.Keys(table())) }

// lookUp finds a node's operator, and checks all that can be checked without its operands.
func lookUp(n *decode.Node, opset int) operator {
	op, ok := table()[n.QualifiedOperator()]
	if !ok {
		refuseOperator(n.Domain, n.QualifiedOperator())
	}
	if opset == 0 && n.Domain == "" {
		fail("the file names no opset for it: it is cut short or damaged")
	}
	var refused []string
	for name, value := range n.Attributes {
		if problem := op.check(name, value); problem != "" {
			refused = append(refused, problem)
		}
	}
	if slices.Sort(refused); len(refused) > 0 {
		refuse("%s", strings.Join(refused, " or "))
	}
	if len(n.Inputs) > op.arity {
		fail("it has %d operands, but takes at most %d", len(n.Inputs), op.arity)
	}
	return op
}

// check names an attribute or its value if that is not implemented.
func (op operator) check(name string, value any) (problem string) {
	for entry := range strings.FieldsSeq(op.attributes) {
		known, choices, limited := strings.Cut(entry, "=")
		if known != name {
			continue
		}
		if limited && !slices.Contains(strings.Split(choices, "|"), fmt.Sprint(value)) {
			return fmt.Sprintf("%s=%v", name, value)
		}
		return ""
	}
	return "attribute " + name
}

// apply runs the lowering on operands none of which varies by case.
func (op operator) apply(n *node) []*tensor {
	if op.reals && !n.in(0).kind.IsFloat() {
		refuse("element type %v", n.in(0).kind)
	}
	if op.several == nil {
		return []*tensor{op.lower(n)}
	}
	results := op.several(n)
	for _, t := range results {
		t.unbiased = nil // another result may have been computed from it
	}
	return results
}
