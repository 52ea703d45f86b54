package ops

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops/layout"
)

// This file names the parts of rows that are long, or that several rows of the table share.

// The domains besides the standard one, whose name is empty.
const (
	mlDomain       = "ai.onnx.ml"
	previewDomain  = "ai.onnx.preview"
	trainingDomain = "ai.onnx.preview.training"
	runtimeDomain  = "com.microsoft"
)

// many is the number of inputs of an operator that takes any number.
const many = decode.MaxNodes

// How a runtime rounds an operator. The classes are explained at core.Class.
var (
	selects   = core.Rounding{Class: core.Selecting}
	byFormula = core.Rounding{Class: core.SameFormula}
	byIEEE    = core.Rounding{Class: core.IEEE}
)

// within is the rounding of a result y that is off by at most relative·|y| + absolute unit roundoffs.
func within(relative, absolute float64) core.Rounding {
	return core.Rounding{Class: core.OwnFormula, Result: graph.Error{Relative: relative, Absolute: absolute}}
}

// Counts of extra roundings.
func noExtra(int) int            { return 0 }
func oneExtra(int) int           { return 1 }
func onePerInput(inputs int) int { return inputs }

// always is for an operator whose integer results may wrap around whatever its attributes are.
func always(*core.Node) bool { return true }

// The inputs that may be computed indices.
var (
	sliceIndices   = core.IndexInputs{Positions: []int{1, 2}, Reach: layout.SliceReach, Clamped: true}
	gatherIndices  = core.IndexInputs{Positions: []int{1}, Reach: layout.GatherReach, LooksUp: true}
	scatterIndices = core.IndexInputs{Positions: []int{1}, Reach: layout.GatherReach}
	tupleIndices   = core.IndexInputs{Positions: []int{1}, Reach: layout.TupleReach}
)

// Lists of attributes.
const (
	legacyAttrs      = "axis broadcast" // how operands broadcast before opset 7
	windowAttrs      = "auto_pad=NOTSET|VALID|SAME_UPPER|SAME_LOWER dilations kernel_shape pads strides"
	qLinearPoolAttrs = windowAttrs + " ceil_mode channels_last count_include_pad"
	reduceAttrs      = "axes keepdims noop_with_empty_axes"
	argAttrs         = "axis keepdims select_last_index"
	lossAttrs        = "ignore_index reduction=none|sum|mean"
	taperAttrs       = "output_datatype periodic"
	activationAttrs  = "activation activation_alpha activation_beta "
	recurrentAttrs   = "activation_alpha activation_beta activations clip direction=forward|reverse|bidirectional hidden_size layout=0|1"

	resizeAttrs = "antialias axes " +
		"coordinate_transformation_mode=half_pixel|half_pixel_symmetric|pytorch_half_pixel|align_corners|asymmetric|tf_half_pixel_for_nn|tf_crop_and_resize " +
		"cubic_coeff_a exclude_outside extrapolation_value keep_aspect_ratio_policy=stretch|not_larger|not_smaller " +
		"mode=nearest|linear|cubic nearest_mode=round_prefer_floor|round_prefer_ceil|floor|ceil"

	attentionAttrs       = "is_causal kv_num_heads left_window_size q_num_heads qk_matmul_output_mode=0|1|2|3 right_window_size scale softcap softmax_precision"
	linearAttentionAttrs = "chunk_size kv_num_heads q_num_heads scale update_rule=linear|gated|delta|gated_delta v_num_heads=0"
	headAttrs            = "mask_filter_value num_heads scale unidirectional"

	transformAttr = "post_transform=NONE|LOGISTIC|SOFTMAX"
	svmAttrs      = "coefficients kernel_params kernel_type=LINEAR|POLY|RBF|SIGMOID rho support_vectors "
	labelAttrs    = "classlabels_ints classlabels_strings "
	imputerAttrs  = "imputed_value_floats imputed_value_int64s replaced_value_float replaced_value_int64"
	encoderAttrs  = "default_float default_int64 default_string default_tensor keys_floats keys_int64s keys_strings keys_tensor " +
		"values_floats values_int64s values_strings values_tensor"

	classAttrs      = "class_ids class_nodeids class_treeids class_weights class_weights_as_tensor classlabels_int64s classlabels_strings "
	targetAttrs     = "aggregate_function=SUM|AVERAGE|MIN|MAX n_targets target_ids target_nodeids target_treeids target_weights target_weights_as_tensor "
	listedTreeAttrs = "base_values base_values_as_tensor nodes_falsenodeids nodes_featureids nodes_hitrates nodes_hitrates_as_tensor " +
		"nodes_missing_value_tracks_true nodes_modes nodes_nodeids nodes_treeids nodes_truenodeids nodes_values nodes_values_as_tensor " + transformAttr
	indexedTreeAttrs = "aggregate_function=0|1|2|3 leaf_targetids leaf_weights membership_values n_targets nodes_falseleafs nodes_falsenodeids nodes_featureids " +
		"nodes_hitrates nodes_missing_value_tracks_true nodes_modes nodes_splits nodes_trueleafs nodes_truenodeids post_transform tree_roots"
)

// Notes for the manual.
const (
	computedIndex    = "The indices may be computed."
	constantKernel   = "The weights must be constant."
	constantPosition = "The position must be constant."
	constantRegions  = "The regions must be constant."
	constantsOnly    = "Constants only."
	firstOnly        = "The first result only."
	integerLabel     = "The label must be an integer, if it is used."
	noPast           = "Without a past state."
	numbersOnly      = "Numbers only."
	undefinedNote    = "Undefined where an earlier function leaves its domain, and otherwise false."
	unrolled         = "Unrolled. `sequence_lens` must be constant."
)

// Why operators are not implemented.
var (
	isRandom         = &exclusion{"its result is random", "export the deterministic mode, or make the noise an input"}
	hasComputedShape = &exclusion{"the shape of its result depends on the inputs", "choose the boxes and scores before it with --output"}
	readsText        = &exclusion{"it works on text, tokens or encoded files", "export the model from its numeric features on"}
	readsMap         = &exclusion{"its input is a map, which a query cannot describe", "export the model from its numeric features on"}
	readsBits        = &exclusion{"it works on the bits that store numbers, which real arithmetic lacks", "store the weights unpacked"}
	isPreview        = &exclusion{"it is a preview, which may still change", "expand it with onnx.inliner.inline_selected_functions"}
	isForTraining    = &exclusion{"it is for training", "export the model for inference"}
)
