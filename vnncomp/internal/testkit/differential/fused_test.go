package differential

import (
	"math"
	"slices"
)

// The patterns of this file are those that onnxruntime's optimiser rewrites, and their near misses.

func drawDense(m *model, x tensor) tensor {
	x = m.matrix(x)
	e, width := x.element, m.between(2, 5)
	var y tensor
	switch m.IntN(3) {
	case 0:
		y = m.linear(x, width)
	case 1:
		y = m.project(x, width)
		if m.chance(0.3) {
			y = m.reshape(y, y.shape...)
		}
		y = m.batchNorm(y)
	default:
		args := arguments{x, m.weights(e, 0.5, width, x.width()), intAttr("transB", 1)}
		if m.chance(0.3) {
			args = arguments{m.transpose(x), m.transpose(m.weights(e, 0.5, width, x.width())), intAttr("transA", 1)}
		}
		if m.opset < 11 || m.chance(0.6) {
			args = append(args, m.weights(e, 0.5, width))
		}
		y = m.op("Gemm", args, m.sometimes(floatAttr("alpha", pick(m, 0.1, 2, -1)), floatAttr("beta", pick(m, 0.3, 0, 2)))).withWidth(width)
		y = y.shaped(x.shape[0], width)
		if m.chance(0.4) {
			y = m.commuted("Sum", y, pick(m, m.weights(e, 1, width), m.project(x, width)))
		}
	}
	if m.chance(0.6) {
		y = m.activation(y)
	}
	return y
}

func drawPadded(m *model, x tensor) tensor {
	x = m.image(x)
	if m.chance(0.5) { // the padding decides a maximum only among negative values
		x = m.sub(x, m.scalar(x, 2))
	}
	for range mostly(m, 1, 2) {
		x = m.pad(x)
	}
	if m.chance(0.15) {
		x = m.cast(x, pick(m, f32, x.element))
	}
	switch operator := pick(m, "MaxPool", "MaxPool", "AveragePool", "AveragePool", "Conv"); {
	case x.element == f64:
		return m.pool("MaxPool", x)
	case operator == "Conv":
		return m.conv(x)
	default:
		return m.pool(operator, x)
	}
}

func (m *model) pad(x tensor) tensor {
	rank, shape := len(x.shape), slices.Clone(x.shape)
	pads, even := make([]int, 2*rank), m.chance(0.6)
	for axis := 2; axis < rank; axis++ {
		pads[axis], pads[rank+axis] = 1, 1
		if !even {
			pads[axis], pads[rank+axis] = m.IntN(2), m.IntN(2)
		}
		shape[axis] += pads[axis] + pads[rank+axis]
	}
	mode, value := mostly(m, "constant", "reflect", "edge"), mostly(m, 0, math.Copysign(0, -1), -1, 1e-30)
	args := arguments{x}
	if mode != "constant" || m.chance(0.5) {
		args = append(args, textAttr("mode", mode))
	}
	switch {
	case m.opset < 11:
		args = append(args, intsAttr("pads", pads...), m.sometimes(floatAttr("value", value)))
	case m.opset >= 18 && m.chance(0.15):
		args = append(args, m.indices(slices.Concat(pads[2:rank], pads[rank+2:])...), tensor{}, m.indices([]int{2, 3}[:rank-2]...))
	case m.chance(0.2): // torch computes the pads from constants
		args = append(args, m.cast(m.reshape(m.indices(pads...), 2*rank), i64), tensor{})
	case m.chance(0.5):
		args = append(args, m.indices(pads...), m.constant(x.element, nil, value))
	default:
		args = append(args, m.indices(pads...))
	}
	return m.op("Pad", args).shaped(shape...)
}

func drawConvolution(m *model, x tensor) tensor {
	x = m.image(x)
	y := m.conv(x)
	for range m.IntN(4) {
		switch m.IntN(6) {
		case 0:
			y = m.batchNorm(y)
		case 1:
			y = m.commuted(pick(m, "Add", "Mul"), y, m.weights(y.element, 1, pick(m, perChannel(y), append([]int{1}, perChannel(y)...), nil)...))
		case 2: // a residual
			kernel := append([]int{y.shape[1], y.shape[1]}, slices.Repeat([]int{1}, len(y.shape)-2)...)
			y = m.add(m.op("Conv", y, m.weights(y.element, 0.5, kernel...)), y)
		case 3:
			y = m.mul(y, m.op("HardSigmoid", y, floatAttr("alpha", mostly(m, 1.0/6, 0.1667, 0.2))))
		default:
			y = m.activation(y)
		}
	}
	switch {
	case m.chance(0.15):
		return m.globalPool(pick(m, "GlobalAveragePool", "GlobalMaxPool"), y)
	case m.chance(0.3) && slices.Min(y.shape[2:]) >= 3:
		return m.pool(pick(m, "MaxPool", "AveragePool"), y)
	}
	return y
}

