package differential

import (
	"math"
	"slices"
)

// The patterns of this file are quantised: as pairs of QuantizeLinear and DequantizeLinear around
// ordinary nodes, which onnxruntime replaces by integer kernels, or as those kernels themselves.

// grid is a set of quantised values: whole multiples of a step, counted from a zero point.
type grid struct {
	element     element
	step        float64
	scale, zero tensor
}

func (g grid) operands() arguments {
	if g.zero.name == "" {
		return arguments{g.scale}
	}
	return arguments{g.scale, g.zero}
}

// activations draws the type of a pattern's quantised values.
func (m *model) activations() element {
	if m.opset >= 21 && m.chance(0.1) {
		return pick(m, u16, i16)
	}
	return pick(m, u8, i8)
}

// grid draws one for values around 1, which may be too narrow for them.
func (m *model) grid(e element) grid {
	least, most := e.limits()
	step := mostly(m, m.magnitude(3, 12), 1, 4, 8, 25.5) / (most - least + 1)
	zero := pick(m, least, math.Ceil((least+most)/2), least+(most-least)*(0.25+m.Float64()/2))
	return m.gridOf(e, step, zero)
}

func (m *model) gridOf(e element, step, zero float64) grid {
	step = f32.round(step)
	return grid{e, step, m.constant(f32, nil, step), m.constant(e, nil, zero)}
}

func (m *model) quantise(x tensor, g grid) tensor {
	return m.op("QuantizeLinear", x, g.operands()).as(g.element)
}

func (m *model) dequantise(x tensor, g grid) tensor {
	return m.op("DequantizeLinear", x, g.operands()).as(f32)
}

// snap moves x to a grid with a pair of nodes. The zero point of uint8 may be left out, and is then 0.
func (m *model) snap(x tensor, g grid) tensor {
	if g.element == u8 && m.chance(0.05) {
		g.zero = tensor{}
	}
	y := m.dequantise(m.quantise(x, g), g)
	m.grids[y.name] = g
	return y
}

// onGrid begins a layer. It mostly keeps the grid that x has, if it has one.
func (m *model) onGrid(x tensor) (tensor, grid) {
	if g, ok := m.grids[x.name]; ok && m.chance(0.85) {
		return x, g
	}
	g := m.grid(m.activations())
	return m.snap(x, g), g
}

// quantisedWeights are integers with one scale, or with one for each index of an axis.
type quantisedWeights struct {
	values, scale, zero tensor
	steps               []float64
	axis                int
}

// quantisedWeights often takes values near the limits of the type, whose products saturate in pairs.
func (m *model) quantisedWeights(e element, axis int, shape ...int) quantisedWeights {
	least, most := e.limits()
	middle := math.Ceil((least + most) / 2)
	reach, extreme := mostly(m, 1, 0.5)*(most-middle), m.chance(0.3)
	w := quantisedWeights{axis: axis, steps: []float64{0}}
	w.values = m.filled(e, shape, func(int) float64 {
		if extreme {
			return middle + reach*mostly(m, 1.0, -1)*(1-m.Float64()/8)
		}
		return middle + reach*(2*m.Float64()-1)
	})
	var scales []int
	if m.opset >= 13 && m.chance(0.4) {
		scales, w.steps = []int{shape[axis]}, make([]float64, shape[axis])
	}
	for i := range w.steps {
		w.steps[i] = f32.round(m.magnitude(0.7, 2) / reach / math.Sqrt(float64(product(shape)/shape[axis])))
	}
	zero := middle + mostly(m, 0.0, 0, 1, -3)
	w.scale, w.zero = m.constant(f32, scales, w.steps...), m.filled(e, scales, func(int) float64 { return zero })
	return w
}

func (m *model) dequantisedWeights(w quantisedWeights) tensor {
	args := arguments{w.values, w.scale, w.zero}
	if len(w.scale.shape) > 0 {
		args = append(args, intAttr("axis", w.axis))
	}
	return m.op("DequantizeLinear", args).as(f32)
}

