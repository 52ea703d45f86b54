package differential

import (
	"math"
	"slices"
)

// The patterns of this file are those where floating-point numbers differ from the reals.

// masked hides some elements of each row from a Softmax, by a constant mask or a computed one.
func (m *model) masked(x tensor) tensor {
	low := pick(m, -1e4, -1e9, -1e30, -math.MaxFloat32, math.Inf(-1))
	if x.element == f16 {
		low = pick(m, -1e4, -65504, math.Inf(-1))
	}
	kept := m.IntN(x.width())
	if m.chance(0.05) {
		kept = -1
	}
	mask := func(e element, hidden, shown float64) tensor {
		return m.filled(e, []int{x.width()}, func(i int) float64 {
			if i == kept || kept >= 0 && m.chance(0.4) {
				return shown
			}
			return hidden
		})
	}
	switch m.IntN(5) {
	case 0:
		return m.op("Where", mask(boolean, 1, 0), m.scalar(x, low), x).as(x.element).shaped(x.shape...)
	case 1:
		return m.where(m.greater(x, m.scalar(x, pick(m, -5.0, -1, 0))), x, m.scalar(x, low))
	case 2:
		return m.add(x, m.mul(m.sub(m.scalar(x, 1), mask(x.element, 0, 1)), m.scalar(x, max(low, -1e30))))
	}
	return m.add(x, mask(x.element, low, 0))
}

func drawMaskedSoftmax(m *model, x tensor) tensor {
	x = m.rows(x)
	if x.element != f16 && m.chance(0.3) {
		x = m.mul(x, m.scalar(x, pick(m, 1e4, 1e9, 1e30, 1e31)))
	}
	x = m.masked(x)
	if m.chance(0.15) {
		return m.op("Exp", m.op("LogSoftmax", x, intAttr("axis", m.lastAxis(x))))
	}
	return m.softmax(x)
}

// large draws a number beside which values around 1 lose some or all of their digits.
func (m *model) large(e element) float64 {
	most := map[element]float64{f16: 4e3, f32: 1e9, f64: 1e18}[e]
	if m.chance(0.5) {
		return math.Exp2(math.Round(math.Log2(m.magnitude(10, most))))
	}
	return m.magnitude(10, most)
}

func drawCancelling(m *model, x tensor) tensor {
	x = m.matrix(x)
	e, n, large := x.element, x.width(), m.large(x.element)
	switch m.IntN(5) {
	case 0:
		return m.sub(m.add(x, m.scalar(x, large)), m.scalar(x, large))
	case 1: // the same in a part of the box only
		bump := m.mul(m.op("Relu", m.sub(m.linear(x, n), m.scalar(x, 1))), m.scalar(x, large))
		return m.sub(m.add(x, bump), bump)
	case 2: // a difference of squares
		shifted := m.add(x, m.scalar(x, math.Sqrt(large)))
		return m.div(m.sub(m.mul(shifted, shifted), m.scalar(x, large)), m.scalar(x, 2*math.Sqrt(large)))
	}
	// Two equal neurons have large and opposite weights, with an ordinary neuron between them.
	shared := make([]float64, n)
	for i := range shared {
		shared[i] = m.normal(1)
	}
	hidden := m.matMul(x, m.filled(e, []int{n, 3}, func(i int) float64 {
		if i%3 == 1 {
			return m.normal(1)
		}
		return shared[i/3]
	}))
	if m.chance(0.7) {
		hidden = m.op("Relu", hidden)
	}
	return m.matMul(hidden, m.constant(e, []int{3, 2}, large, m.normal(1), 1, m.normal(1), -large, m.normal(1)))
}

// drawLongSum adds many terms of one sign, whose roundings all go the same way where the terms are equal.
func drawLongSum(m *model, x tensor) tensor {
	x = m.fit(x, 1, 2)
	e, n := x.element, pick(m, 30, 100, 300, 1000)
	first, small, equal := pick(m, 1, m.large(e)), pick(m, 0.1, 1, 1/float64(n)), m.chance(0.7)
	term := func(i int) float64 {
		switch {
		case i == 0:
			return first
		case i == n-1:
			return -first
		case equal:
			return small
		}
		return small * m.magnitude(0.5, 2)
	}
	copies := m.matMul(x, m.filled(e, []int{2, n}, func(i int) float64 { return float64(1 - i/n) }))
	if m.chance(0.5) {
		copies = m.op("Relu", copies)
	}
	var sum tensor
	switch m.IntN(4) {
	case 0:
		sum = m.reduce(pick(m, "ReduceSum", "ReduceMean"), m.mul(copies, m.filled(e, []int{n}, term)), 1)
	case 1:
		sum = m.reshape(m.globalPool("GlobalAveragePool", m.reshape(m.mul(copies, m.filled(e, []int{n}, term)), 1, 1, n)), 1, 1)
	default:
		sum = m.matMul(copies, m.filled(e, []int{n, 1}, term))
	}
	return m.add(m.div(sum, m.scalar(x, small*float64(n))), x)
}