// spread gives the features of a norm a large mean, a small variance, or neither.
func (m *model) spread(x tensor) tensor {
	if m.chance(0.25) {
		x = m.mul(x, m.scalar(x, pick(m, 0.1, 0.01, 0.001)))
	}
	if m.chance(0.4) {
		x = m.add(x, m.scalar(x, pick(m, 3.0, 30, 300, 3000)))
	}
	return x
}

// residual puts the sums before a norm that onnxruntime fuses into it.
func (m *model) residual(x tensor) tensor {
	switch m.IntN(5) {
	case 0:
		return m.add(x, m.linear(x, x.width()))
	case 1:
		return m.add(x, m.weights(x.element, 1, x.shape...))
	}
	return x
}

// deviation spells the root of the mean square of x, with an epsilon under the root.
func (m *model) deviation(x tensor, axis int) tensor {
	var squares tensor
	if m.chance(0.15) {
		squares = m.mul(x, x)
	} else {
		squares = m.binary("Pow", x, m.scalar(x, mostly(m, 2.0, 2, 2, 4)))
	}
	variance := m.reduce("ReduceMean", squares, mostly(m, axis, axis, axis, len(x.shape)-2))
	epsilon := m.scalar(x, pick(m, 1e-5, 1e-5, 1e-6, 1e-12, 1e-3, 0.1))
	if m.chance(0.05) {
		epsilon = m.filled(x.element, variance.shape, func(int) float64 { return m.magnitude(1e-3, 1) })
	}
	return m.op("Sqrt", m.add(variance, epsilon))
}

func (m *model) gain(x tensor) tensor {
	return m.positive(x.element, mostly(m, []int{x.width()}, []int{1, x.width()}, []int{1}, x.shape)...)
}

func drawLayerNorm(m *model, x tensor) tensor {
	x = m.residual(m.spread(m.rows(x)))
	e, axis := x.element, mostly(m, m.lastAxis(x), m.lastAxis(x), len(x.shape)-2)
	if e != f32 && m.chance(0.4) {
		x = m.cast(x, f32)
	}
	mean := m.reduce("ReduceMean", x, axis)
	centred := m.sub(x, mean)
	var deviation tensor
	switch m.IntN(10) {
	case 0:
		deviation = m.deviation(m.sub(x, mean), axis)
	case 1:
		deviation = m.deviation(m.cast(centred, x.element), axis)
	case 2:
		centred = m.sub(mean, x)
		fallthrough
	default:
		deviation = m.deviation(centred, axis)
	}
	y := m.normalised(centred, deviation, e)
	if m.chance(0.9) {
		y = m.add(y, m.weights(e, 0.5, x.width()))
	}
	return y
}

// normalised divides by a deviation, returns to a type, and scales.
func (m *model) normalised(x, deviation tensor, e element) tensor {
	var y tensor
	switch m.IntN(12) {
	case 0:
		y = m.mul(x, m.op("Reciprocal", deviation))
	case 1, 2:
		y = m.mul(x, m.div(m.scalar(x, 1), deviation))
	default:
		y = m.div(x, deviation)
	}
	if y.element != e {
		y = m.cast(y, e)
	}
	return m.mul(y, m.gain(y))
}

func drawRMSNorm(m *model, x tensor) tensor {
	x = m.residual(m.spread(m.rows(x)))
	e := x.element
	if e != f32 && m.chance(0.4) {
		x = m.cast(x, f32)
	}
	return m.normalised(x, m.deviation(x, mostly(m, m.lastAxis(x), len(x.shape)-2)), e)
}

