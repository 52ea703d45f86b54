package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// If, Loop and Scan are run at load time: the branch that is taken, or each turn of the loop, is
// lowered in place. So conditions and counts must not depend on the inputs, though they may on shapes.

func (n *node) subgraph(name string) *decode.Graph {
	n.need(name)
	return attribute[*decode.Graph](n, name, nil)
}

// decided is the value of a condition.
func decided(condition *tensor) bool {
	if !condition.isConstant() {
		refuseWith("compute both sides and choose with Where, or loop a fixed number of times", "a condition that depends on the inputs")
	}
	return !condition.reshaped().is(0)
}

// plain is a single tensor, which does not vary by case.
func (b *builder) plain(t *tensor) *tensor {
	switch {
	case t.cases != nil:
		return b.merge(t.cases)
	case !t.isTensor():
		fail("a sequence or an empty optional stands where a tensor is needed")
	}
	return t
}

func branchOn(n *node) []*tensor {
	if decided(n.in(0)) {
		return n.scope.runSubgraph(n.subgraph("then_branch"), nil)
	}
	return n.scope.runSubgraph(n.subgraph("else_branch"), nil)
}

// turns gathers what a loop's body gives at each turn, besides the values that it carries.
type turns [][]*tensor

func (n *node) collect(scanned turns, outputs []*tensor) {
	for i, t := range outputs {
		scanned[i] = append(scanned[i], n.plain(t))
	}
}

func (n *node) stackTurns(parts []*tensor, along int) *tensor {
	if len(parts) == 0 {
		refuse("the results of each turn of a loop that has none")
	}
	return n.stack(axis(along, parts[0].rank()+1), parts...)
}

func loop(n *node) []*tensor {
	body, limit := n.subgraph("body"), farthest
	if n.optional(0) != nil {
		limit = n.scalarInt(0)
	}
	var carried []*tensor
	for i := 2; i < len(n.operands); i++ {
		carried = append(carried, n.in(i))
	}
	if len(body.Outputs) <= len(carried) {
		fail("its body has too few outputs")
	}
	scanned := make(turns, len(body.Outputs)-1-len(carried))
	condition := n.inOr(1, literal(1).as(decode.Bool))
	for turn := 0; turn < limit && decided(condition); turn++ {
		counter := vector(decode.Int64, turn).reshaped()
		outputs := n.scope.runSubgraph(body, append([]*tensor{counter, condition}, carried...))
		condition = outputs[0]
		if n.optional(1) == nil && turn+1 < limit && !decided(condition) {
			refuse("a body that ends a loop which has no condition, %s", disputed)
		}
		carried = outputs[1 : 1+len(carried)]
		n.collect(scanned, outputs[1+len(carried):])
	}
	results := slices.Clone(carried)
	for _, parts := range scanned {
		results = append(results, n.stackTurns(parts, 0))
	}
	return results
}

func scan(n *node) []*tensor {
	if n.opset < 9 {
		refuseWith("export with opset 9 or later", "Scan with a batch axis")
	}
	body, inputs := n.subgraph("body"), n.positive("num_scan_inputs")
	states := len(n.every()) - inputs
	if states < 0 || len(body.Outputs) < states {
		fail("it has too few operands, or its body too few outputs")
	}
	list := func(name string, length int) []int { return column(name, n.ints(name, repeat(0, length)), length) }
	sequences := make([]*tensor, inputs) // with time as the first axis
	for i, along := range list("scan_input_axes", inputs) {
		x := n.plain(n.in(states + i))
		sequences[i] = n.moveAxis(x, axis(along, x.rank()), 0)
		if sequences[i].shape[0] != sequences[0].shape[0] {
			fail("the inputs that it scans differ in length")
		}
	}
	carried, length := slices.Clone(n.operands[:states]), sequences[0].shape[0]
	scanned := make(turns, len(body.Outputs)-states)
	for turn := range length {
		for i, backwards := range list("scan_input_directions", inputs) {
			at := turn
			if backwards != 0 {
				at = length - 1 - turn
			}
			carried = append(carried, n.item(sequences[i], 0, at))
		}
		outputs := n.scope.runSubgraph(body, carried)
		carried = slices.Clone(outputs[:states])
		n.collect(scanned, outputs[states:])
	}
	axes := list("scan_output_axes", len(scanned))
	for i, backwards := range list("scan_output_directions", len(scanned)) {
		if backwards != 0 {
			slices.Reverse(scanned[i])
		}
		carried = append(carried, n.stackTurns(scanned[i], axes[i]))
	}
	return carried
}
