package lower

import (
	"slices"
	"strings"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// A recurrent layer is unrolled over its sequence, whose length is fixed. RNN, GRU and LSTM differ
// only in their cell.

// cellKind describes a recurrent operator.
type cellKind struct {
	gates       int      // the blocks of rows in W and R
	states      int      // the hidden state, and for an LSTM the cell state
	activations []string // the defaults for one direction
	advance     func(c *cell, fed *tensor, states []*tensor) []*tensor
}

// cell is one direction of a recurrent layer. Its step gets the input already multiplied by W.
type cell struct {
	*node
	hidden      int
	r, rBias    *tensor
	peepholes   *tensor // nil if absent
	activations []activation
}

func rnn(n *node) []*tensor { return n.unroll(cellKind{1, 1, []string{"Tanh"}, (*cell).rnnStep}) }

func gru(n *node) []*tensor {
	return n.unroll(cellKind{3, 1, []string{"Sigmoid", "Tanh"}, (*cell).gruStep})
}

func lstm(n *node) []*tensor {
	return n.unroll(cellKind{4, 2, []string{"Sigmoid", "Tanh", "Tanh"}, (*cell).lstmStep})
}

// recur is the share of the state h in some consecutive gates.
func (c *cell) recur(h *tensor, first, gates int) *tensor {
	r := c.section(c.r, 0, first*c.hidden, gates*c.hidden)
	return c.addOrBias(c.timesTransposed(h, r), c.section(c.rBias, 0, first*c.hidden, gates*c.hidden))
}

// gate is one block of columns.
func (c *cell) gate(t *tensor, i int) *tensor { return c.section(t, 1, i*c.hidden, c.hidden) }

// activate applies an activation to a gate's argument, within the attribute clip.
func (c *cell) activate(i int, x *tensor) *tensor {
	if c.has("clip") {
		limit := c.real("clip", 0)
		x = c.clip(x, c.neg(limit), limit)
	}
	return c.activations[i](x)
}

func (c *cell) rnnStep(fed *tensor, states []*tensor) []*tensor {
	return []*tensor{c.activate(0, c.add(fed, c.recur(states[0], 0, 1)))}
}

func (c *cell) gruStep(fed *tensor, states []*tensor) []*tensor {
	h := states[0]
	gates := c.activate(0, c.add(c.section(fed, 1, 0, 2*c.hidden), c.recur(h, 0, 2)))
	update, reset := c.gate(gates, 0), c.gate(gates, 1)
	var recalled *tensor
	if c.flag("linear_before_reset") {
		recalled = c.mul(reset, c.recur(h, 2, 1))
	} else {
		recalled = c.recur(c.mul(reset, h), 2, 1)
	}
	fresh := c.activate(1, c.add(c.gate(fed, 2), recalled))
	// (1-z)·fresh + z·h, with one product rather than two.
	return []*tensor{c.add(fresh, c.mul(update, c.sub(h, fresh)))}
}

func (c *cell) lstmStep(fed *tensor, states []*tensor) []*tensor {
	const inputGate, outputGate, forgetGate, cellGate = 0, 1, 2, 3
	sums, memory := c.add(fed, c.recur(states[0], 0, 4)), states[1]
	open := func(gate int, seen *tensor) *tensor {
		x := c.gate(sums, gate)
		if c.peepholes != nil {
			x = c.add(x, c.mul(c.section(c.peepholes, 0, gate*c.hidden, c.hidden), seen))
		}
		return c.activate(0, x)
	}
	input := open(inputGate, memory)
	var forget *tensor
	if c.flag("input_forget") {
		forget = c.sub(literal(1), input)
	} else {
		forget = open(forgetGate, memory)
	}
	memory = c.add(c.mul(forget, memory), c.mul(input, c.activate(1, c.gate(sums, cellGate))))
	return []*tensor{c.mul(open(outputGate, memory), c.activations[2](memory)), memory}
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
)

// unroll gives the hidden state at every time, and then each last state.
func (n *node) unroll(kind cellKind) []*tensor {
	directions := 1
	if n.text("direction", "forward") == "bidirectional" {
		directions = 2
	}
	timeAxis := n.int("layout", 0) // and the axis of the directions in a state
	x := n.moveAxis(n.shaped(sequenceOperand, -1, -1, -1), timeAxis, 0)
	hidden := n.shaped(rOperand, directions, -1, -1).shape[2]
	if n.int("hidden_size", hidden) != hidden || x.shape[0] == 0 {
		fail("hidden_size does not fit R, or the sequence is empty")
	}
	rows := kind.gates * hidden
	w, r := n.shaped(wOperand, directions, rows, x.shape[2]), n.shaped(rOperand, directions, rows, hidden)
	bias := n.filled(0, x.kind, directions, 2*rows)
	if n.optional(biasOperand) != nil {
		bias = n.shaped(biasOperand, directions, 2*rows)
	}
	activations := n.recurrentActivations(slices.Repeat(kind.activations, directions))

	results := make([][]*tensor, 1+kind.states) // each by direction
	for d := range directions {
		c := &cell{node: n, hidden: hidden, r: n.item(r, 0, d), activations: activations[d*len(kind.activations):]}
		biases := n.item(bias, 0, d)
		c.rBias = n.section(biases, 0, rows, rows)
		if n.optional(peepholeOperand) != nil {
			c.peepholes = n.item(n.shaped(peepholeOperand, directions, 3*hidden), 0, d)
		}
		fed := n.addOrBias(n.timesTransposed(x, n.item(w, 0, d)), n.section(biases, 0, 0, rows))
		states := make([]*tensor, kind.states)
		for i := range states {
			states[i] = n.filled(0, x.kind, x.shape[1], hidden)
			if n.optional(firstStateOperand+i) != nil {
				shape := inserted(states[i].shape, timeAxis, directions)
				states[i] = n.item(n.shaped(firstStateOperand+i, shape...), timeAxis, d)
			}
		}
		backwards := d == 1 || n.text("direction", "forward") == "reverse"
		for i, t := range c.sweep(kind, fed, states, backwards) {
			results[i] = append(results[i], t)
		}
	}
	outputs := []*tensor{n.moveAxis(n.stack(1, results[0]...), 2, 2-2*timeAxis)}
	for _, states := range results[1:] {
		outputs = append(outputs, n.stack(timeAxis, states...))
	}
	return outputs
}

// sweep runs one direction. Past the end of its sequence, an item keeps its state and gives zeros.
func (c *cell) sweep(kind cellKind, fed *tensor, states []*tensor, backwards bool) []*tensor {
	steps, batch := fed.shape[0], fed.shape[1]
	lengths := repeat(steps, batch)
	if c.fixedOrNil(lengthsOperand) != nil {
		lengths = c.shaped(lengthsOperand, batch).ints()
	}
	if slices.ContainsFunc(lengths, func(length int) bool { return length < 1 || length > steps }) {
		refuse("sequence_lens of %v, outside 1 to %d,", lengths, steps)
	}
	outputs := make([]*tensor, c.reserve(steps))
	for t := range steps {
		if backwards {
			t = steps - 1 - t
		}
		running := c.tabulate(decode.Bool, []int{batch, 1}, func(i int) number { return truth(t < lengths[i]) })
		next := kind.advance(c, c.item(fed, 0, t), states)
		outputs[t] = next[0]
		if !running.is(1) {
			outputs[t] = c.either(running, next[0], literal(0))
			for i := range next {
				next[i] = c.either(running, next[i], states[i])
			}
		}
		states = next
	}
	return append([]*tensor{c.stack(0, outputs...)}, states...)
}

// An activation is an elementwise function that an attribute names.
type activation func(x *tensor) *tensor

// recurrentActivations reads the activations, each of which takes the next alpha and beta if it needs one.
func (n *node) recurrentActivations(defaults []string) []activation {
	names := attribute(n, "activations", defaults)
	if len(defaults) == 1 && len(names) == 2 { // as in RNN's own default
		names = names[:1]
	}
	if len(names) != len(defaults) {
		fail("it has %d activations, but needs %d", len(names), len(defaults))
	}
	used := map[string]int{}
	list := make([]activation, len(names))
	for i, name := range names {
		list[i] = n.activation(name, func(parameter string) *tensor {
			values, at := n.reals("activation_"+parameter), used[parameter]
			if at == values.len() {
				refuse("the activation %s without its activation_%s", name, parameter)
			}
			if n.source.Operator == "RNN" && at != i {
				refuse("activation_%s for the second direction alone, %s", parameter, disputed)
			}
			used[parameter]++
			return n.item(values, 0, at)
		})
	}
	return list
}

// activation finds a function by name. It asks for the parameters "alpha" and "beta", in that order.
func (n *node) activation(name string, parameter func(name string) *tensor) activation {
	name = strings.ToLower(name)
	plain := map[string]relax.Kind{"relu": relax.ReLU, "tanh": relax.Tanh, "sigmoid": relax.Sigmoid}
	if kind, ok := plain[name]; ok {
		return func(x *tensor) *tensor { return n.apply(kind, x) }
	}
	switch name {
	case "softplus":
		return func(x *tensor) *tensor {
			if x.isComputed() && n.depart("with a Softplus whose exponential may overflow") {
				return n.apply(relax.Log, n.add(n.apply(relax.Exp, x), literal(1)))
			}
			return n.apply(relax.Softplus, x)
		}
	case "softsign":
		return n.softsign
	case "leakyrelu":
		alpha := parameter("alpha")
		return func(x *tensor) *tensor { return n.leaky(x, alpha) }
	case "elu":
		alpha := parameter("alpha")
		return func(x *tensor) *tensor { return n.elu(x, alpha) }
	case "thresholdedrelu":
		alpha := parameter("alpha")
		return func(x *tensor) *tensor { return n.mul(x, n.greater(x, alpha).as(x.kind)) }
	case "affine":
		alpha, beta := parameter("alpha"), parameter("beta")
		return func(x *tensor) *tensor { return n.scaleShift(x, alpha, beta) }
	case "scaledtanh":
		alpha, beta := parameter("alpha"), parameter("beta")
		return func(x *tensor) *tensor { return n.mul(n.apply(relax.Tanh, n.mul(x, beta)), alpha) }
	case "hardsigmoid":
		alpha, beta := parameter("alpha"), parameter("beta")
		return func(x *tensor) *tensor { return n.clip(n.scaleShift(x, alpha, beta), literal(0), literal(1)) }
	case "clip":
		least, most := parameter("alpha"), parameter("beta")
		return func(x *tensor) *tensor { return n.clip(x, least, most) }
	}
	refuse("the activation %q", name)
	return nil
}
