package differential

import (
	"math/rand/v2"
	"slices"
)

// pattern is a piece of a model. It takes values around 1, and mostly gives such values.
type pattern struct {
	name string
	// draw appends nodes that read x, and returns their result.
	draw func(m *model, x tensor) tensor
	// opset is the oldest that has its operators.
	opset int
	// types are those that x may have. The first is the usual one.
	types []element
}

var (
	single  = []element{f32}
	narrow  = []element{f32, f16}
	anyType = []element{f32, f16, f64}
)

var patterns = []pattern{
	{"dense", drawDense, 10, anyType},
	{"padded", drawPadded, 10, anyType},
	{"convolution", drawConvolution, 10, narrow},
	{"layer-norm", drawLayerNorm, 10, anyType},
	{"rms-norm", drawRMSNorm, 10, anyType},
	{"norm-operator", drawNormOperator, 17, narrow},
	{"gelu", drawGELU, 10, narrow},
	{"scaled-product", drawScaledProduct, 10, []element{f32, f64, f64, f16}},
	{"clips", drawClips, 10, anyType},
	{"casts", drawCasts, 10, anyType},
	{"neutral", drawNeutral, 10, []element{f32, f64, f64, f16}},
	{"attention", drawAttention, 11, anyType},
	{"masked-softmax", drawMaskedSoftmax, 11, anyType},
	{"cancelling", drawCancelling, 10, anyType},
	{"long-sum", drawLongSum, 10, narrow},
	{"saturated", drawSaturated, 11, anyType},
	{"partial", drawPartial, 10, anyType},
	{"overflow", drawOverflow, 10, anyType},
	{"steps", drawSteps, 11, anyType},
	{"function", drawFunction, 10, narrow},
	{"resampling", drawResampling, 13, single},
	{"recurrent", drawRecurrent, 10, single},
	{"qdq-dense", drawQDQDense, 10, single},
	{"qdq-convolution", drawQDQConvolution, 10, single},
	{"qdq-pool", drawQDQPool, 10, single},
	{"qdq-function", drawQDQFunction, 11, single},
	{"qdq-binary", drawQDQBinary, 10, single},
	{"qdq-chain", drawQDQChain, 10, single},
	{"qdq-network", drawQDQNetwork, 11, single},
	{"weight-only", drawWeightOnly, 13, narrow},
	{"qlinear", drawQLinear, 10, single},
	{"integer-product", drawIntegerProduct, 10, single},
	{"integer-arithmetic", drawIntegerArithmetic, 14, single},
	{"integer-casts", drawIntegerCasts, 14, single},
}

// drawModel joins one to three of the patterns, and returns their names too.
func drawModel(random *rand.Rand, patterns []pattern) (m *model, names []string) {
	m = &model{Rand: random, grids: map[string]grid{}}
	m.opset = pick(m, 10, 11, 12, 13, 13, 14, 16, 17, 17, 18, 19, 20, 21, 21, 21, 23)
	m.constantNodes, m.overridable, m.symbolicBatch = m.chance(0.2), m.chance(0.03), m.chance(0.15)
	m.identities, m.eighths = m.chance(0.1), m.chance(0.15)
	chosen := make([]pattern, pick(m, 1, 1, 1, 2, 2, 3))
	for i := range chosen {
		chosen[i] = pick(m, patterns...)
		m.opset = max(m.opset, chosen[i].opset)
		names = append(names, chosen[i].name)
	}

	x := tensor{element: mostly(m, f32, chosen[0].types...)}
	if m.chance(0.15) {
		x = m.linear(m.matrix(x), m.between(2, 6))
	}
	var earlier tensor
	for _, p := range chosen {
		if !slices.Contains(p.types, x.element) {
			x = m.cast(x, f32)
		}
		earlier, x = x, p.draw(m, x)
	}
	if x.element.floating() && m.chance(0.2) {
		x = m.linear(m.matrix(x), m.between(2, 3))
	}
	m.declareOutput(x)
	// A result that is also an output keeps the optimiser from fusing across it.
	if earlier.name != "" && earlier.name != x.name && earlier.name != m.input.name && m.chance(0.1) {
		m.declareOutput(earlier)
	}
	return m, names
}
