package lower

import "deepmip/engine/internal/model/relax"

// The rows of the table for layers, functions and control flow beyond those of plain networks.

const (
	recurrent      = "activation_alpha activation_beta activations clip direction=forward|reverse|bidirectional hidden_size layout=0|1"
	unrolled       = "Unrolled. `sequence_lens` must be constant."
	constantsOnly  = "Constants only."
	constantPlaces = "The regions must be constant."
	losing         = "ignore_index reduction=none|sum|mean"
	tapered        = "output_datatype periodic"
	updating       = "chunk_size kv_num_heads q_num_heads scale update_rule=linear|gated|delta|gated_delta v_num_heads=0"
	attending      = "is_causal kv_num_heads left_window_size q_num_heads qk_matmul_output_mode=0|1|2|3 right_window_size scale softcap softmax_precision"
)

func layerOperators() map[string]operator {
	return map[string]operator{
		"RNN":  {several: rnn, arity: 6, reals: true, attributes: recurrent, note: unrolled},
		"GRU":  {several: gru, arity: 6, reals: true, attributes: recurrent + " linear_before_reset", note: unrolled},
		"LSTM": {several: lstm, arity: 8, reals: true, attributes: recurrent + " input_forget", note: unrolled},

		"Einsum":              {lower: einsum, arity: many, attributes: "equation"},
		"Attention":           {several: attention, arity: 7, reals: true, attributes: attending, note: "`nonpad_kv_seqlen` must be constant. No `softcap` with a mask."},
		"LinearAttention":     {several: linearAttention, arity: 6, reals: true, attributes: updating, note: "Unrolled."},
		"GroupedMatMul":       {lower: groupedMatMul, arity: 4, reals: true, attributes: "transB", note: computedIndex},
		"RotaryEmbedding":     {lower: rotaryEmbedding, arity: 4, reals: true, attributes: "interleaved num_heads rotary_embedding_dim"},
		"TensorScatter":       {lower: tensorScatter, arity: 3, attributes: "axis mode=linear|circular", note: "The indices must be constant."},
		"CausalConvWithState": {several: causalConv, arity: 4, reals: true, attributes: "activation=none|silu|swish dilation", note: constantKernel},
		"GeGLU":               {lower: geGLU, arity: 2, reals: true, attributes: "approximate=none|tanh"},
		"SwiGLU":              {lower: swiGLU, arity: 2, reals: true, attributes: "alpha"},

		"QuantizeLinear":        {lower: quantizeLinear, arity: 3, attributes: "axis block_size output_dtype precision=0 saturate", note: "To integer types only."},
		"DequantizeLinear":      {lower: dequantizeLinear, arity: 3, attributes: "axis block_size output_dtype", note: "From integer types only."},
		"DynamicQuantizeLinear": {several: dynamicQuantizeLinear, arity: 1, reals: true},
		"MatMulInteger":         {lower: matMulInteger, arity: 4},
		"ConvInteger":           {lower: convInteger, arity: 4, attributes: windowed + " group", note: constantKernel},
		"QLinearMatMul":         {lower: qLinearMatMul, arity: 8},
		"QLinearConv":           {lower: qLinearConv, arity: 9, attributes: windowed + " group", note: constantKernel},

		"LpPool":                    {lower: lpPool, arity: 1, reals: true, attributes: windowed + " ceil_mode p"},
		"GlobalLpPool":              {lower: globalLpPool, arity: 1, reals: true, attributes: "p"},
		"LpNormalization":           {lower: lpNormalization, arity: 1, reals: true, attributes: "axis p=1|2"},
		"LRN":                       {lower: localResponseNormalization, arity: 1, reals: true, attributes: "alpha beta bias size"},
		"MeanVarianceNormalization": {lower: meanVarianceNormalization, arity: 1, reals: true, attributes: "axes epsilon"},

		"DeformConv": {lower: deformConv, arity: 5, reals: true, attributes: "dilations group kernel_shape offset_group pads strides"},
		"AffineGrid": {lower: affineGrid, arity: 2, reals: true, attributes: "align_corners"},
		"GridSample": {lower: gridSample, arity: 2, reals: true, attributes: "align_corners mode=linear|bilinear|nearest padding_mode=zeros|border|reflection"},
		"RoiAlign": {
			lower: roiAlign, arity: 3, reals: true, note: constantPlaces,
			attributes: "coordinate_transformation_mode=half_pixel|output_half_pixel mode=avg output_height output_width sampling_ratio spatial_scale",
		},
		"MaxRoiPool": {lower: maxRoiPool, arity: 2, reals: true, attributes: "pooled_shape spatial_scale", note: constantPlaces},
		"MaxUnpool":  {lower: maxUnpool, arity: 3, reals: true, attributes: "kernel_shape pads strides", note: "The indices must be constant."},
		"Col2Im":     {lower: col2Im, arity: 3, attributes: "dilations pads strides"},

		"NegativeLogLikelihoodLoss": {lower: negativeLogLikelihood, arity: 3, reals: true, attributes: losing},
		"SoftmaxCrossEntropyLoss":   {several: softmaxCrossEntropy, arity: 3, reals: true, attributes: losing},
	}
}