// integerBias is a bias around 1, in units of the product of two steps.
func (m *model) integerBias(in grid, w quantisedWeights) tensor {
	return m.filled(i32, []int{w.values.shape[w.axis]}, func(i int) float64 { return m.normal(0.5) / in.step / w.steps[i%len(w.steps)] })
}

// weightsAndBias draws the constants of a layer between quantisations, in each of the forms that tools leave them in.
func (m *model) weightsAndBias(in grid, axis int, shape ...int) (weights, bias tensor) {
	channels := shape[axis]
	if m.chance(0.35) {
		weights = m.weights(f32, 1/math.Sqrt(float64(product(shape)/channels)), shape...)
		if m.chance(0.5) { // as after training with quantisation
			weights = m.snap(weights, m.gridOf(i8, 1.0/127, 0))
		}
		return weights, m.weights(f32, 0.5, channels)
	}
	e := mostly(m, i8, u8)
	if m.opset >= 21 && m.chance(0.1) {
		e = pick(m, i4, u4)
	}
	w := m.quantisedWeights(e, axis, shape...)
	if m.chance(0.3) {
		return m.dequantisedWeights(w), m.weights(f32, 0.5, channels)
	}
	// The integer kernels take the bias's scale to be the product of the others, whatever the model says.
	factor := mostly(m, 1.0, 1, 1.005, 2)
	b := quantisedWeights{values: m.integerBias(in, w)}
	b.scale = m.filled(f32, w.scale.shape, func(i int) float64 { return in.step * w.steps[i] * factor })
	b.zero = m.filled(i32, w.scale.shape, func(int) float64 { return 0 })
	return m.dequantisedWeights(w), m.dequantisedWeights(b)
}

// requantised ends a layer: perhaps a Relu or a Clip, and mostly a grid.
func (m *model) requantised(y tensor, e element) tensor {
	switch m.IntN(6) {
	case 0, 1:
		y = m.op("Relu", y)
	case 2:
		y = m.clip(y, pick(m, 0.0, -1), pick(m, 6.0, 1))
	}
	if m.chance(0.15) {
		return y
	}
	return m.snap(y, m.grid(mostly(m, e, e, u8, i8)))
}

// moved sometimes puts a node that only moves values, across which onnxruntime copies a grid.
func (m *model) moved(x tensor) tensor {
	switch m.IntN(10) {
	case 0:
		return m.reshape(m.reshape(x, x.size()), x.shape...)
	case 1:
		return m.transpose(m.transpose(x))
	}
	return x
}

func drawQDQDense(m *model, x tensor) tensor {
	width := m.between(2, 4)
	if m.chance(0.5) {
		x, in := m.onGrid(m.rows(x))
		x = m.moved(x)
		weights, bias := m.weightsAndBias(in, 1, x.width(), width)
		if m.chance(0.1) {
			weights = m.snap(m.transpose(x), m.grid(pick(m, u8, i8)))
			return m.requantised(m.matMul(x, weights), in.element)
		}
		y := m.matMul(x, weights)
		if m.chance(0.5) {
			y = m.add(y, bias)
		}
		return m.requantised(m.moved(y), in.element)
	}
	x, in := m.onGrid(m.matrix(x))
	x = m.moved(x)
	transposed, shape := m.IntN(2), []int{x.width(), width}
	if transposed == 1 {
		slices.Reverse(shape)
	}
	weights, bias := m.weightsAndBias(in, 1-transposed, shape...)
	args := arguments{x, weights, intAttr("transB", transposed)}
	if m.opset < 11 || m.chance(0.8) {
		args = append(args, bias)
	}
	if m.chance(0.15) {
		args = append(args, floatAttr(pick(m, "alpha", "beta"), pick(m, 0.5, 2)))
	}
	return m.requantised(m.moved(m.op("Gemm", args).withWidth(width)), in.element)
}

