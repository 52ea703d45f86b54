// Package recurrent lowers RNN, GRU and LSTM. Each is unrolled over its sequence, whose length is fixed, and they
// differ only in their cell.
package recurrent

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/elementwise"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// cellKind describes a recurrent operator.
type cellKind struct {
	gates       int           // the blocks of rows in W and R
	states      int           // the hidden state, and for an LSTM the cell state
	activations []string      // the defaults for one direction
	byPosition  bool          // onnxruntime takes the parameters of an activation by its position, and not the next ones
	quantized   core.Lowering // if the weights are quantised, that of DynamicQuantizeMatMul
	advance     func(c *cell, fed *core.Tensor, states []*core.Tensor) []*core.Tensor
}

// cell is one direction of a recurrent layer. Its step gets the input already multiplied by W.
type cell struct {
	*core.Node
	hidden      int
	direction   int
	quantized   core.Lowering // as in cellKind
	r, rBias    *core.Tensor
	peepholes   *core.Tensor // nil if absent
	activations []elementwise.Activation
}

// RNN lowers a recurrent layer without gates.
func RNN(n *core.Node) []*core.Tensor {
	return unroll(n, cellKind{gates: 1, states: 1, activations: []string{"Tanh"}, byPosition: true, advance: (*cell).rnnStep})
}

// GRU lowers a layer of gated recurrent units.
func GRU(n *core.Node) []*core.Tensor {
	return unroll(n, cellKind{gates: 3, states: 1, activations: []string{"Sigmoid", "Tanh"}, advance: (*cell).gruStep})
}

// LSTM lowers a layer of long short-term memory.
func LSTM(n *core.Node) []*core.Tensor { return unroll(n, lstm()) }

func lstm() cellKind {
	return cellKind{gates: 4, states: 2, activations: []string{"Sigmoid", "Tanh", "Tanh"}, advance: (*cell).lstmStep}
}

// QuantizedLSTM makes the lowering of onnxruntime's DynamicQuantizeLSTM from that of its products. The weights are
// transposed integers. The whole sequence is quantised by its range, and so is the hidden state at each step.
func QuantizedLSTM(product core.Lowering) func(*core.Node) []*core.Tensor {
	return func(n *core.Node) []*core.Tensor {
		x := n.InputOfShape(sequenceOperand, -1, -1, -1)
		if x.Shape[1] != 1 || n.IntAttr("layout", 0) != 0 { // onnxruntime quantises each thread's share of a batch by itself
			fail.UnsupportedWith("use a batch of 1", "a batch, whose result depends on the number of threads,")
		}
		if lengths := n.OptionalConst(lengthsOperand); lengths != nil && !lengths.Is(float64(x.Shape[0])) {
			fail.Unsupported("sequence_lens that are shorter than the sequence")
		}
		inputs := slices.Clone(n.Inputs)
		for _, i := range []int{wOperand, rOperand} {
			inputs[i] = n.Permute(n.InputOfShape(i, -1, -1, -1), 0, 2, 1)
		}
		kind := lstm()
		kind.quantized = product
		return unroll(n.WithInputs(inputs...), kind)
	}
}

// times is x·wᵀ plus a bias. The scale of quantised weights is the operand of some number, and their zero point the next.
func (c *cell) times(x, w, bias *core.Tensor, scale int) *core.Tensor {
	if c.quantized == nil {
		return c.AddOrBias(c.MatMulTransposed(x, w), bias)
	}
	own := func(i int) *core.Tensor {
		t := c.InputOfRank(i, 1)
		if t.Shape[0] != c.Input(wOperand).Shape[0] {
			fail.Invalid("a scale or a zero point of shape %v does not fit the directions", t.Shape)
		}
		return c.Item(t, 0, c.direction)
	}
	return c.quantized(c.WithInputs(x, c.Permute(w, 1, 0), own(scale), own(scale+1), bias))
}

// recur is the share of the state h in some consecutive gates.
func (c *cell) recur(h *core.Tensor, first, gates int) *core.Tensor {
	r := c.Slice(c.r, 0, first*c.hidden, gates*c.hidden)
	return c.times(h, r, c.Slice(c.rBias, 0, first*c.hidden, gates*c.hidden), rScaleOperand)
}

