// Package control lowers control flow, sequences and optionals. All of them exist only at load time.
package control

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// If, Loop and Scan are run at load time: the branch that is taken, or each iteration of the loop, is
// lowered in place. So conditions and counts must not depend on the inputs, though they may on shapes.

func subgraph(n *core.Node, name string) *decode.Graph {
	n.RequireAttr(name)
	return core.Attr[*decode.Graph](n, name, nil)
}

// decided is the value of a condition.
func decided(condition *core.Tensor) bool {
	if !condition.IsConstant() {
		fail.UnsupportedWith("compute both sides and choose with Where, or loop a fixed number of times", "a condition that depends on the inputs")
	}
	return !condition.Reshaped().Is(0)
}

// If lowers the branch that a constant condition chooses.
func If(n *core.Node) []*core.Tensor {
	if decided(n.Input(0)) {
		return n.RunSubgraph(subgraph(n, "then_branch"), nil)
	}
	return n.RunSubgraph(subgraph(n, "else_branch"), nil)
}

// iterations gathers what a loop's body gives at each iteration, besides the values that it carries.
type iterations [][]*core.Tensor

func collect(n *core.Node, scanned iterations, outputs []*core.Tensor) {
	for i, t := range outputs {
		scanned[i] = append(scanned[i], n.Merged(t))
	}
}

func stackIterations(n *core.Node, parts []*core.Tensor, along int) *core.Tensor {
	if len(parts) == 0 {
		fail.Unsupported("the results of each turn of a loop that has none")
	}
	return n.Stack(shapes.Axis(along, parts[0].Rank()+1), parts...)
}

// Loop lowers a loop's body once for each iteration.
func Loop(n *core.Node) []*core.Tensor {
	body, limit := subgraph(n, "body"), shapes.Huge
	if n.Optional(0) != nil {
		limit = n.ConstInt(0)
	}
	var carried []*core.Tensor
	for i := 2; i < len(n.Inputs); i++ {
		carried = append(carried, n.Input(i))
	}
	if len(body.Outputs) <= len(carried) {
		fail.Invalid("its body has too few outputs")
	}
	scanned := make(iterations, len(body.Outputs)-1-len(carried))
	condition := n.InputOr(1, core.Literal(1).As(decode.Bool))
	for iteration := 0; iteration < limit && decided(condition); iteration++ {
		counter := core.Vector(decode.Int64, iteration).Reshaped()
		outputs := n.RunSubgraph(body, append([]*core.Tensor{counter, condition}, carried...))
		condition = outputs[0]
		if n.Optional(1) == nil && iteration+1 < limit && !decided(condition) {
			fail.Unsupported("a body that ends a loop which has no condition, %s", fail.Disputed)
		}
		carried = outputs[1 : 1+len(carried)]
		collect(n, scanned, outputs[1+len(carried):])
	}
	results := slices.Clone(carried)
	for _, parts := range scanned {
		results = append(results, stackIterations(n, parts, 0))
	}
	return results
}

// Scan lowers a body once for each step of some sequences.
func Scan(n *core.Node) []*core.Tensor {
	if n.Opset < 9 {
		fail.UnsupportedWith("export with opset 9 or later", "Scan with a batch axis")
	}
	body, inputs := subgraph(n, "body"), n.CountAttr("num_scan_inputs")
	states := len(n.AllInputs()) - inputs
	if states < 0 || len(body.Outputs) < states {
		fail.Invalid("it has too few operands, or its body too few outputs")
	}
	list := func(name string, length int) []int {
		return shapes.RequireLen(name, n.IntsAttr(name, shapes.Repeat(0, length)), length)
	}
	sequences := make([]*core.Tensor, inputs) // with time as the first axis
	for i, along := range list("scan_input_axes", inputs) {
		x := n.Merged(n.Input(states + i))
		sequences[i] = n.MoveAxis(x, shapes.Axis(along, x.Rank()), 0)
		if sequences[i].Shape[0] != sequences[0].Shape[0] {
			fail.Invalid("the inputs that it scans differ in length")
		}
	}
	carried, length := slices.Clone(n.Inputs[:states]), sequences[0].Shape[0]
	scanned := make(iterations, len(body.Outputs)-states)
	for iteration := range length {
		for i, backwards := range list("scan_input_directions", inputs) {
			at := iteration
			if backwards != 0 {
				at = length - 1 - iteration
			}
			carried = append(carried, n.Item(sequences[i], 0, at))
		}
		outputs := n.RunSubgraph(body, carried)
		carried = slices.Clone(outputs[:states])
		collect(n, scanned, outputs[states:])
	}
	axes := list("scan_output_axes", len(scanned))
	for i, backwards := range list("scan_output_directions", len(scanned)) {
		if backwards != 0 {
			slices.Reverse(scanned[i])
		}
		carried = append(carried, stackIterations(n, scanned[i], axes[i]))
	}
	return carried
}