// drawSaturated makes outputs that differ in the reals and tie in floating point.
func drawSaturated(m *model, x tensor) tensor {
	x = m.linear(m.rows(x), m.between(2, 4))
	if m.chance(0.5) {
		x = m.mul(x, m.scalar(x, pick(m, 10.0, 30, 200, 1e-9)))
	}
	if m.chance(0.6) {
		x = m.add(x, m.filled(x.element, []int{x.width()}, func(int) float64 { return pick(m, 0.0, 10, 20, 40, -20, -110, -800) }))
	}
	switch kind := m.IntN(6); {
	case kind < 2:
		return m.softmax(x)
	case kind == 2:
		return m.op("LogSoftmax", x, intAttr("axis", m.lastAxis(x)))
	case kind == 3 && x.element != f64:
		return m.op(pick(m, "Softplus", "Softsign", "Erf", "Atan", "Elu"), x)
	}
	return m.op(pick(m, "Sigmoid", "Sigmoid", "Tanh"), x)
}

// drawPartial applies functions that are NaN or infinite somewhere, with or without a guard.
func drawPartial(m *model, x tensor) tensor {
	x = m.rows(x)
	argument := x
	switch m.IntN(7) {
	case 0:
		argument = m.op("Relu", x)
	case 1:
		argument = m.add(m.op("Abs", x), m.scalar(x, pick(m, 1e-3, 0, -1e-7, 1e-40)))
	case 2: // never negative in the reals
		c := m.scalar(x, pick(m, 0.1, 3, 1000))
		argument = m.sub(m.sub(m.add(m.op("Relu", x), c), c), m.op("Relu", x))
	case 3:
		argument = m.op(pick(m, "Sigmoid", "Tanh"), m.mul(x, m.scalar(x, pick(m, 1.0, 30, 200))))
	case 4: // a variance
		mean := m.reduce("ReduceMean", m.add(x, m.scalar(x, 0)), 0)
		argument = m.add(m.sub(m.reduce("ReduceMean", m.mul(x, x), 0), m.mul(mean, mean)), m.mul(x, m.scalar(x, 0)))
	case 5:
		argument = m.add(x, m.scalar(x, pick(m, 1.0, 2, 4)))
	}
	var y tensor
	switch kind := m.IntN(6); {
	case kind == 0:
		y = m.binary("Pow", argument, m.scalar(x, pick(m, 0.5, 1.5, -1, -0.5, 1.0/3)))
	case kind == 1:
		y = m.div(pick(m, x, argument), argument)
	case kind == 2 && x.element != f64:
		y = m.op(pick(m, "Asin", "Acos", "Atanh", "Acosh"), argument)
	default:
		y = m.op(pick(m, "Sqrt", "Sqrt", "Log", "Log", "Reciprocal"), argument)
	}
	switch m.IntN(7) { // what follows may or may not hide a NaN
	case 0:
		return m.where(m.greater(argument, m.scalar(x, pick(m, 0, 0.1, -0.1))), y, x)
	case 1:
		return m.add(m.mul(y, m.scalar(x, 0)), x)
	case 2:
		return m.activation(y)
	case 3:
		return m.add(m.sub(y, y), x)
	}
	return y
}

// drawOverflow passes through values that are too large or too small for their type.
func drawOverflow(m *model, x tensor) tensor {
	x = m.rows(x)
	largest := map[element]float64{f16: 65504, f32: math.MaxFloat32, f64: math.MaxFloat64}[x.element]
	switch m.IntN(4) {
	case 0: // a softmax or a softplus, spelled without care
		power := m.op("Exp", m.mul(x, m.scalar(x, math.Log(largest)*pick(m, 0.1, 0.5, 1))))
		if m.chance(0.5) {
			return m.op("Log", m.add(power, m.scalar(x, 1)))
		}
		return m.div(power, m.reduce("ReduceSum", power, m.lastAxis(x)))
	case 1:
		factor := m.scalar(x, pick(m, math.Sqrt(largest), 1/math.Sqrt(largest), 1e-4/math.Sqrt(largest)))
		return m.div(m.div(m.mul(m.mul(x, factor), m.mul(x, factor)), factor), factor)
	case 2:
		factor := m.scalar(x, largest/pick(m, 1.0, 2, 16))
		return m.op("Tanh", m.div(m.project(m.mul(x, factor), 3), factor))
	}
	factor := m.scalar(x, pick(m, 1, 1e-2, 1e-3)/largest)
	return m.div(m.op("Relu", m.mul(x, factor)), factor)
}

