package ops

import (
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops/attention"
	"deepmip/engine/onnx/internal/lower/ops/control"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/ops/fused"
	"deepmip/engine/onnx/internal/lower/ops/layout"
	"deepmip/engine/onnx/internal/lower/ops/linear"
	"deepmip/engine/onnx/internal/lower/ops/ml"
	"deepmip/engine/onnx/internal/lower/ops/norm"
	"deepmip/engine/onnx/internal/lower/ops/pool"
	"deepmip/engine/onnx/internal/lower/ops/quant"
	"deepmip/engine/onnx/internal/lower/ops/recurrent"
	"deepmip/engine/onnx/internal/lower/ops/reduce"
	"deepmip/engine/onnx/internal/lower/ops/sample"
	"deepmip/engine/onnx/internal/lower/ops/signal"
)

// rows is the table of operators. The fields of a row are explained at Operator.
func rows() []Operator {
	type b = *core.Builder
	unary, binary, function := elementwise.Unary, elementwise.Binary, elementwise.Function
	return []Operator{
		// Matrix products and convolutions: package linear.
		{
			name: "Gemm", lower: linear.Gemm, inputs: 3, floats: true, attributes: "alpha beta broadcast transA transB",
			rounding: byFormula, extra: oneExtra, wraps: always, Plain: WithConstantFactor,
			note: "Axes of length 1 may precede those of a matrix, as MATLAB writes them.",
		},
		{name: "MatMul", lower: linear.MatMul, inputs: 2, rounding: byFormula, extra: noExtra, wraps: always, Plain: WithConstantFactor},
		{name: "Einsum", since: 12, lower: linear.Einsum, inputs: many, attributes: "equation", wraps: always},
		{name: "Det", since: 11, lower: linear.Det, inputs: 1, floats: true, note: "Up to 8 rows."},
		{
			name: "Conv", lower: linear.FusableConv, inputs: 3, floats: true, attributes: windowAttrs + " group",
			rounding: byFormula, extra: noExtra, Plain: WithConstantFactor,
		},
		{
			name: "ConvTranspose", lower: linear.ConvTranspose, inputs: 3, floats: true, attributes: windowAttrs + " group output_padding output_shape",
			rounding: byFormula, extra: noExtra, Plain: WithConstantFactor,
		},
		{name: "Col2Im", since: 18, lower: linear.Col2Im, inputs: 3, attributes: "dilations pads strides", rounding: byFormula, wraps: always},

		// Pools: package pool.
		{
			name: "AveragePool", lower: pool.Average, inputs: 1, floats: true, attributes: windowAttrs + " ceil_mode count_include_pad",
			rounding: byFormula, Plain: Always,
		},
		{
			name: "MaxPool", lower: pool.Max, inputs: 1, attributes: windowAttrs + " ceil_mode storage_order",
			rounding: selects, Plain: Always, note: firstOnly,
		},
		{name: "LpPool", lower: pool.Lp, inputs: 1, floats: true, attributes: windowAttrs + " ceil_mode p"},
		{name: "GlobalAveragePool", lower: pool.Global(b.MeanRows), inputs: 1, floats: true, rounding: byFormula, Plain: Always},
		{name: "GlobalMaxPool", lower: pool.Global(core.Pairwise(b.Max)), inputs: 1, rounding: selects, Plain: Always},
		{name: "GlobalLpPool", lower: pool.GlobalLp, inputs: 1, floats: true, attributes: "p"},
		{
			name: "MaxUnpool", since: 9, lower: pool.MaxUnpool, inputs: 3, floats: true, attributes: "kernel_shape pads strides",
			rounding: selects, note: "The indices must be constant.",
		},

		// Normalisations: package norm.
		{
			name: "BatchNormalization", lower: norm.Batch, inputs: 5, floats: true,
			attributes: "epsilon is_test=1 momentum spatial=1 training_mode=0", rounding: byFormula, Plain: Always,
		},
		{
			name: "GroupNormalization", since: 18, lower: norm.Group, inputs: 3, floats: true, attributes: "epsilon num_groups stash_type",
			rounding: byFormula,
		},
		{name: "InstanceNormalization", lower: norm.Instance, inputs: 3, floats: true, attributes: "epsilon", rounding: byFormula},
		{
			name: "LayerNormalization", since: 17, lower: norm.Layer, inputs: 3, floats: true, attributes: "axis epsilon stash_type",
			rounding: byFormula, note: firstOnly,
		},
		{
			name: "RMSNormalization", since: 23, lower: norm.RMS, inputs: 2, floats: true, attributes: "axis epsilon stash_type",
			rounding: byFormula,
		},
		{
			name: "SimplifiedLayerNormalization", lower: norm.RMS, inputs: 2, floats: true, attributes: "axis epsilon stash_type",
			rounding: byFormula, note: "onnxruntime's. " + firstOnly,
		},
		{name: "LpNormalization", lower: norm.Lp, inputs: 1, floats: true, attributes: "axis p=1|2"},
		{name: "LRN", lower: norm.LocalResponse, inputs: 1, floats: true, attributes: "alpha beta bias size"},
		{name: "MeanVarianceNormalization", since: 9, lower: norm.MeanVariance, inputs: 1, floats: true, attributes: "axes epsilon"},

		// Arithmetic: package elementwise.
		{
			name: "Add", lower: binary(b.AddOrBias), inputs: 2, attributes: legacyAttrs,
			rounding: byIEEE, extra: noExtra, wraps: always, Plain: Always,
		},
		{name: "Sub", lower: binary(b.Sub), inputs: 2, attributes: legacyAttrs, rounding: byIEEE, extra: noExtra, wraps: always, Plain: Always},
		{
			name: "Mul", lower: binary(b.MulKeepingNaN), inputs: 2, attributes: legacyAttrs,
			rounding: byIEEE, extra: noExtra, wraps: always, Plain: WithConstantFactor,
		},
		{
			name: "Div", lower: binary(elementwise.Quotient), inputs: 2, attributes: legacyAttrs,
			rounding: byIEEE, extra: oneExtra, wraps: always, Plain: WithConstantDivisor, Folding: FusedIfInteger,
			note: "An integer divisor must be constant.",
		},
		{
			name: "Pow", lower: elementwise.Pow, inputs: 2, attributes: legacyAttrs,
			rounding: byFormula, wraps: always, note: "A computed exponent needs a positive constant base.",
		},
		{
			name: "Mod", since: 10, lower: elementwise.Mod, inputs: 2, attributes: "fmod", partlyStated: true,
			rounding: selects, note: "An integer divisor must be constant. Reals need `fmod=1`.",
		},
		{name: "Neg", lower: unary(b.Neg), inputs: 1, rounding: selects, wraps: always, Plain: Always},
		{name: "Sum", lower: elementwise.Sum, inputs: many, rounding: byFormula, extra: onePerInput, wraps: always, Plain: Always},
		{name: "Mean", lower: elementwise.Mean, inputs: many, floats: true, rounding: byFormula, extra: onePerInput},
		{name: "Max", lower: elementwise.Variadic(b.Max), inputs: many, rounding: selects, narrow: true},
		{name: "Min", lower: elementwise.Variadic(b.Min), inputs: many, rounding: selects, narrow: true},
		{name: "BitwiseAnd", since: 18, lower: elementwise.Bitwise(elementwise.BitAnd), inputs: 2, rounding: selects, note: constantsOnly},
		{name: "BitwiseOr", since: 18, lower: elementwise.Bitwise(elementwise.BitOr), inputs: 2, rounding: selects, note: constantsOnly},
		{name: "BitwiseXor", since: 18, lower: elementwise.Bitwise(elementwise.BitXor), inputs: 2, rounding: selects, note: constantsOnly},
		{name: "BitwiseNot", since: 18, lower: elementwise.Bitwise(elementwise.BitNot), inputs: 1, rounding: selects, note: constantsOnly},
		{name: "BitShift", since: 11, lower: elementwise.Bitwise(elementwise.BitShift), inputs: 2, attributes: "direction=LEFT|RIGHT", rounding: selects, note: constantsOnly},

		// Activations and other functions: package elementwise.
		{name: "Relu", lower: function(relax.ReLU), inputs: 1, rounding: selects, Plain: Always},
		{name: "Abs", lower: unary(b.Abs), inputs: 1, rounding: selects, wraps: always},
		{name: "Clip", lower: elementwise.Clip, inputs: 3, attributes: "max min", rounding: selects, narrow: true, Plain: Always},
		{name: "LeakyRelu", lower: elementwise.LeakyRelu, inputs: 1, floats: true, attributes: "alpha", rounding: within(1, 0), Plain: Always},
		{name: "PRelu", lower: elementwise.PRelu, inputs: 2, rounding: within(1, 0), wraps: always},
		{name: "HardSigmoid", lower: elementwise.HardSigmoid, inputs: 1, floats: true, attributes: "alpha beta", rounding: byFormula},
		{name: "ThresholdedRelu", since: 10, lower: elementwise.ThresholdedRelu, inputs: 1, floats: true, attributes: "alpha", rounding: selects},
		{name: "Shrink", since: 9, lower: elementwise.Shrink, inputs: 1, floats: true, attributes: "bias lambd", rounding: byFormula},
		{name: "Celu", since: 12, lower: elementwise.Celu, inputs: 1, floats: true, attributes: "alpha", rounding: byFormula, note: "`alpha` must be positive."},
		{name: "Elu", lower: elementwise.Elu, inputs: 1, floats: true, attributes: "alpha", rounding: byFormula},
		{name: "Gelu", since: 20, lower: elementwise.Gelu, inputs: 1, floats: true, attributes: "approximate=none|tanh", rounding: byFormula},
		{name: "HardSwish", since: 14, lower: function(relax.HardSwish), inputs: 1, floats: true, rounding: byFormula},
		{name: "Mish", since: 18, lower: unary(elementwise.Mish), inputs: 1, floats: true, rounding: byFormula},
		{name: "Selu", lower: elementwise.Selu, inputs: 1, floats: true, attributes: "alpha gamma", rounding: byFormula},
		{name: "Sigmoid", lower: function(relax.Sigmoid), inputs: 1, floats: true, rounding: byFormula, Plain: Always},
		{name: "Softplus", lower: elementwise.Softplus, inputs: 1, floats: true, rounding: byFormula},
		{name: "Softsign", lower: unary(elementwise.Softsign), inputs: 1, floats: true, rounding: within(4, 0)},
		{name: "Swish", since: 24, lower: elementwise.Swish, inputs: 1, floats: true, attributes: "alpha", rounding: byFormula},
		{name: "Tanh", lower: function(relax.Tanh), inputs: 1, floats: true, rounding: byFormula, Plain: Always},
		{name: "GeGLU", since: 29, lower: elementwise.GeGLU, inputs: 2, floats: true, attributes: "approximate=none|tanh"},
		{name: "SwiGLU", since: 28, lower: elementwise.SwiGLU, inputs: 2, floats: true, attributes: "alpha"},
		{name: "Erf", since: 9, lower: function(relax.Erf), inputs: 1, floats: true, rounding: byFormula},
		{name: "Exp", lower: function(relax.Exp), inputs: 1, floats: true, rounding: byFormula},
		{name: "Expm1", since: 29, lower: unary(elementwise.Expm1), inputs: 1, floats: true},
		{name: "Log", lower: function(relax.Log), inputs: 1, floats: true, rounding: byFormula},
		{name: "Log1p", since: 29, lower: unary(elementwise.Log1p), inputs: 1, floats: true},
		{name: "Reciprocal", lower: function(relax.Reciprocal), inputs: 1, floats: true, rounding: byIEEE},
		{name: "Sqrt", lower: function(relax.Sqrt), inputs: 1, floats: true, rounding: byIEEE},
		{name: "Sin", since: 7, lower: function(relax.Sin), inputs: 1, floats: true, rounding: byFormula},
		{name: "Cos", since: 7, lower: function(relax.Cos), inputs: 1, floats: true, rounding: byFormula},
		{name: "Tan", since: 7, lower: unary(elementwise.Tan), inputs: 1, floats: true, rounding: within(16, 16)},
		{name: "Sinh", since: 9, lower: elementwise.Hyperbolic(-1), inputs: 1, floats: true, rounding: within(16, 16)},
		{name: "Cosh", since: 9, lower: elementwise.Hyperbolic(1), inputs: 1, floats: true, rounding: within(16, 16)},
		{name: "Asin", since: 7, lower: function(relax.Asin), inputs: 1, floats: true, rounding: byFormula},
		{name: "Acos", since: 7, lower: function(relax.Acos), inputs: 1, floats: true, rounding: byFormula},
		{name: "Atan", since: 7, lower: function(relax.Atan), inputs: 1, floats: true, rounding: byFormula},
		{name: "Asinh", since: 9, lower: function(relax.Asinh), inputs: 1, floats: true, rounding: byFormula},
		{name: "Acosh", since: 9, lower: function(relax.Acosh), inputs: 1, floats: true, rounding: byFormula},
		{name: "Atanh", since: 9, lower: function(relax.Atanh), inputs: 1, floats: true, rounding: byFormula},

		// Rounding, casts, comparisons and logic: package elementwise.
		{name: "Sign", since: 9, lower: elementwise.Rounded(relax.Sign), inputs: 1, rounding: selects, narrow: true},
		{name: "Floor", lower: elementwise.Rounded(relax.Floor), inputs: 1, floats: true, rounding: selects},
		{name: "Round", since: 11, lower: elementwise.Rounded(relax.Round), inputs: 1, floats: true, rounding: selects},
		{name: "Ceil", lower: unary(elementwise.Ceil), inputs: 1, floats: true, rounding: selects},
		{
			name: "Cast", lower: elementwise.Cast, inputs: 1, attributes: "round_mode saturate to",
			rounding: selects, wraps: elementwise.CastMayWrap, Plain: Always, note: "A computed number cannot become an integer type other than int32 or int64.",
		},
		{
			name: "CastLike", since: 15, lower: elementwise.CastLike, inputs: 2, attributes: "round_mode saturate",
			rounding: selects, wraps: elementwise.CastMayWrap, note: "As Cast.",
		},
		{name: "Equal", lower: binary(b.Equal), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{name: "Greater", lower: binary(b.Greater), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{name: "GreaterOrEqual", since: 12, lower: binary(b.AtLeast), inputs: 2, rounding: selects},
		{name: "Less", lower: binary(b.Less), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{name: "LessOrEqual", since: 12, lower: binary(b.AtMost), inputs: 2, rounding: selects},
		{name: "Not", lower: unary(b.Not), inputs: 1, rounding: selects},
		{name: "And", lower: binary(b.Min), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{name: "Or", lower: binary(b.Max), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{name: "Xor", lower: binary(b.Differs), inputs: 2, attributes: legacyAttrs, rounding: selects},
		{
			name: "Where", since: 9, lower: elementwise.Where, inputs: 3,
			rounding: selects,
			note:     "Under a computed condition, a branch may be undefined only beyond the constant that the condition compares its argument with.",
		},
		{name: "IsNaN", since: 9, lower: elementwise.IsNaN, inputs: 1, floats: true, rounding: selects, note: undefinedNote},
		{
			name: "IsInf", since: 10, lower: elementwise.IsInf, inputs: 1, floats: true, attributes: "detect_negative detect_positive",
			rounding: selects, note: undefinedNote,
		},

		// Operators along an axis: package reduce.
		{
			name: "ReduceSum", lower: reduce.By(b.SumRows), inputs: 2, attributes: reduceAttrs,
			rounding: byFormula, extra: noExtra, wraps: always, Plain: Always,
		},
		{name: "ReduceMean", lower: reduce.By(b.MeanRows), inputs: 2, floats: true, attributes: reduceAttrs, rounding: byFormula, Plain: Always},
		{name: "ReduceMax", lower: reduce.By(core.Pairwise(b.Max)), inputs: 2, attributes: reduceAttrs, rounding: selects, narrow: true},
		{name: "ReduceMin", lower: reduce.By(core.Pairwise(b.Min)), inputs: 2, attributes: reduceAttrs, rounding: selects, narrow: true},
		{name: "ReduceProd", lower: reduce.By(core.Pairwise(b.Mul)), inputs: 2, attributes: reduceAttrs, rounding: byFormula, wraps: always},
		{name: "ReduceL1", lower: reduce.By(reduce.NormL1), inputs: 2, attributes: reduceAttrs, rounding: byFormula, wraps: always},
		{name: "ReduceL2", lower: reduce.By(reduce.NormL2), inputs: 2, floats: true, attributes: reduceAttrs, rounding: byFormula},
		{name: "ReduceSumSquare", lower: reduce.By(reduce.SumSquares), inputs: 2, attributes: reduceAttrs, rounding: byFormula, wraps: always},
		{name: "ReduceLogSum", lower: reduce.By(reduce.LogSum), inputs: 2, floats: true, attributes: reduceAttrs, rounding: byFormula},
		{name: "ReduceLogSumExp", lower: reduce.LogSumExp, inputs: 2, floats: true, attributes: reduceAttrs, rounding: byFormula},
		{name: "CumSum", since: 11, lower: reduce.CumSum, inputs: 2, attributes: "exclusive reverse", rounding: byFormula, wraps: always},
		{name: "CumProd", since: 26, lower: reduce.CumProd, inputs: 2, attributes: "exclusive reverse", wraps: always},
		{name: "LogCumSumExp", since: 29, lower: reduce.LogCumSumExp, inputs: 1, floats: true, attributes: "axis"},
		{name: "Softmax", lower: reduce.SoftmaxOver(b.Softmax), inputs: 1, floats: true, attributes: "axis", rounding: byFormula, Plain: AsOutput},
		{name: "LogSoftmax", lower: reduce.SoftmaxOver(b.LogSoftmax), inputs: 1, floats: true, attributes: "axis", rounding: byFormula, Plain: AsOutput},
		{name: "NegativeLogLikelihoodLoss", since: 12, lower: reduce.NegativeLogLikelihood, inputs: 3, floats: true, attributes: lossAttrs},
		{name: "SoftmaxCrossEntropyLoss", since: 12, several: reduce.SoftmaxCrossEntropy, inputs: 3, floats: true, attributes: lossAttrs},
		{name: "ArgMax", lower: reduce.ArgExtreme(b.Greater), inputs: 1, attributes: argAttrs, rounding: selects},
		{name: "ArgMin", lower: reduce.ArgExtreme(b.Less), inputs: 1, attributes: argAttrs, rounding: selects},
		{name: "Hardmax", lower: reduce.Hardmax, inputs: 1, floats: true, attributes: "axis", rounding: selects},
		{name: "TopK", several: reduce.TopK, inputs: 2, attributes: "axis k largest sorted", rounding: selects, note: "`sorted=0` only for one element."},
		{name: "Unique", since: 11, several: reduce.Unique, inputs: 1, attributes: "axis sorted", rounding: selects, note: constantsOnly},

		// Constants and shapes: package layout.
		{name: "Constant", lower: layout.Constant, attributes: "value value_float value_floats value_int value_ints", rounding: selects},
		{name: "ConstantOfShape", since: 9, lower: layout.ConstantOfShape, inputs: 1, attributes: "value", rounding: selects},
		{name: "Range", since: 11, lower: layout.Range, inputs: 3, attributes: "stash_type"},
		{name: "EyeLike", since: 9, lower: layout.EyeLike, inputs: 1, attributes: "dtype k", rounding: selects},
		{name: "Shape", lower: layout.Shape, inputs: 1, attributes: "end start", rounding: selects, Folding: FromShape},
		{name: "Size", lower: layout.Size, inputs: 1, rounding: selects, Folding: FromShape},
		{name: "Identity", control: control.OneResult(layout.Identity), inputs: 1, rounding: selects, Folding: Inlined},
		{
			name: "Dropout", lower: layout.Dropout, inputs: 3, attributes: "is_test=1 ratio seed",
			rounding: selects, Plain: Always, note: "Inference only. " + firstOnly,
		},
		{name: "Reshape", lower: layout.Reshape, inputs: 2, attributes: "allowzero", rounding: selects, Plain: Always},
		{name: "Flatten", lower: layout.Flatten, inputs: 1, attributes: "axis", rounding: selects, Plain: Always},
		{name: "Squeeze", lower: layout.Squeeze, inputs: 2, attributes: "axes", rounding: selects, Plain: Always},
		{name: "Unsqueeze", lower: layout.Unsqueeze, inputs: 2, attributes: "axes", rounding: selects, Plain: Always},
		{name: "Transpose", lower: layout.Transpose, inputs: 1, attributes: "perm", rounding: selects, Plain: Always},
		{name: "Expand", since: 8, lower: layout.Expand, inputs: 2, rounding: selects, Plain: Always},
		{name: "Tile", lower: layout.Tile, inputs: 2, rounding: selects, Plain: Always},
		{name: "Concat", lower: layout.Concat, inputs: many, attributes: "axis", rounding: selects, Plain: Always},
		{name: "Split", several: layout.Split, inputs: 2, attributes: "axis num_outputs split", rounding: selects, Plain: Always},
		{name: "DepthToSpace", lower: layout.DepthToSpace, inputs: 1, attributes: "blocksize mode=DCR|CRD", rounding: selects},
		{name: "SpaceToDepth", lower: layout.SpaceToDepth, inputs: 1, attributes: "blocksize mode=DCR", rounding: selects},
		{name: "Pad", lower: layout.Pad, inputs: 4, attributes: "mode=constant|reflect|edge|wrap pads value", rounding: selects, Plain: Always},
		{name: "CenterCropPad", since: 18, lower: layout.CenterCropPad, inputs: 2, attributes: "axes", rounding: selects},
		{name: "Trilu", since: 14, lower: layout.Trilu, inputs: 2, attributes: "upper", rounding: selects},
		{
			name: "ReverseSequence", since: 10, lower: layout.ReverseSequence, inputs: 2, attributes: "batch_axis=0|1 time_axis=0|1",
			rounding: selects, note: "The lengths must be constant.",
		},

		// Indexing: package layout.
		{
			name: "Slice", lower: layout.Slice, inputs: 5, attributes: "axes ends starts",
			indices: sliceIndices, rounding: selects, Plain: Always, note: "The starts and ends may be computed.",
		},
		{name: "Gather", lower: layout.Gather, inputs: 2, attributes: "axis", indices: gatherIndices, rounding: selects, Plain: Always, note: computedIndex},
		{
			name: "GatherElements", since: 11, lower: layout.GatherElements, inputs: 2, attributes: "axis",
			indices: gatherIndices, rounding: selects, note: computedIndex,
		},
		{
			name: "GatherND", since: 11, lower: layout.GatherND, inputs: 2, attributes: "batch_dims=0",
			indices: tupleIndices, rounding: selects, note: computedIndex,
		},
		{
			name: "Scatter", since: 9, lower: layout.ScatterElements, inputs: 3, attributes: "axis",
			indices: scatterIndices, rounding: selects, note: computedIndex,
		},
		{
			name: "ScatterElements", since: 11, lower: layout.ScatterElements, inputs: 3, attributes: "axis reduction=none|add|mul|max|min", partlyStated: true,
			indices: scatterIndices, rounding: byFormula, wraps: layout.ScatterMayWrap, note: computedIndex,
		},
		{
			name: "ScatterND", since: 11, lower: layout.ScatterND, inputs: 3, attributes: "reduction=none|add|mul|max|min", partlyStated: true,
			indices: tupleIndices, rounding: byFormula, wraps: layout.ScatterMayWrap, note: computedIndex,
		},
		{name: "OneHot", since: 9, lower: layout.OneHot, inputs: 3, attributes: "axis", rounding: selects, note: computedIndex},
		{name: "NonZero", since: 9, lower: layout.NonZero, inputs: 1, rounding: selects, note: constantsOnly},
		{name: "Compress", since: 9, lower: layout.Compress, inputs: 2, attributes: "axis", rounding: selects, note: "The condition must be constant."},

		// Resizing and sampling of images: package sample.
		{
			name: "Resize", since: 10, lower: sample.Resize, inputs: 4, floats: true, attributes: resizeAttrs,
			note: "`tf_crop_and_resize` needs sizes, not scales.",
		},
		{name: "Upsample", lower: sample.Upsample, inputs: 2, floats: true, attributes: "mode=nearest|linear scales"},
		{name: "AffineGrid", since: 20, lower: sample.AffineGrid, inputs: 2, floats: true, attributes: "align_corners"},
		{
			name: "GridSample", since: 16, lower: sample.GridSample, inputs: 2, floats: true,
			attributes: "align_corners mode=linear|bilinear|nearest padding_mode=zeros|border|reflection",
		},
		{
			name: "DeformConv", since: 19, lower: sample.DeformConv, inputs: 5, floats: true,
			attributes: "dilations group kernel_shape offset_group pads strides",
		},
		{
			name: "RoiAlign", since: 10, lower: sample.RoiAlign, inputs: 3, floats: true,
			attributes: "coordinate_transformation_mode=half_pixel|output_half_pixel mode=avg output_height output_width sampling_ratio spatial_scale",
			note:       constantRegions,
		},
		{
			name: "MaxRoiPool", lower: sample.MaxRoiPool, inputs: 2, floats: true, attributes: "pooled_shape spatial_scale",
			rounding: selects, note: constantRegions,
		},

		// Attention and its relatives: package attention.
		{
			name: "Attention", since: 23, several: attention.Attention, inputs: 7, floats: true, attributes: attentionAttrs,
			note: "`nonpad_kv_seqlen` must be constant. No `softcap` with a mask.",
		},
		{name: "LinearAttention", since: 27, several: attention.Linear, inputs: 6, floats: true, attributes: linearAttentionAttrs, note: "Unrolled."},
		{
			name: "RotaryEmbedding", since: 23, lower: attention.RotaryEmbedding, inputs: 4, floats: true,
			attributes: "interleaved num_heads rotary_embedding_dim", rounding: byFormula,
		},
		{
			name: "TensorScatter", since: 24, lower: attention.TensorScatter, inputs: 3, attributes: "axis mode=linear|circular",
			rounding: selects, note: "The indices must be constant.",
		},
		{
			name: "CausalConvWithState", since: 27, several: attention.CausalConv, inputs: 4, floats: true, attributes: "activation=none|silu|swish dilation",
			note: constantKernel,
		},
		{name: "GroupedMatMul", since: 29, lower: attention.GroupedMatMul, inputs: 4, floats: true, attributes: "transB", note: computedIndex},

		// Recurrent layers: package recurrent.
		{name: "RNN", several: recurrent.RNN, inputs: 6, floats: true, attributes: recurrentAttrs, note: unrolled},
		{name: "GRU", several: recurrent.GRU, inputs: 6, floats: true, attributes: recurrentAttrs + " linear_before_reset", note: unrolled},
		{name: "LSTM", several: recurrent.LSTM, inputs: 8, floats: true, attributes: recurrentAttrs + " input_forget", note: unrolled},

		// Control flow, sequences and optionals: package control.
		{name: "If", control: control.If, inputs: 1, attributes: "else_branch then_branch", Folding: Inlined, note: "The condition must be constant."},
		{name: "Loop", control: control.Loop, inputs: many, attributes: "body", note: "Unrolled. The count and the conditions must be constant."},
		{
			name: "Scan", since: 9, control: control.Scan, inputs: many,
			attributes: "body directions num_scan_inputs scan_input_axes scan_input_directions scan_output_axes scan_output_directions",
			note:       "Unrolled.",
		},
		{name: "SequenceAt", since: 11, control: control.OneResult(control.SequenceAt), inputs: 2, note: constantPosition},
		{name: "SequenceConstruct", since: 11, control: control.OneResult(control.SequenceConstruct), inputs: many},
		{name: "SequenceEmpty", since: 11, control: control.OneResult(control.SequenceEmpty), attributes: "dtype"},
		{name: "SequenceErase", since: 11, control: control.OneResult(control.SequenceErase), inputs: 2, note: constantPosition},
		{name: "SequenceInsert", since: 11, control: control.OneResult(control.SequenceInsert), inputs: 3, note: constantPosition},
		{name: "SequenceLength", since: 11, control: control.OneResult(control.SequenceLength), inputs: 1},
		{name: "SequenceMap", since: 17, control: control.SequenceMap, inputs: many, attributes: "body"},
		{name: "SplitToSequence", since: 11, control: control.OneResult(control.SplitToSequence), inputs: 2, attributes: "axis keepdims"},
		{name: "ConcatFromSequence", since: 11, control: control.OneResult(control.ConcatFromSequence), inputs: 1, attributes: "axis new_axis"},
		{name: "Optional", since: 15, control: control.OneResult(control.Optional), inputs: 1, attributes: "type"},
		{name: "OptionalGetElement", since: 15, control: control.OneResult(control.OptionalGetElement), inputs: 1},
		{name: "OptionalHasElement", since: 15, control: control.OneResult(control.OptionalHasElement), inputs: 1},

		// Fourier transforms and their windows: package signal.
		{name: "DFT", since: 17, lower: signal.DFT, inputs: 3, floats: true, attributes: "axis inverse onesided", note: "Not both `inverse` and `onesided`."},
		{name: "STFT", since: 17, lower: signal.STFT, inputs: 4, floats: true, attributes: "onesided"},
		{name: "BlackmanWindow", since: 17, lower: signal.BlackmanWindow, inputs: 1, attributes: taperAttrs},
		{name: "HammingWindow", since: 17, lower: signal.HammingWindow, inputs: 1, attributes: "alpha beta " + taperAttrs},
		{name: "HannWindow", since: 17, lower: signal.HannWindow, inputs: 1, attributes: taperAttrs},
		{name: "MelWeightMatrix", since: 17, lower: signal.MelWeightMatrix, inputs: 5, attributes: "output_datatype"},

		// Quantisation: package quant.
		{
			name: "QuantizeLinear", since: 10, lower: quant.QuantizeLinear, inputs: 3, attributes: "axis block_size output_dtype precision=0 saturate",
			note: "To integer types only.",
		},
		{
			name: "DequantizeLinear", since: 10, lower: quant.DequantizeLinear, inputs: 3, attributes: "axis block_size output_dtype", partlyStated: true,
			rounding: byIEEE, Folding: NeverFolded, note: "From integer types only.",
		},
		{name: "DynamicQuantizeLinear", since: 11, several: quant.DynamicQuantizeLinear, inputs: 1, floats: true},
		{name: "MatMulInteger", since: 10, lower: quant.MatMulInteger, inputs: 4},
		{name: "ConvInteger", since: 10, lower: quant.ConvInteger, inputs: 4, attributes: windowAttrs + " group", note: constantKernel},
		{name: "QLinearMatMul", since: 10, lower: quant.QLinearMatMul, inputs: 8},
		{name: "QLinearConv", since: 10, lower: quant.QLinearConv, inputs: 9, attributes: windowAttrs + " group", note: constantKernel},

		// What onnxruntime's quantiser writes: package quant.
		{domain: runtimeDomain, name: "QuantizeLinear", lower: quant.QuantizeLinear, inputs: 3, attributes: "axis"},
		{
			domain: runtimeDomain, name: "DequantizeLinear", lower: quant.DequantizeLinear, inputs: 3, attributes: "axis", partlyStated: true,
			rounding: byIEEE, Folding: NeverFolded,
		},
		{domain: runtimeDomain, name: "QGemm", lower: quant.QGemm, inputs: 9, attributes: "alpha transA transB"},
		{domain: runtimeDomain, name: "MatMulIntegerToFloat", lower: quant.MatMulIntegerToFloat, inputs: 7},
		{domain: runtimeDomain, name: "DynamicQuantizeMatMul", lower: quant.DynamicQuantizeMatMul, inputs: 5, floats: true},
		{
			domain: runtimeDomain, name: "DynamicQuantizeLSTM", several: recurrent.QuantizedLSTM(quant.DynamicQuantizeMatMul), inputs: 12, floats: true,
			attributes: recurrentAttrs + " input_forget", note: "Unrolled. For a batch of one, over its whole sequence.",
		},
		{domain: runtimeDomain, name: "QLinearAdd", lower: quant.QLinear(2, binary(b.Add)), inputs: 8},
		{domain: runtimeDomain, name: "QLinearMul", lower: quant.QLinear(2, binary(b.Mul)), inputs: 8},
		{domain: runtimeDomain, name: "QLinearSigmoid", lower: quant.QLinear(1, function(relax.Sigmoid)), inputs: 5},
		{domain: runtimeDomain, name: "QLinearLeakyRelu", lower: quant.QLinear(1, elementwise.LeakyRelu), inputs: 5, attributes: "alpha"},
		{domain: runtimeDomain, name: "QLinearAveragePool", lower: quant.QLinear(1, quant.ChannelsFirst(pool.Average)), inputs: 5, attributes: qLinearPoolAttrs},
		{
			domain: runtimeDomain, name: "QLinearGlobalAveragePool", lower: quant.QLinear(1, quant.ChannelsFirst(pool.Global(b.MeanRows))), inputs: 5,
			attributes: "channels_last",
		},
		{
			domain: runtimeDomain, name: "QLinearSoftmax", lower: quant.QLinearSoftmax, inputs: 5, attributes: "axis opset",
			note: "As onnxruntime computes it. The result's scale must be constant.",
		},
		{domain: runtimeDomain, name: "QLinearConcat", lower: quant.QLinearConcat, inputs: many, attributes: "axis"},

		// What onnxruntime's optimiser writes: package fused.
		{
			domain: runtimeDomain, name: "FusedGemm", lower: fused.Gemm, inputs: 3, floats: true,
			attributes: activationAttrs + "alpha beta transA transB", rounding: byFormula,
		},
		{
			domain: runtimeDomain, name: "FusedConv", lower: fused.Conv, inputs: 4, floats: true, partlyStated: true,
			attributes: "activation activation_params " + windowAttrs + " group", rounding: byFormula, note: constantKernel,
		},
		{
			domain: runtimeDomain, name: "FusedMatMul", lower: fused.MatMul, inputs: 2, floats: true,
			attributes: "alpha transA transB transBatchA transBatchB", rounding: byFormula,
		},
		{domain: runtimeDomain, name: "Gelu", lower: function(relax.Gelu), inputs: 1, floats: true, rounding: byFormula},
		{domain: runtimeDomain, name: "BiasGelu", lower: fused.BiasedGelu(relax.Gelu), inputs: 2, floats: true, rounding: byFormula},
		{domain: runtimeDomain, name: "FastGelu", lower: fused.BiasedGelu(relax.GeluTanh), inputs: 2, floats: true, rounding: byFormula},
		{domain: runtimeDomain, name: "QuickGelu", lower: fused.QuickGelu, inputs: 1, floats: true, attributes: "alpha", rounding: byFormula},
		{
			domain: runtimeDomain, name: "SkipLayerNormalization", several: fused.SkipNormalization(norm.Layer, 4), inputs: 5, floats: true,
			attributes: "epsilon", rounding: byFormula,
		},
		{
			domain: runtimeDomain, name: "SkipSimplifiedLayerNormalization", several: fused.SkipNormalization(norm.RMS, 3), inputs: 4, floats: true,
			attributes: "epsilon", rounding: byFormula,
		},
		{domain: runtimeDomain, name: "EmbedLayerNormalization", several: fused.EmbedLayerNormalization, inputs: 9, attributes: "epsilon mask_index_type"},
		{
			domain: runtimeDomain, name: "Attention", lower: fused.Attention, inputs: 6, floats: true,
			attributes: "do_rotary=0 qkv_hidden_sizes " + headAttrs, note: noPast,
		},
		{domain: runtimeDomain, name: "MultiHeadAttention", lower: fused.MultiHeadAttention, inputs: 10, floats: true, attributes: headAttrs, note: noPast},

		// Classical machine learning: package ml.
		{domain: mlDomain, name: "ArrayFeatureExtractor", lower: ml.ArrayFeatureExtractor, inputs: 2, rounding: selects, note: computedIndex},
		{domain: mlDomain, name: "Binarizer", lower: ml.Binarizer, inputs: 1, attributes: "threshold", rounding: selects},
		{domain: mlDomain, name: "FeatureVectorizer", lower: ml.FeatureVectorizer, inputs: many, attributes: "inputdimensions", rounding: selects, float32Only: true},
		{domain: mlDomain, name: "Imputer", lower: ml.Imputer, inputs: 1, attributes: imputerAttrs, rounding: selects, note: "An input is never NaN."},
		{domain: mlDomain, name: "LabelEncoder", lower: ml.LabelEncoder, inputs: 1, attributes: encoderAttrs, rounding: selects, note: numbersOnly},
		{domain: mlDomain, name: "Normalizer", lower: ml.Normalizer, inputs: 1, attributes: "norm=MAX|L1|L2"},
		{
			domain: mlDomain, name: "OneHotEncoder", lower: ml.OneHotEncoder, inputs: 1, attributes: "cats_int64s cats_strings zeros",
			rounding: selects, note: numbersOnly,
		},
		{domain: mlDomain, name: "Scaler", lower: ml.Scaler, inputs: 1, attributes: "offset scale", rounding: byFormula, float32Only: true},
		{
			domain: mlDomain, name: "ZipMap", lower: ml.ZipMap, inputs: 1, attributes: "classlabels_int64s classlabels_strings",
			rounding: selects, float32Only: true, note: "Gives the scores as a tensor.",
		},
		{
			domain: mlDomain, name: "LinearRegressor", lower: ml.LinearRegressor, inputs: 1, attributes: "coefficients intercepts targets " + transformAttr,
			rounding: byFormula, float32Only: true,
		},
		{
			domain: mlDomain, name: "LinearClassifier", several: ml.LinearClassifier, inputs: 1,
			attributes: labelAttrs + "coefficients intercepts multi_class " + transformAttr, rounding: byFormula, float32Only: true, note: integerLabel,
		},
		{domain: mlDomain, name: "SVMRegressor", lower: ml.SVMRegressor, inputs: 1, attributes: svmAttrs + "n_supports one_class post_transform=NONE"},
		{
			domain: mlDomain, name: "SVMClassifier", several: ml.SVMClassifier, inputs: 1,
			attributes: labelAttrs + svmAttrs + "prob_a prob_b vectors_per_class " + transformAttr,
			note:       integerLabel + " With `prob_a`, the label only.",
		},
		{
			domain: mlDomain, name: "TreeEnsembleRegressor", lower: ml.TreeEnsembleRegressor, inputs: 1, attributes: targetAttrs + listedTreeAttrs,
			rounding: byFormula, float32Only: true,
		},
		{
			domain: mlDomain, name: "TreeEnsembleClassifier", several: ml.TreeEnsembleClassifier, inputs: 1, attributes: classAttrs + listedTreeAttrs, partlyStated: true,
			rounding: byFormula, note: integerLabel,
		},
		{
			domain: mlDomain, name: "TreeEnsemble", lower: ml.TreeEnsemble, inputs: 1, floats: true, attributes: indexedTreeAttrs,
			rounding: byFormula, float32Only: true, note: "Without a `post_transform`.",
		},

		// The rest of the standard, which is refused with a reason.
		{name: "Bernoulli", excluded: isRandom},
		{name: "Multinomial", excluded: isRandom},
		{name: "RandomNormal", excluded: isRandom},
		{name: "RandomNormalLike", excluded: isRandom},
		{name: "RandomUniform", excluded: isRandom},
		{name: "RandomUniformLike", excluded: isRandom},
		{name: "NonMaxSuppression", excluded: hasComputedShape},
		{name: "ImageDecoder", excluded: readsText},
		{name: "RegexFullMatch", excluded: readsText},
		{name: "StringConcat", excluded: readsText},
		{name: "StringNormalizer", excluded: readsText},
		{name: "StringSplit", excluded: readsText},
		{name: "TfIdfVectorizer", excluded: readsText},
		{domain: mlDomain, name: "CategoryMapper", excluded: readsText},
		{domain: mlDomain, name: "CastMap", excluded: readsMap},
		{domain: mlDomain, name: "DictVectorizer", excluded: readsMap},
		{name: "BitCast", excluded: readsBits},
		{name: "DequantizePacked", excluded: readsBits},
		{name: "Pack", excluded: readsBits},
		{name: "Unpack", excluded: readsBits},
		{domain: previewDomain, name: "FlexAttention", excluded: isPreview},
		{domain: trainingDomain, name: "Adagrad", excluded: isForTraining},
		{domain: trainingDomain, name: "Adam", excluded: isForTraining},
		{domain: trainingDomain, name: "Gradient", excluded: isForTraining},
		{domain: trainingDomain, name: "Momentum", excluded: isForTraining},
	}
}
