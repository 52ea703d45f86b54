package lower

import "deepmip/engine/internal/model/relax"

// The rows of the table for other domains. A name is that of the domain, a point, and the operator's.

const (
	mlDomain      = "ai.onnx.ml."
	runtimeDomain = "com.microsoft."
)

func mlOperators() map[string]operator {
	const (
		transforming = "post_transform=NONE|LOGISTIC|SOFTMAX"
		kernels      = "coefficients kernel_params kernel_type=LINEAR|POLY|RBF|SIGMOID rho support_vectors "
		labels       = "classlabels_ints classlabels_strings "
		numbersOnly  = "Numbers only."
		integerLabel = "The label must be an integer, if it is used."

		listedTrees = "base_values base_values_as_tensor nodes_falsenodeids nodes_featureids nodes_hitrates nodes_hitrates_as_tensor " +
			"nodes_missing_value_tracks_true nodes_modes nodes_nodeids nodes_treeids nodes_truenodeids nodes_values nodes_values_as_tensor " + transforming
		classLeaves  = "class_ids class_nodeids class_treeids class_weights class_weights_as_tensor classlabels_int64s classlabels_strings "
		targetLeaves = "aggregate_function=SUM|AVERAGE|MIN|MAX n_targets target_ids target_nodeids target_treeids target_weights target_weights_as_tensor "
		indexedTrees = "aggregate_function=0|1|2|3 leaf_targetids leaf_weights membership_values n_targets nodes_falseleafs nodes_falsenodeids nodes_featureids " +
			"nodes_hitrates nodes_missing_value_tracks_true nodes_modes nodes_splits nodes_trueleafs nodes_truenodeids post_transform tree_roots"
		encoding = "default_float default_int64 default_string default_tensor keys_floats keys_int64s keys_strings keys_tensor " +
			"values_floats values_int64s values_strings values_tensor"
		imputing = "imputed_value_floats imputed_value_int64s replaced_value_float replaced_value_int64"
	)
	return map[string]operator{
		mlDomain + "ArrayFeatureExtractor":  {lower: arrayFeatureExtractor, arity: 2, note: computedIndex},
		mlDomain + "Binarizer":              {lower: binarizer, arity: 1, attributes: "threshold"},
		mlDomain + "FeatureVectorizer":      {lower: featureVectorizer, arity: many, attributes: "inputdimensions"},
		mlDomain + "Imputer":                {lower: imputer, arity: 1, attributes: imputing, note: "An input is never NaN."},
		mlDomain + "LabelEncoder":           {lower: labelEncoder, arity: 1, attributes: encoding, note: numbersOnly},
		mlDomain + "Normalizer":             {lower: normalizer, arity: 1, attributes: "norm=MAX|L1|L2"},
		mlDomain + "OneHotEncoder":          {lower: oneHotEncoder, arity: 1, attributes: "cats_int64s cats_strings zeros", note: numbersOnly},
		mlDomain + "Scaler":                 {lower: scaler, arity: 1, attributes: "offset scale"},
		mlDomain + "ZipMap":                 {lower: zipMap, arity: 1, attributes: "classlabels_int64s classlabels_strings", note: "Gives the scores as a tensor."},
		mlDomain + "LinearRegressor":        {lower: linearRegressor, arity: 1, attributes: "coefficients intercepts targets " + transforming},
		mlDomain + "LinearClassifier":       {several: linearClassifier, arity: 1, attributes: labels + "coefficients intercepts multi_class " + transforming, note: integerLabel},
		mlDomain + "SVMRegressor":           {lower: svmRegressor, arity: 1, attributes: kernels + "n_supports one_class post_transform=NONE"},
		mlDomain + "TreeEnsembleRegressor":  {lower: treeEnsembleRegressor, arity: 1, attributes: targetLeaves + listedTrees},
		mlDomain + "TreeEnsembleClassifier": {several: treeEnsembleClassifier, arity: 1, attributes: classLeaves + listedTrees, note: integerLabel},
		mlDomain + "TreeEnsemble":           {lower: treeEnsemble, arity: 1, reals: true, attributes: indexedTrees, note: "Without a `post_transform`."},
		mlDomain + "SVMClassifier": {
			several: svmClassifier, arity: 1, attributes: labels + kernels + "prob_a prob_b vectors_per_class " + transforming,
			note: integerLabel + " With `prob_a`, the label only.",
		},
	}
}

