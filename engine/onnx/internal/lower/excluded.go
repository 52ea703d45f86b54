package lower

import (
	"slices"
	"strings"
)

// exclusion is why some operators are not implemented, and any way round.
type exclusion struct {
	operators []string
	reason    string
	advice    string
}

func exclusions() []exclusion {
	const training = "ai.onnx.preview.training."
	return []exclusion{
		{
			[]string{"Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"},
			"its result is random", "export the deterministic mode, or make the noise an input",
		},
		{
			[]string{"NonMaxSuppression"},
			"the shape of its result depends on the inputs", "choose the boxes and scores before it with --output",
		},
		{
			[]string{"ImageDecoder", "RegexFullMatch", "StringConcat", "StringNormalizer", "StringSplit", "TfIdfVectorizer", mlDomain + "CategoryMapper"},
			"it works on text, tokens or encoded files", "export the model from its numeric features on",
		},
		{
			[]string{mlDomain + "CastMap", mlDomain + "DictVectorizer"},
			"its input is a map, which a query cannot describe", "export the model from its numeric features on",
		},
		{
			[]string{"BitCast", "DequantizePacked", "Pack", "Unpack"},
			"it works on the bits that store numbers, which real arithmetic lacks", "store the weights unpacked",
		},
		{
			[]string{"ai.onnx.preview.FlexAttention"},
			"it is a preview, which may still change", "expand it with onnx.inliner.inline_selected_functions",
		},
		{
			[]string{training + "Adagrad", training + "Adam", training + "Gradient", training + "Momentum"},
			"it is for training", "export the model for inference",
		},
	}
}

// refuseOperator gives up on an operator that is not in the table, with the reason if there is one.
func refuseOperator(domain, name string) {
	for _, e := range exclusions() {
		if slices.Contains(e.operators, name) {
			refuseWith(e.reason+"; "+e.advice, "this operator")
		}
	}
	switch {
	case domain == "":
		refuse("this operator")
	case strings.HasPrefix(domain, "com.microsoft"):
		refuseWith("take the model from before onnxruntime optimised it", "this operator of the domain %q", domain)
	}
	refuseWith("export it in terms of standard operators", "an operator of the domain %q", domain)
}