func functionOperators() map[string]operator {
	type b = *builder
	const undefined = "Undefined where an earlier function leaves its domain, and otherwise false."
	return map[string]operator{
		"Acos":   {lower: function(relax.Acos), arity: 1, reals: true},
		"Acosh":  {lower: function(relax.Acosh), arity: 1, reals: true},
		"Asin":   {lower: function(relax.Asin), arity: 1, reals: true},
		"Asinh":  {lower: function(relax.Asinh), arity: 1, reals: true},
		"Atan":   {lower: function(relax.Atan), arity: 1, reals: true},
		"Atanh":  {lower: function(relax.Atanh), arity: 1, reals: true},
		"Expm1":  {lower: monadic(b.expm1), arity: 1, reals: true},
		"Log1p":  {lower: monadic(b.log1p), arity: 1, reals: true},
		"Shrink": {lower: shrink, arity: 1, reals: true, attributes: "bias lambd"},
		"IsNaN":  {lower: isNaN, arity: 1, reals: true, note: undefined},
		"IsInf":  {lower: isInf, arity: 1, reals: true, attributes: "detect_negative detect_positive", note: undefined},

		"BitwiseAnd": {lower: bitwise(bitAnd), arity: 2, note: constantsOnly},
		"BitwiseOr":  {lower: bitwise(bitOr), arity: 2, note: constantsOnly},
		"BitwiseXor": {lower: bitwise(bitXor), arity: 2, note: constantsOnly},
		"BitwiseNot": {lower: bitwise(bitNot), arity: 1, note: constantsOnly},
		"BitShift":   {lower: bitwise(bitShift), arity: 2, attributes: "direction=LEFT|RIGHT", note: constantsOnly},

		"CumProd":      {lower: cumProd, arity: 2, attributes: "exclusive reverse"},
		"LogCumSumExp": {lower: logCumSumExp, arity: 1, reals: true, attributes: "axis"},
		"Det":          {lower: determinant, arity: 1, reals: true, note: "Up to 8 rows."},
		"TopK":         {several: topK, arity: 2, attributes: "axis k largest sorted", note: "`sorted=0` only for one element."},
		"Hardmax":      {lower: hardmax, arity: 1, reals: true, attributes: "axis"},
		"OneHot":       {lower: oneHot, arity: 3, attributes: "axis", note: computedIndex},
		"Unique":       {several: unique, arity: 1, attributes: "axis sorted", note: constantsOnly},
		"NonZero":      {lower: nonZero, arity: 1, note: constantsOnly},
		"Compress":     {lower: compress, arity: 2, attributes: "axis", note: "The condition must be constant."},

		"EyeLike":         {lower: eyeLike, arity: 1, attributes: "dtype k"},
		"CenterCropPad":   {lower: centerCropPad, arity: 2, attributes: "axes"},
		"ReverseSequence": {lower: reverseSequence, arity: 2, attributes: "batch_axis=0|1 time_axis=0|1", note: "The lengths must be constant."},
		"Scatter":         {lower: scatterElements, arity: 3, attributes: "axis", indices: []int{1}, reach: gatherReach, note: computedIndex},

		"DFT":             {lower: dft, arity: 3, reals: true, attributes: "axis inverse onesided", note: "Not both `inverse` and `onesided`."},
		"STFT":            {lower: stft, arity: 4, reals: true, attributes: "onesided"},
		"BlackmanWindow":  {lower: blackmanWindow, arity: 1, attributes: tapered},
		"HammingWindow":   {lower: hammingWindow, arity: 1, attributes: "alpha beta " + tapered},
		"HannWindow":      {lower: hannWindow, arity: 1, attributes: tapered},
		"MelWeightMatrix": {lower: melWeightMatrix, arity: 5, attributes: "output_datatype"},
	}
}

func controlOperators() map[string]operator {
	const constantPosition = "The position must be constant."
	return map[string]operator{
		"If":   {control: branchOn, arity: 1, attributes: "else_branch then_branch", note: "The condition must be constant."},
		"Loop": {control: loop, arity: many, attributes: "body", note: "Unrolled. The count and the conditions must be constant."},
		"Scan": {
			control: scan, arity: many, note: "Unrolled. From opset 9.",
			attributes: "body directions num_scan_inputs scan_input_axes scan_input_directions scan_output_axes scan_output_directions",
		},
		"Identity": {control: oneResult(identity), arity: 1},

		"SequenceAt":         {control: oneResult(sequenceAt), arity: 2, note: constantPosition},
		"SequenceConstruct":  {control: oneResult(sequenceConstruct), arity: many},
		"SequenceEmpty":      {control: oneResult(sequenceEmpty), attributes: "dtype"},
		"SequenceErase":      {control: oneResult(sequenceErase), arity: 2, note: constantPosition},
		"SequenceInsert":     {control: oneResult(sequenceInsert), arity: 3, note: constantPosition},
		"SequenceLength":     {control: oneResult(sequenceLength), arity: 1},
		"SequenceMap":        {control: sequenceMap, arity: many, attributes: "body"},
		"SplitToSequence":    {control: oneResult(splitToSequence), arity: 2, attributes: "axis keepdims"},
		"ConcatFromSequence": {control: oneResult(concatFromSequence), arity: 1, attributes: "axis new_axis"},
		"Optional":           {control: oneResult(optional), arity: 1, attributes: "type"},
		"OptionalGetElement": {control: oneResult(optionalGetElement), arity: 1},
		"OptionalHasElement": {control: oneResult(optionalHasElement), arity: 1},
	}
}