func runtimeOperators() map[string]operator {
	type b = *builder
	const (
		activating = "activation activation_alpha activation_beta "
		headed     = "mask_filter_value num_heads scale unidirectional"
		noPast     = "Without a past state."
		averaging  = windowed + " ceil_mode channels_last count_include_pad"
	)
	return map[string]operator{
		"SimplifiedLayerNormalization": {lower: rmsNormalization, arity: 2, reals: true, attributes: "axis epsilon stash_type", note: "onnxruntime's. " + firstOnly},

		runtimeDomain + "FusedGemm":   {lower: fusedGemm, arity: 3, reals: true, attributes: activating + "alpha beta transA transB"},
		runtimeDomain + "FusedConv":   {lower: fusedConv, arity: 4, reals: true, attributes: "activation activation_params " + windowed + " group", note: constantKernel},
		runtimeDomain + "FusedMatMul": {lower: fusedMatMul, arity: 2, reals: true, attributes: "alpha transA transB transBatchA transBatchB"},
		runtimeDomain + "Gelu":        {lower: function(relax.Gelu), arity: 1, reals: true},
		runtimeDomain + "BiasGelu":    {lower: biasedGelu(relax.Gelu), arity: 2, reals: true},
		runtimeDomain + "FastGelu":    {lower: biasedGelu(relax.GeluTanh), arity: 2, reals: true},
		runtimeDomain + "QuickGelu":   {lower: quickGelu, arity: 1, reals: true, attributes: "alpha"},

		runtimeDomain + "SkipLayerNormalization":           {several: skipNormalization(layerNormalization, 4), arity: 5, reals: true, attributes: "epsilon"},
		runtimeDomain + "SkipSimplifiedLayerNormalization": {several: skipNormalization(rmsNormalization, 3), arity: 4, reals: true, attributes: "epsilon"},
		runtimeDomain + "EmbedLayerNormalization":          {several: embedLayerNormalization, arity: 9, attributes: "epsilon mask_index_type"},
		runtimeDomain + "Attention":                        {lower: projectedAttention, arity: 6, reals: true, attributes: "do_rotary=0 qkv_hidden_sizes " + headed, note: noPast},
		runtimeDomain + "MultiHeadAttention":               {lower: multiHeadAttention, arity: 10, reals: true, attributes: headed, note: noPast},

		runtimeDomain + "QuantizeLinear":           {lower: quantizeLinear, arity: 3, attributes: "axis"},
		runtimeDomain + "DequantizeLinear":         {lower: dequantizeLinear, arity: 3, attributes: "axis"},
		runtimeDomain + "QGemm":                    {lower: qGemm, arity: 9, attributes: "alpha transA transB"},
		runtimeDomain + "MatMulIntegerToFloat":     {lower: matMulIntegerToFloat, arity: 7},
		runtimeDomain + "DynamicQuantizeMatMul":    {lower: dynamicQuantizeMatMul, arity: 5, reals: true},
		runtimeDomain + "QLinearAdd":               {lower: quantised(2, dyadic(b.add)), arity: 8},
		runtimeDomain + "QLinearMul":               {lower: quantised(2, dyadic(b.mul)), arity: 8},
		runtimeDomain + "QLinearSigmoid":           {lower: quantised(1, function(relax.Sigmoid)), arity: 5},
		runtimeDomain + "QLinearLeakyRelu":         {lower: quantised(1, leakyRelu), arity: 5, attributes: "alpha"},
		runtimeDomain + "QLinearAveragePool":       {lower: quantised(1, channelsFirst(averagePool)), arity: 5, attributes: averaging},
		runtimeDomain + "QLinearGlobalAveragePool": {lower: quantised(1, channelsFirst(globalPool(b.average))), arity: 5, attributes: "channels_last"},
		runtimeDomain + "QLinearSoftmax":           {lower: qLinearSoftmax, arity: 5, attributes: "axis opset", note: "As onnxruntime computes it. The result's scale must be constant."},
		runtimeDomain + "QLinearConcat":            {lower: qLinearConcat, arity: many, attributes: "axis"},
	}
}