// drawSteps puts a jump where rounding may decide on which side a value falls.
func drawSteps(m *model, x tensor) tensor {
	x = m.rows(x)
	e, y := x.element, x
	factor := pick(m, 0.1, 3, 7, 10, 255, 49)
	switch m.IntN(4) {
	case 0:
		y = m.mul(m.div(x, m.scalar(x, factor)), m.scalar(x, 8*factor))
	case 1:
		y = m.sub(m.add(x, m.scalar(x, factor)), m.scalar(x, factor))
	case 2:
		y = m.linear(x, x.width())
	}
	switch kind := m.IntN(7); {
	case kind == 0:
		return m.cast(m.greater(y, pick(m, x, m.scalar(x, 0.125))), e)
	case kind == 1:
		return m.cast(m.cast(y, pick(m, i32, i64)), e)
	case kind == 2:
		scores := pick(m, y, m.softmax(y), m.op("Relu", y))
		index := m.op(pick(m, "ArgMax", "ArgMin"), scores, intAttr("axis", m.lastAxis(x))).withWidth(1).as(i64)
		return m.op("Gather", m.weights(e, 1, x.width()), index).shaped(index.shape...)
	case kind == 3:
		return m.binary("Mod", y, m.scalar(x, pick(m, 0.1, 0.25, 1)), intAttr("fmod", 1))
	case kind == 4 && m.opset >= 11:
		return m.op("Round", y)
	}
	return m.op(pick(m, "Floor", "Ceil", "Sign"), y)
}

// drawFunction applies an operator for which onnxruntime has an approximation or a formula of its own.
func drawFunction(m *model, x tensor) tensor {
	x = m.rows(x)
	if m.chance(0.6) {
		x = m.mul(x, m.scalar(x, pick(m, 1e-4, 0.01, 3, 10, 30, 1000)))
	}
	switch m.IntN(6) {
	case 0:
		return m.reduce(pick(m, "ReduceLogSumExp", "ReduceL2", "ReduceL1", "ReduceProd", "ReduceSumSquare", "ReduceMax", "ReduceMin"), x, m.lastAxis(x))
	case 1:
		return m.binary("Pow", x, m.scalar(x, pick(m, 2.0, 3, 4, 7)))
	case 2:
		if m.opset >= 18 {
			return m.op(pick(m, "Mish", "HardSwish", "Celu"), x)
		}
	}
	return m.op(pick(m, "Exp", "Sin", "Cos", "Tan", "Sinh", "Cosh", "Asinh", "Atan", "Erf", "Softplus", "Elu", "Selu", "Tanh", "Sigmoid"), x)
}

func drawResampling(m *model, x tensor) tensor {
	x = m.fit(x, 1, 1, m.between(2, 5), m.between(2, 7))
	height, width := m.between(1, 4), m.between(1, 7)
	switch kind := m.IntN(5); {
	case kind == 0 && m.opset < 22:
		scale := pick(m, 1, 0.1, 0.3, 1.0/3)
		region := m.constant(f32, []int{1, 4}, 0, 0, float64(m.between(1, x.shape[3]))/scale, float64(m.between(1, x.shape[2]))/scale)
		return m.op("RoiAlign", x, region, m.indices(0), intAttr("output_height", height), intAttr("output_width", width),
			floatAttr("spatial_scale", scale), m.sometimes(intAttr("sampling_ratio", 2))).shaped(1, 1, height, width)
	case kind == 1 && m.opset >= 16 && m.opset < 20:
		grid := m.filled(f32, []int{1, height, width, 2}, func(int) float64 { return float64(m.between(-12, 12)) / pick(m, 10.0, 12) })
		return m.op("GridSample", x, grid, textAttr("mode", pick(m, "bilinear", "nearest")), intAttr("align_corners", m.IntN(2)),
			textAttr("padding_mode", pick(m, "zeros", "border", "reflection"))).shaped(1, 1, height, width)
	}
	args := arguments{
		x, tensor{}, tensor{}, m.indices(1, 1, height, width), textAttr("mode", pick(m, "nearest", "linear", "cubic")),
		textAttr("coordinate_transformation_mode", pick(m, "half_pixel", "asymmetric", "align_corners", "pytorch_half_pixel")),
		m.sometimes(textAttr("nearest_mode", pick(m, "floor", "ceil", "round_prefer_ceil"))),
	}
	if m.chance(0.4) {
		scale := float32(pick(m, 1.5, 2, 5.0/3, 1.7))
		height, width = int(float32(x.shape[2])*scale), int(float32(x.shape[3])*scale)
		args = slices.Replace(args, 2, 4, argument(m.constant(f32, []int{4}, 1, 1, float64(scale), float64(scale))))
	}
	return m.op("Resize", args).shaped(1, 1, height, width)
}

func drawRecurrent(m *model, x tensor) tensor {
	length, width, hidden := m.between(2, 3), m.between(1, 3), m.between(1, 3)
	x = m.fit(x, length, 1, width)
	operator := pick(m, "RNN", "GRU", "LSTM")
	gates, deviation := hidden*map[string]int{"RNN": 1, "GRU": 3, "LSTM": 4}[operator], mostly(m, 0.7, 0.01, 8)
	y := m.op(operator, x, m.weights(f32, deviation, 1, gates, width), m.weights(f32, deviation, 1, gates, hidden),
		m.sometimes(m.weights(f32, deviation, 1, 2*gates)), intAttr("hidden_size", hidden))
	return m.reshape(y, length, hidden)
}