// drawNormOperator uses the norms that are one node.
func drawNormOperator(m *model, x tensor) tensor {
	e, epsilon := x.element, m.sometimes(floatAttr("epsilon", pick(m, 1e-3, 1e-6, 1e-12)))
	if m.chance(0.3) {
		x = m.spread(m.image(x))
		channels := x.shape[1]
		if m.opset >= 21 && m.chance(0.5) {
			return m.op("GroupNormalization", x, m.positive(e, channels), m.weights(e, 0.5, channels), intAttr("num_groups", pick(m, 1, channels)), epsilon)
		}
		if m.chance(0.2) {
			return m.op("MeanVarianceNormalization", x, intsAttr("axes", []int{0, 2, 3}[:len(x.shape)-1]...))
		}
		return m.op("InstanceNormalization", x, m.positive(e, channels), m.weights(e, 0.5, channels), epsilon)
	}
	x = m.spread(m.rows(x))
	gain := m.positive(e, x.width())
	switch kind := m.IntN(6); {
	case kind == 0:
		return m.op(pick(m, "com.microsoft.SkipLayerNormalization", "com.microsoft.SkipSimplifiedLayerNormalization"), x, m.project(x, x.width()), gain, epsilon)
	case kind == 1 && m.opset >= 23:
		return m.op("RMSNormalization", m.residual(x), gain, epsilon)
	case kind == 1:
		return m.op("SimplifiedLayerNormalization", m.residual(x), gain, epsilon)
	case kind == 2:
		return m.op("LpNormalization", x, intAttr("p", pick(m, 1, 2)))
	}
	return m.op("LayerNormalization", m.residual(x), gain, m.sometimes(m.weights(e, 0.5, x.width())), epsilon)
}

// nearly stores a constant of a formula as it is, cut to a few digits, or slightly off.
func (m *model) nearly(like tensor, v float64) tensor {
	return m.scalar(like, mostly(m, v, math.Round(v*1e4)/1e4, math.Round(v*1e3)/1e3, v*(1+9e-6), v*(1-9e-6), v*1.001))
}

// halfProduct multiplies x by half of 1 plus a value, in any order.
func (m *model) halfProduct(x, value tensor) tensor {
	gate, half := m.add(value, m.nearly(x, 1)), m.nearly(x, 0.5)
	switch m.IntN(3) {
	case 0:
		return m.mul(m.mul(x, gate), half)
	case 1:
		return m.mul(m.mul(x, half), gate)
	}
	return m.mul(x, m.mul(gate, half))
}

func drawGELU(m *model, x tensor) tensor {
	x = m.rows(x)
	if m.chance(0.3) {
		x = m.mul(x, m.scalar(x, pick(m, 3.0, 10, 100)))
	}
	if m.chance(0.4) {
		x = m.add(x, m.weights(x.element, 1, x.width()))
	}
	root := math.Sqrt(2 / math.Pi)
	switch m.IntN(9) {
	case 0, 1, 2:
		return m.halfProduct(x, m.op("Erf", m.div(x, pick(m, m.nearly(x, math.Sqrt2), m.scalar(x, 1.4142)))))
	case 3:
		return m.halfProduct(x, m.op("Erf", m.mul(x, m.nearly(x, 1/math.Sqrt2))))
	case 4, 5:
		cube := m.mul(m.mul(x, x), x)
		if m.chance(0.7) {
			cube = m.binary("Pow", x, m.scalar(x, 3))
		}
		return m.halfProduct(x, m.op("Tanh", m.mul(m.add(x, m.mul(cube, m.nearly(x, 0.044715))), m.nearly(x, root))))
	case 6:
		factor := m.add(m.mul(m.mul(x, m.nearly(x, 0.044715)), x), m.nearly(x, 1))
		return m.halfProduct(x, m.op("Tanh", m.mul(m.mul(x, m.nearly(x, root)), factor)))
	case 7:
		if m.chance(0.5) {
			return m.mul(x, m.op("Sigmoid", x))
		}
		return m.mul(x, m.op("Sigmoid", m.mul(x, m.scalar(x, pick(m, 1.702, -1, 10)))))
	}
	if m.opset >= 20 {
		return m.op("Gelu", x, textAttr("approximate", pick(m, "none", "tanh")))
	}
	return m.op(pick(m, "com.microsoft.Gelu", "com.microsoft.FastGelu", "com.microsoft.QuickGelu"), x)
}

// scaled sometimes multiplies or divides by a number.
func (m *model) scaled(x tensor) tensor {
	factor := pick(m, 0.1, 3, 1.0/3, math.Sqrt2, 0.125, 7, -0.7)
	switch m.IntN(4) {
	case 0:
		return m.mul(x, m.scalar(x, factor))
	case 1:
		return m.div(x, m.scalar(x, factor))
	}
	return x
}

