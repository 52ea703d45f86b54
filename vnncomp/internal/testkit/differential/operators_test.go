package differential

import (
	"math"
	"slices"
)

// This file spells common operations as the model's opset requires.

func (m *model) cast(x tensor, e element) tensor {
	return m.op("Cast", x, intAttr("to", int(e))).as(e)
}

func (m *model) reshape(x tensor, shape ...int) tensor {
	return m.op("Reshape", x, m.indices(shape...)).shaped(shape...)
}

// transpose exchanges the last two axes.
func (m *model) transpose(x tensor) tensor {
	n := len(x.shape)
	order, shape := []int{0, 1, 2, 3}[:n], slices.Clone(x.shape)
	order[n-2], order[n-1] = n-1, n-2
	shape[n-2], shape[n-1] = shape[n-1], shape[n-2]
	return m.op("Transpose", x, intsAttr("perm", order...)).shaped(shape...)
}

// lastAxis names the last axis, from the end or from the start.
func (m *model) lastAxis(x tensor) int {
	if m.opset < 11 {
		return len(x.shape) - 1
	}
	return mostly(m, -1, len(x.shape)-1)
}

// reduce applies a reduction to one axis, which it keeps.
func (m *model) reduce(operator string, x tensor, axis int) tensor {
	shape := slices.Clone(x.shape)
	shape[(axis+len(shape))%len(shape)] = 1
	if m.opset >= 18 || operator == "ReduceSum" && m.opset >= 13 {
		return m.op(operator, x, m.indices(axis)).shaped(shape...)
	}
	return m.op(operator, x, intsAttr("axes", axis)).shaped(shape...)
}

// clip leaves out a limit that is infinite.
func (m *model) clip(x tensor, lo, hi float64) tensor {
	args := arguments{x}
	for i, limit := range []float64{lo, hi} {
		switch {
		case math.IsInf(limit, 0):
			if m.opset >= 11 && i == 0 {
				args = append(args, tensor{})
			}
		case m.opset >= 11:
			args = append(args, m.constant(x.element, nil, limit))
		default:
			args = append(args, floatAttr([]string{"min", "max"}[i], limit))
		}
	}
	return m.op("Clip", args)
}

func (m *model) softmax(x tensor) tensor {
	return m.op("Softmax", x, intAttr("axis", m.lastAxis(x)))
}

func (m *model) where(condition, a, b tensor) tensor {
	return m.op("Where", condition, a, b).as(a.element)
}

func (m *model) greater(a, b tensor) tensor {
	if m.chance(0.5) {
		return m.binary("Less", b, a).as(boolean)
	}
	return m.binary("Greater", a, b).as(boolean)
}

func (m *model) matMul(a, b tensor) tensor {
	return m.op("MatMul", a, b).shaped(a.withWidth(b.width()).shape...)
}

// project multiplies by a random matrix that keeps the size of the values about the same.
func (m *model) project(x tensor, width int) tensor {
	return m.matMul(x, m.weights(x.element, 1/math.Sqrt(float64(x.width())), x.width(), width))
}

func (m *model) linear(x tensor, width int) tensor {
	return m.add(m.project(x, width), m.weights(x.element, 0.5, width))
}

// activation applies one of the functions that onnxruntime fuses into a Conv or a Gemm.
func (m *model) activation(x tensor) tensor {
	if x.element == f64 {
		return m.op(pick(m, "Relu", "Tanh", "Sigmoid"), x)
	}
	switch m.IntN(8) {
	case 0:
		return m.op("LeakyRelu", x, m.sometimes(floatAttr("alpha", pick(m, 0.1, 0.2, 1.5, -0.5))))
	case 1:
		return m.op("HardSigmoid", x, m.sometimes(floatAttr("alpha", 1.0/6)), m.sometimes(floatAttr("beta", 0.4)))
	case 2:
		return m.clip(x, pick(m, 0, -1, math.Inf(-1)), pick(m, 6, 0.5, math.Inf(1)))
	case 3:
		return m.op(pick(m, "Elu", "Selu", "Softplus", "Softsign", "ThresholdedRelu"), x)
	case 4, 5:
		return m.op(pick(m, "Tanh", "Sigmoid"), x)
	}
	return m.op("Relu", x)
}

// fit brings a tensor to a shape, or declares the model's input with that shape.
func (m *model) fit(x tensor, shape ...int) tensor {
	switch {
	case x.name == "":
		return m.declareInput(x.element, shape)
	case slices.Equal(x.shape, shape):
		return x
	case x.size() != product(shape):
		x = m.project(m.reshape(x, 1, x.size()), product(shape))
	}
	return m.reshape(x, shape...)
}

// matrix returns a tensor with two axes.
func (m *model) matrix(x tensor) tensor {
	if x.name == "" {
		return m.fit(x, mostly(m, 1, 2, 3), mostly(m, m.between(2, 6), 9, 16, 19))
	}
	if len(x.shape) == 2 {
		return x
	}
	return m.op("Flatten", x).shaped(x.shape[0], product(x.shape[1:]))
}

