package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/rewrite"
)

// node is what a lowering sees: an ONNX node with its operands, and the builder.
type node struct {
	*builder
	source   *decode.Node
	opset    int
	operands []*tensor      // nil where omitted
	uses     map[string]int // of the tensors in its graph
	scope    runner
	kernel   rewrite.Kernel // in a variant
}

// wants reports whether anything reads a result.
func (n *node) wants(i int) bool { return i < len(n.source.Outputs) && n.uses[n.source.Outputs[i]] > 0 }

// optional is an operand, or nil.
func (n *node) optional(i int) *tensor {
	if i < len(n.operands) {
		return n.operands[i]
	}
	return nil
}

// in is an operand that must be there.
func (n *node) in(i int) *tensor {
	t := n.optional(i)
	if t == nil {
		fail("operand %d is missing", i+1)
	}
	return t
}

// inOr is an operand, or a default.
func (n *node) inOr(i int, otherwise *tensor) *tensor {
	if t := n.optional(i); t != nil {
		return t
	}
	return otherwise
}

// every is the operands of an operator that takes one or more.
func (n *node) every() []*tensor {
	for i := range max(len(n.operands), 1) {
		n.in(i)
	}
	return n.operands
}

// fixed is an operand that must not depend on the inputs.
func (n *node) fixed(i int) *tensor {
	if !n.in(i).isConstant() {
		name := "" // of an operand that a lowering made up
		if i < len(n.source.Inputs) {
			name = n.source.Inputs[i]
		}
		refuse("a computed value for operand %d, %q,", i+1, name)
	}
	return n.in(i)
}

// ranked is an operand with at least the given number of axes.
func (n *node) ranked(i, least int) *tensor {
	if n.in(i).rank() < least {
		fail("operand %d has shape %v, but needs at least %d axes", i+1, n.in(i).shape, least)
	}
	return n.in(i)
}

func (n *node) has(name string) bool { return n.source.Attributes[name] != nil }

// need fails unless an attribute is given.
func (n *node) need(name string) {
	if !n.has(name) {
		fail("attribute %s is missing", name)
	}
}

func attribute[T any](n *node, name string, otherwise T) T {
	if !n.has(name) {
		return otherwise
	}
	v, ok := n.source.Attributes[name].(T)
	if !ok {
		fail("attribute %s has the wrong type", name)
	}
	return v
}

func (n *node) text(name, otherwise string) string { return attribute(n, name, otherwise) }

func (n *node) flag(name string) bool { return n.int(name, 0) != 0 }

func (n *node) int(name string, otherwise int) int {
	return int(max(-farthest, min(attribute(n, name, int64(otherwise)), farthest)))
}

// real is a float attribute as a scalar. Like the attribute, its default is a float32.
func (n *node) real(name string, otherwise float32) *tensor {
	return vector(decode.Undefined, attribute(n, name, otherwise)).reshaped()
}

func (n *node) ints(name string, otherwise []int) []int {
	if !n.has(name) {
		return otherwise
	}
	return vector(decode.Int64, attribute[[]int64](n, name, nil)...).ints()
}

// list is a setting that older opsets give as an attribute and newer ones as operand i. It is nil
// when absent.
func (n *node) list(name string, i int) []int {
	if n.givenAsOperand(name, i) {
		return n.fixed(i).ints()
	}
	return n.ints(name, nil)
}

// setting is like list, for one real number.
func (n *node) setting(name string, i int, otherwise float32) *tensor {
	if n.givenAsOperand(name, i) {
		return n.in(i).reshaped()
	}
	return n.real(name, otherwise)
}

func (n *node) givenAsOperand(name string, i int) bool {
	if n.optional(i) != nil && n.has(name) {
		fail("%s is given both as an attribute and as an operand", name)
	}
	return n.optional(i) != nil
}

// axes is the attribute or operand of that name, for a tensor of some rank. It defaults to all.
func (n *node) axes(i, rank int) []int {
	if list := n.list("axes", i); len(list) > 0 {
		return distinctAxes(list, rank)
	}
	return count(rank)
}

// sized is a list attribute of a known length, whose elements default to the least value allowed.
func (n *node) sized(name string, length, least int) []int {
	list := n.ints(name, repeat(least, length))
	if len(list) != length || slices.ContainsFunc(list, func(v int) bool { return v < least || v > n.widest }) {
		fail("%s is %v, but must be %d numbers from %d to %d", name, list, length, least, n.widest)
	}
	return list
}