func drawScaledProduct(m *model, x tensor) tensor {
	x = m.rows(x)
	if x.element != f16 && m.chance(0.1) { // the scales cancel, but not once one is a float32
		huge := pick(m, 1e20, 1e30, 1e-30)
		if x.element == f64 {
			huge *= huge
		}
		return m.div(m.project(m.mul(x, m.scalar(x, huge)), 3), m.scalar(x, huge))
	}
	other := m.weights(x.element, 0.5, x.width(), m.between(1, 4))
	if m.chance(0.3) {
		other = m.transpose(m.project(x, x.width()))
	}
	return m.scaled(m.scaled(m.matMul(m.scaled(x), m.scaled(other))))
}

func drawClips(m *model, x tensor) tensor {
	x = m.rows(x)
	for range m.between(2, 4) {
		lo, hi := pick(m, 0, -1, 0.25, -0.1, math.Inf(-1)), pick(m, 6, 1, 0.1, -0.5, math.Inf(1))
		switch m.IntN(6) {
		case 0, 1:
			x = m.op("Relu", x)
		case 2:
			x = m.commuted(pick(m, "Min", "Max"), x, m.scalar(x, m.normal(1)))
		default:
			x = m.clip(x, lo, hi)
		}
	}
	return x
}

func drawCasts(m *model, x tensor) tensor {
	x = m.rows(x)
	e := x.element
	if m.chance(0.3) {
		x = m.mul(x, m.scalar(x, pick(m, 10.0, 1000, 3e4, 1e-6)))
	}
	for range m.between(1, 4) {
		x = m.cast(x, mostly(m, pick(m, f16, f32, f64), i32, i64, boolean))
		if x.element.floating() && m.chance(0.3) {
			x = m.commuted(pick(m, "Add", "Mul"), x, m.scalar(x, 0.1))
		}
	}
	return m.cast(x, e)
}

// drawNeutral draws nodes that do nothing, or almost nothing, and others that have a shorter spelling.
func drawNeutral(m *model, x tensor) tensor {
	x = m.rows(x)
	for range m.between(1, 3) {
		switch m.IntN(7) {
		case 0:
			x = m.commuted(pick(m, "Add", "Sub"), x, m.scalar(x, pick(m, 0, 0, 1e-9, 1e-50)))
		case 1:
			x = m.binary(pick(m, "Mul", "Div"), x, m.scalar(x, pick(m, 1, 1+1e-9, 1-1e-8, 1+1e-7)))
		case 2:
			divisor := m.add(m.op("Abs", x), m.scalar(x, 0.5))
			x = m.mul(m.div(m.scalar(x, mostly(m, 1, 1+1e-9)), divisor), x)
		case 3:
			x = m.where(m.op("Not", m.greater(x, m.scalar(x, 0.25))), m.op("Neg", x), x)
		case 4:
			x = m.op("Dropout", x)
		case 5:
			x = m.transpose(m.activation(m.transpose(x)))
		default: // two nodes that differ only in a digit are no common subexpression
			x = m.add(m.mul(x, m.scalar(x, 0.5)), m.mul(x, m.scalar(x, pick(m, 0.5, 0.5+1e-9, 0.5000001))))
		}
	}
	return x
}

func drawAttention(m *model, x tensor) tensor {
	length, width := m.between(2, 3), m.between(2, 4)
	x = m.fit(x, 1, length, width)
	query, key, value := m.linear(x, width), m.linear(x, width), m.linear(x, width)
	switch {
	case m.opset >= 23 && m.chance(0.5):
		return m.op("Attention", query, key, value, intAttr("q_num_heads", 1), intAttr("kv_num_heads", 1), intAttr("is_causal", m.IntN(2)))
	case x.element == f32 && m.chance(0.15):
		return m.op("com.microsoft.MultiHeadAttention", query, key, value, intAttr("num_heads", 1), intAttr("unidirectional", m.IntN(2)))
	}
	scores := m.div(m.matMul(query, m.transpose(key)), m.scalar(x, math.Sqrt(float64(width))))
	if m.chance(0.6) {
		scores = m.masked(scores)
	}
	return m.matMul(m.softmax(scores), value)
}