// gate is one block of columns.
func (c *cell) gate(t *core.Tensor, i int) *core.Tensor { return c.Slice(t, 1, i*c.hidden, c.hidden) }

// activate applies an activation to a gate's argument, within the attribute clip.
func (c *cell) activate(i int, x *core.Tensor) *core.Tensor {
	if c.HasAttr("clip") {
		limit := c.FloatAttr("clip", 0)
		x = c.Clip(x, c.Neg(limit), limit)
	}
	return c.activations[i](x)
}

func (c *cell) rnnStep(fed *core.Tensor, states []*core.Tensor) []*core.Tensor {
	return []*core.Tensor{c.activate(0, c.Add(fed, c.recur(states[0], 0, 1)))}
}

func (c *cell) gruStep(fed *core.Tensor, states []*core.Tensor) []*core.Tensor {
	h := states[0]
	gates := c.activate(0, c.Add(c.Slice(fed, 1, 0, 2*c.hidden), c.recur(h, 0, 2)))
	update, reset := c.gate(gates, 0), c.gate(gates, 1)
	var recalled *core.Tensor
	if c.BoolAttr("linear_before_reset") {
		recalled = c.Mul(reset, c.recur(h, 2, 1))
	} else {
		recalled = c.recur(c.Mul(reset, h), 2, 1)
	}
	fresh := c.activate(1, c.Add(c.gate(fed, 2), recalled))
	// (1-z)·fresh + z·h, with one product rather than two.
	return []*core.Tensor{c.Add(fresh, c.Mul(update, c.Sub(h, fresh)))}
}

func (c *cell) lstmStep(fed *core.Tensor, states []*core.Tensor) []*core.Tensor {
	const inputGate, outputGate, forgetGate, cellGate = 0, 1, 2, 3
	sums, memory := c.Add(fed, c.recur(states[0], 0, 4)), states[1]
	open := func(gate int, seen *core.Tensor) *core.Tensor {
		x := c.gate(sums, gate)
		if c.peepholes != nil {
			x = c.Add(x, c.Mul(c.Slice(c.peepholes, 0, gate*c.hidden, c.hidden), seen))
		}
		return c.activate(0, x)
	}
	input := open(inputGate, memory)
	var forget *core.Tensor
	if c.BoolAttr("input_forget") {
		forget = c.Sub(core.Literal(1), input)
	} else {
		forget = open(forgetGate, memory)
	}
	memory = c.Add(c.Mul(forget, memory), c.Mul(input, c.activate(1, c.gate(sums, cellGate))))
	return []*core.Tensor{c.Mul(open(outputGate, memory), c.activations[2](memory)), memory}
}

// The operands of a recurrent layer.
const (
	sequenceOperand = iota
	wOperand
	rOperand
	biasOperand
	lengthsOperand
	firstStateOperand
	peepholeOperand = firstStateOperand + 2
	wScaleOperand   = peepholeOperand + 1
	rScaleOperand   = wScaleOperand + 2
)