func drawQDQConvolution(m *model, x tensor) tensor {
	x, in := m.onGrid(m.image(x))
	if m.chance(0.1) {
		x = m.snap(m.pad(x), in)
	}
	if m.chance(0.1) {
		shape := slices.Concat([]int{x.shape[1], 2}, slices.Repeat([]int{2}, len(x.shape)-2))
		weights, bias := m.weightsAndBias(in, 1, shape...)
		result := []int{1, 2}
		for _, length := range x.shape[2:] {
			result = append(result, length+1)
		}
		return m.requantised(m.op("ConvTranspose", x, weights, m.sometimes(bias)).shaped(result...), in.element)
	}
	shape, result, attributes := m.filters(x)
	weights, bias := m.weightsAndBias(in, 0, shape...)
	y := m.op("Conv", m.moved(x), weights, m.sometimes(bias), attributes).shaped(result...)
	if m.chance(0.1) {
		y = m.batchNorm(y)
	}
	return m.requantised(m.moved(y), in.element)
}

func drawQDQPool(m *model, x tensor) tensor {
	x, in := m.onGrid(m.image(x))
	if m.chance(0.2) {
		x = m.pad(x)
	}
	var y tensor
	switch m.IntN(5) {
	case 0:
		y = m.globalPool("GlobalAveragePool", x)
	case 1:
		y = m.reduce(pick(m, "ReduceMean", "ReduceMax", "ReduceMin"), x, 2)
	default:
		y = m.pool(pick(m, "MaxPool", "AveragePool"), x)
	}
	return m.snap(y, pick(m, in, m.grid(in.element)))
}

func drawQDQFunction(m *model, x tensor) tensor {
	x, in := m.onGrid(m.rows(x))
	least, most := in.element.limits()
	unit := pick(m, m.gridOf(in.element, 1/(most-least+pick(m, 0.0, 1)), least), m.grid(in.element))
	switch m.IntN(7) {
	case 0, 1:
		return m.snap(m.softmax(x), unit)
	case 2:
		return m.snap(m.op("Sigmoid", x), unit)
	case 3:
		return m.snap(m.op("LeakyRelu", x, floatAttr("alpha", pick(m, 0.1, 0.5, 0.01))), pick(m, in, unit))
	case 4:
		y := m.op("ArgMax", x, intAttr("axis", m.lastAxis(x))).withWidth(1)
		return m.cast(y, f32)
	}
	return m.snap(m.activation(x), pick(m, in, m.grid(in.element)))
}

func drawQDQBinary(m *model, x tensor) tensor {
	x = m.rows(x)
	in := m.grid(m.activations())
	other := pick(m, m.project(x, x.width()), m.weights(f32, 1, x.width()), m.weights(f32, 1, x.shape...), m.scalar(x, 0.75))
	a, b := m.snap(x, in), m.snap(other, mostly(m, m.grid(in.element), in))
	out := mostly(m, m.grid(in.element), in, m.gridOf(in.element, 2*in.step, 10))
	switch kind := m.IntN(6); {
	case kind < 2 && slices.Equal(a.shape, b.shape):
		return m.snap(m.op("Concat", a, b, intAttr("axis", m.lastAxis(x))).withWidth(2*x.width()), out)
	case kind == 2:
		return m.snap(m.where(m.greater(x, m.scalar(x, 0.1)), a, pick(m, b, m.scalar(x, 0.3))), out)
	}
	return m.snap(m.commuted(pick(m, "Add", "Add", "Mul", "Mul", "Sub"), a, b), out)
}

// drawQDQChain puts grids in a row, which onnxruntime merges, and limits that it drops before a grid.
func drawQDQChain(m *model, x tensor) tensor {
	x = m.rows(x)
	e := m.activations()
	least, most := e.limits()
	for range m.between(1, 3) {
		g := m.grid(mostly(m, e, e, u8, i8))
		switch m.IntN(6) {
		case 0:
			x = m.op("Relu", x)
		case 1: // a Clip at, or just inside, the ends of the grid
			top := pick(m, 6, 1, 1e-5)
			x, g = m.clip(x, pick(m, 0, 1e-7), top*pick(m, 1, 0.999, 0.99)), m.gridOf(e, top/(most-least), least)
		case 2: // the two nodes of a pair need not agree
			x = m.dequantise(m.quantise(x, m.grid(g.element)), g)
		case 3:
			if m.chance(0.2) {
				g = m.gridOf(e, -g.step, 3)
			}
		}
		x = m.moved(m.snap(m.moved(x), g))
	}
	return x
}