// rows returns a tensor with two or three axes, of which the last holds at least two features.
func (m *model) rows(x tensor) tensor {
	switch {
	case x.name == "" && m.chance(0.5):
		return m.fit(x, 1, m.between(1, 3), mostly(m, m.between(2, 6), 8, 16))
	case x.name == "" || len(x.shape) > 3:
		x = m.matrix(x)
	}
	if x.width() < 2 {
		return m.linear(x, 3)
	}
	return x
}

// image returns a batch of one image, with one or two spatial axes of at least 3 pixels.
func (m *model) image(x tensor) tensor {
	if len(x.shape) > 2 && x.shape[0] == 1 && slices.Min(x.shape[2:]) >= 3 {
		return x
	}
	if m.chance(0.2) {
		return m.fit(x, 1, m.between(1, 3), m.between(3, 7))
	}
	return m.fit(x, 1, mostly(m, m.between(1, 2), 3, 4), m.between(3, 4), m.between(3, 4))
}

// window is the geometry of a convolution or a pool.
type window struct {
	kernel, strides, pads []int
	ceil                  bool
}

func (m *model) window(x tensor) window {
	spatial := len(x.shape) - 2
	kernel, stride := m.between(1, 3), mostly(m, 1, 2)
	pad := m.IntN(min(kernel, 2))
	return window{kernel: slices.Repeat([]int{kernel}, spatial), strides: slices.Repeat([]int{stride}, spatial), pads: slices.Repeat([]int{pad}, 2*spatial)}
}

// attributes sometimes leaves out pads of 0.
func (w window) attributes(m *model) arguments {
	args := arguments{intsAttr("kernel_shape", w.kernel...), intsAttr("strides", w.strides...)}
	if w.pads[0] > 0 || m.chance(0.7) {
		args = append(args, intsAttr("pads", w.pads...))
	}
	if w.ceil {
		args = append(args, intAttr("ceil_mode", 1))
	}
	return args
}

// resultShape is the shape that the window makes of x.
func (w window) resultShape(x tensor, channels int) []int {
	shape := []int{1, channels}
	for i, length := range x.shape[2:] {
		room := length + 2*w.pads[i] - w.kernel[i]
		last := room / w.strides[i]
		if w.ceil && room%w.strides[i] != 0 && (last+1)*w.strides[i] < length+w.pads[i] {
			last++
		}
		shape = append(shape, last+1)
	}
	return shape
}

// pool applies MaxPool, AveragePool or LpPool.
func (m *model) pool(operator string, x tensor) tensor {
	w := m.window(x)
	w.ceil = operator != "LpPool" && w.kernel[0] > 1+w.pads[0] && m.chance(0.25)
	args := w.attributes(m)
	if operator == "AveragePool" {
		args = append(args, m.sometimes(intAttr("count_include_pad", m.IntN(2))))
	}
	return m.op(operator, x, args).shaped(w.resultShape(x, x.shape[1])...)
}

func (m *model) globalPool(operator string, x tensor) tensor {
	return m.op(operator, x).shaped(append(slices.Clone(x.shape[:2]), slices.Repeat([]int{1}, len(x.shape)-2)...)...)
}

// filters draws a convolution of x, which may be depthwise, and returns the shapes of its weights and its result.
func (m *model) filters(x tensor) (weights, result []int, attributes arguments) {
	w, channels, groups := m.window(x), mostly(m, m.between(1, 3), 4, 8), 1
	if m.chance(0.15) {
		channels, groups = x.shape[1], x.shape[1]
	}
	weights = slices.Concat([]int{channels, x.shape[1] / groups}, w.kernel)
	return weights, w.resultShape(x, channels), append(w.attributes(m), intAttr("group", groups))
}

func (m *model) conv(x tensor) tensor {
	shape, result, attributes := m.filters(x)
	args := arguments{x, m.weights(x.element, 1/math.Sqrt(float64(product(shape[1:]))), shape...)}
	if m.chance(0.7) {
		args = append(args, m.weights(x.element, 0.5, shape[0]))
	}
	return m.op("Conv", args, attributes).shaped(result...)
}

// batchNorm takes out a mean that it may first have put in, so that folding it cancels.
func (m *model) batchNorm(x tensor) tensor {
	e, channels := x.element, x.shape[1]
	shift, variance := mostly(m, 0.0, 30, 1000), mostly(m, 1.0, 1e-3, 1e-6, 100)
	if shift != 0 {
		x = m.add(x, m.filled(e, perChannel(x), func(int) float64 { return shift }))
	}
	return m.op("BatchNormalization", x, m.weights(e, math.Sqrt(variance), channels), m.weights(e, 0.5, channels),
		m.filled(e, []int{channels}, func(int) float64 { return shift + m.normal(0.5) }),
		m.filled(e, []int{channels}, func(int) float64 { return variance * m.magnitude(0.5, 2) }),
		m.sometimes(floatAttr("epsilon", pick(m, 1e-3, 1e-5, 0.1))))
}

// perChannel is the shape of a constant with one element for each channel of x.
func perChannel(x tensor) []int {
	return append([]int{x.shape[1]}, slices.Repeat([]int{1}, len(x.shape)-2)...)
}