// unroll gives the hidden state at every time, and then each last state.
func unroll(n *core.Node, kind cellKind) []*core.Tensor {
	directions := 1
	if n.StringAttr("direction", "forward") == "bidirectional" {
		directions = 2
	}
	timeAxis := n.IntAttr("layout", 0) // and the axis of the directions in a state
	x := n.MoveAxis(n.InputOfShape(sequenceOperand, -1, -1, -1), timeAxis, 0)
	hidden := n.InputOfShape(rOperand, directions, -1, -1).Shape[2]
	if n.IntAttr("hidden_size", hidden) != hidden || x.Shape[0] == 0 {
		fail.Invalid("hidden_size does not fit R, or the sequence is empty")
	}
	rows := kind.gates * hidden
	w, r := n.InputOfShape(wOperand, directions, rows, x.Shape[2]), n.InputOfShape(rOperand, directions, rows, hidden)
	bias := n.Filled(0, x.Type, directions, 2*rows)
	if n.Optional(biasOperand) != nil {
		bias = n.InputOfShape(biasOperand, directions, 2*rows)
	}
	activations := recurrentActivations(n, slices.Repeat(kind.activations, directions), kind.byPosition)

	results := make([][]*core.Tensor, 1+kind.states) // each by direction
	for d := range directions {
		c := &cell{Node: n, hidden: hidden, direction: d, quantized: kind.quantized, r: n.Item(r, 0, d), activations: activations[d*len(kind.activations):]}
		biases := n.Item(bias, 0, d)
		c.rBias = n.Slice(biases, 0, rows, rows)
		if n.Optional(peepholeOperand) != nil {
			c.peepholes = n.Item(n.InputOfShape(peepholeOperand, directions, 3*hidden), 0, d)
		}
		fed := c.times(x, n.Item(w, 0, d), n.Slice(biases, 0, 0, rows), wScaleOperand)
		states := make([]*core.Tensor, kind.states)
		for i := range states {
			states[i] = n.Filled(0, x.Type, x.Shape[1], hidden)
			if n.Optional(firstStateOperand+i) != nil {
				shape := shapes.Inserted(states[i].Shape, timeAxis, directions)
				states[i] = n.Item(n.InputOfShape(firstStateOperand+i, shape...), timeAxis, d)
			}
		}
		backwards := d == 1 || n.StringAttr("direction", "forward") == "reverse"
		for i, t := range c.sweep(kind, fed, states, backwards) {
			results[i] = append(results[i], t)
		}
	}
	outputs := []*core.Tensor{n.MoveAxis(n.Stack(1, results[0]...), 2, 2-2*timeAxis)}
	for _, states := range results[1:] {
		outputs = append(outputs, n.Stack(timeAxis, states...))
	}
	return outputs
}

// sweep runs one direction. Past the end of its sequence, an item keeps its state and gives zeros.
func (c *cell) sweep(kind cellKind, fed *core.Tensor, states []*core.Tensor, backwards bool) []*core.Tensor {
	steps, batch := fed.Shape[0], fed.Shape[1]
	lengths := shapes.Repeat(steps, batch)
	if c.OptionalConst(lengthsOperand) != nil {
		lengths = c.InputOfShape(lengthsOperand, batch).Ints()
	}
	if slices.ContainsFunc(lengths, func(length int) bool { return length < 1 || length > steps }) {
		fail.Unsupported("sequence_lens of %v, outside 1 to %d,", lengths, steps)
	}
	outputs := make([]*core.Tensor, c.Reserve(steps))
	for t := range steps {
		if backwards {
			t = steps - 1 - t
		}
		running := c.Tabulate(decode.Bool, []int{batch, 1}, func(i int) num.Ball { return num.Bool(t < lengths[i]) })
		next := kind.advance(c, c.Item(fed, 0, t), states)
		outputs[t] = next[0]
		if !running.Is(1) {
			outputs[t] = c.Select(running, next[0], core.Literal(0))
			for i := range next {
				next[i] = c.Select(running, next[i], states[i])
			}
		}
		states = next
	}
	return append([]*core.Tensor{c.Stack(0, outputs...)}, states...)
}

// recurrentActivations reads the activations, each of which takes the next alpha and beta if it needs one.
func recurrentActivations(n *core.Node, defaults []string, byPosition bool) []elementwise.Activation {
	names := core.Attr(n, "activations", defaults)
	if len(defaults) == 1 && len(names) == 2 { // as in RNN's own default
		names = names[:1]
	}
	if len(names) != len(defaults) {
		fail.Invalid("it has %d activations, but needs %d", len(names), len(defaults))
	}
	used := map[string]int{}
	list := make([]elementwise.Activation, len(names))
	for i, name := range names {
		list[i] = elementwise.ActivationNamed(n, name, func(parameter string) *core.Tensor {
			values, at := n.FloatsAttr("activation_"+parameter), used[parameter]
			if at == values.Len() {
				fail.Unsupported("the activation %s without its activation_%s", name, parameter)
			}
			if byPosition && at != i {
				fail.Unsupported("activation_%s for the second direction alone, %s", parameter, fail.Disputed)
			}
			used[parameter]++
			return n.Item(values, 0, at)
		})
	}
	return list
}