// drawQDQNetwork draws a classifier as onnxruntime's static quantiser writes it: one type throughout,
// one pair of nodes between any two others, and each Relu absorbed by a grid that starts at 0.
func drawQDQNetwork(m *model, x tensor) tensor {
	e := pick(m, i8, u8)
	least, _ := e.limits()
	in := m.grid(e)
	x = m.snap(m.image(x), in)
	layer := func(operator string, attributes arguments, result []int, shape ...int) {
		w := m.quantisedWeights(i8, 0, shape...)
		b := quantisedWeights{values: m.integerBias(in, w), zero: m.whole(i32, 0, 0, w.scale.shape...)}
		b.scale = m.filled(f32, w.scale.shape, func(i int) float64 { return in.step * w.steps[i] })
		in = pick(m, m.grid(e), m.gridOf(e, m.magnitude(2, 6)/255, least))
		x = m.snap(m.op(operator, x, m.dequantisedWeights(w), m.dequantisedWeights(b), attributes).shaped(result...), in)
	}
	shape, result, attributes := m.filters(x)
	layer("Conv", attributes, result, shape...)
	if slices.Min(x.shape[2:]) >= 3 && m.chance(0.6) {
		x = m.snap(m.pool(pick(m, "MaxPool", "AveragePool"), x), in)
	}
	x = m.snap(m.matrix(x), in)
	for range m.between(1, 2) {
		width := m.between(2, 4)
		layer("Gemm", arguments{intAttr("transB", 1)}, []int{1, width}, width, x.width())
	}
	if m.chance(0.3) {
		return m.snap(m.softmax(x), m.gridOf(e, 1.0/255, least))
	}
	return x
}

// drawWeightOnly multiplies values that are not quantised by weights that are.
func drawWeightOnly(m *model, x tensor) tensor {
	e, depth, width := pick(m, i8, u8), pick(m, 4, 16, 16, 20, 32), m.between(1, 4)
	if m.opset >= 21 {
		e = pick(m, e, i4, u4)
	}
	if x.name == "" {
		x = m.fit(x, pick(m, []int{1, depth}, []int{2, depth}, []int{1, 2, depth})...)
	} else {
		x = m.project(m.rows(x), depth)
	}
	var weights tensor
	if least, most := e.limits(); m.opset >= 21 && m.chance(0.6) {
		block := pick(m, 16, 16, 32, 4)
		blocks := []int{(depth + block - 1) / block, width}
		args := arguments{m.whole(e, least, most, depth, width), m.filled(x.element, blocks, func(int) float64 { return m.magnitude(0.3, 1) / (most - least) })}
		weights = m.op("DequantizeLinear", args, m.sometimes(m.whole(e, least, most, blocks...)), intAttr("axis", 0), intAttr("block_size", block))
	} else {
		weights = m.dequantisedWeights(m.quantisedWeights(e, 1, depth, width))
		if x.element != f32 {
			weights = m.cast(weights, x.element)
		}
	}
	bias := m.weights(x.element, 0.5, width)
	switch {
	case len(x.shape) == 2 && m.chance(0.3):
		return m.op("Gemm", x, weights, bias).withWidth(width)
	case m.chance(0.4):
		return m.add(m.matMul(x, weights), bias)
	}
	return m.matMul(x, weights)
}

// drawQLinear uses the operators that take and give integers.
func drawQLinear(m *model, x tensor) tensor {
	e, kind := pick(m, u8, u8, i8), m.IntN(10)
	in, out, weightType := m.grid(e), m.grid(e), mostly(m, i8, e)
	if kind < 4 {
		x = m.image(x)
	} else {
		x = m.matrix(x)
	}
	q, width := m.quantise(x, in), m.between(2, 4)
	args := arguments{q, in.operands()}
	var y tensor
	switch kind {
	case 0, 1:
		shape, result, attributes := m.filters(x)
		w := m.quantisedWeights(weightType, 0, shape...)
		y = m.op("QLinearConv", args, w.values, w.scale, w.zero, out.operands(), m.sometimes(m.integerBias(in, w)), attributes).shaped(result...)
	case 2:
		w := m.window(x)
		y = m.op("com.microsoft.QLinearAveragePool", args, out.operands(), w.attributes(m), m.sometimes(intAttr("count_include_pad", 1)))
		y = y.shaped(w.resultShape(x, x.shape[1])...)
	case 3:
		y = m.op("com.microsoft.QLinearGlobalAveragePool", args, out.operands()).shaped(append([]int{1}, perChannel(x)...)...)
	case 4, 5:
		w := m.quantisedWeights(weightType, 1, x.width(), width)
		y = m.op("QLinearMatMul", args, w.values, w.scale, w.zero, out.operands()).withWidth(width)
	case 6:
		w := m.quantisedWeights(weightType, 0, width, x.width())
		y = m.op("com.microsoft.QGemm", args, w.values, w.scale, w.zero, m.integerBias(in, w), out.operands(), intAttr("transB", 1)).withWidth(width)
	case 7:
		other := m.grid(e)
		second := m.quantise(m.project(x, x.width()), other)
		if m.chance(0.3) {
			y = m.op("com.microsoft.QLinearConcat", out.operands(), args, second, other.operands(), intAttr("axis", 1)).shaped(x.shape[0], 2*x.width())
		} else {
			y = m.op(pick(m, "com.microsoft.QLinearAdd", "com.microsoft.QLinearMul"), args, second, other.operands(), out.operands())
		}
	case 8:
		y = m.op(pick(m, "com.microsoft.QLinearSigmoid", "com.microsoft.QLinearLeakyRelu"), args, out.operands())
	default:
		least, _ := e.limits()
		out = m.gridOf(e, 1.0/256, least)
		y = m.op("com.microsoft.QLinearSoftmax", args, out.operands(), intAttr("axis", -1), intAttr("opset", 13))
	}
	return m.dequantise(y, out)
}

// drawIntegerProduct sums products of integers, whose grid is fixed or found at run time, and scales the sum.
func drawIntegerProduct(m *model, x tensor) tensor {
	convolve := m.chance(0.35)
	if convolve {
		x = m.image(x)
	} else {
		x = m.rows(x)
	}
	var q, scale, zero tensor
	if m.opset >= 11 && m.chance(0.6) {
		results := m.opWithResults("DynamicQuantizeLinear", 3, x)
		q, scale, zero = results[0], results[1].shaped(), results[2]
	} else {
		g := m.grid(mostly(m, u8, i8))
		q, scale, zero = m.quantise(x, g), g.scale, g.zero
	}
	var (
		w   quantisedWeights
		sum tensor
	)
	if convolve {
		shape, result, attributes := m.filters(x)
		w = m.quantisedWeights(pick(m, u8, i8), 0, shape...)
		sum = m.op("ConvInteger", q, w.values, zero, m.constant(w.values.element, nil, 100*float64(m.IntN(2))), attributes).shaped(result...)
		w.scale = m.constant(f32, nil, w.steps[0])
	} else {
		w = m.quantisedWeights(mostly(m, i8, u8), 1, x.width(), m.between(2, 4))
		if m.chance(0.1) {
			return m.op("com.microsoft.DynamicQuantizeMatMul", x, w.values, w.scale, w.zero).withWidth(w.values.width())
		}
		sum = m.op("MatMulInteger", q, w.values, zero, w.zero).withWidth(w.values.width())
	}
	y := m.mul(m.cast(sum, f32), m.mul(scale, w.scale))
	if m.chance(0.6) {
		y = m.add(y, m.weights(f32, 0.5, y.width()))
	}
	return y
}
