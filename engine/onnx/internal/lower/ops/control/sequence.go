package control

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Sequences and optionals exist only at load time: their lengths, and the positions in them, are
// constant. An optional that holds something is that thing itself.

func sequenceOf(b *core.Builder, items ...*core.Tensor) *core.Tensor {
	b.Spend(core.WeightCost, len(items))
	s := &core.Tensor{Type: core.SequenceType, Shape: []int{0}, Items: make([]*core.Tensor, len(items))}
	for i, t := range items {
		s.Items[i] = b.Merged(t)
		s.Items[i].Share()
	}
	return s
}

// inputItems is the first operand, which must be a sequence.
func inputItems(n *core.Node) []*core.Tensor {
	if n.Input(0).Type != core.SequenceType {
		fail.Invalid("operand 1 is not a sequence")
	}
	return n.Input(0).Items
}

// OneResult adapts a lowering with one result to the operators that take more than tensors.
func OneResult(f core.Lowering) func(*core.Node) []*core.Tensor {
	return func(n *core.Node) []*core.Tensor { return []*core.Tensor{f(n)} }
}

// SequenceConstruct is the sequence of its inputs.
func SequenceConstruct(n *core.Node) *core.Tensor { return sequenceOf(n.Builder, n.AllInputs()...) }

// SequenceEmpty is a sequence without items.
func SequenceEmpty(n *core.Node) *core.Tensor { return sequenceOf(n.Builder) }

// SequenceLength is the number of items.
func SequenceLength(n *core.Node) *core.Tensor {
	return core.Vector(decode.Int64, len(inputItems(n))).Reshaped()
}

// SequenceAt is the item at a position.
func SequenceAt(n *core.Node) *core.Tensor {
	return inputItems(n)[shapes.Index(n.ConstInt(1), len(inputItems(n)))]
}

// SequenceInsert adds an item at a position, or at the end.
func SequenceInsert(n *core.Node) *core.Tensor {
	items := inputItems(n)
	at := len(items)
	if n.Optional(2) != nil && n.ConstInt(2) != at {
		at = shapes.Index(n.ConstInt(2), len(items))
	}
	return sequenceOf(n.Builder, slices.Insert(slices.Clone(items), at, n.Input(1))...)
}

// SequenceErase drops the item at a position, or the last.
func SequenceErase(n *core.Node) *core.Tensor {
	items, at := inputItems(n), -1
	if n.Optional(1) != nil {
		at = n.ConstInt(1)
	}
	at = shapes.Index(at, len(items))
	return sequenceOf(n.Builder, slices.Delete(slices.Clone(items), at, at+1)...)
}

// ConcatFromSequence joins the items along an axis, which may be a new one.
func ConcatFromSequence(n *core.Node) *core.Tensor {
	n.RequireAttr("axis")
	items := inputItems(n)
	if len(items) == 0 {
		fail.Invalid("the sequence is empty")
	}
	if n.BoolAttr("new_axis") {
		return n.Stack(shapes.Axis(n.IntAttr("axis", 0), items[0].Rank()+1), items...)
	}
	return n.Concat(shapes.Axis(n.IntAttr("axis", 0), items[0].Rank()), items...)
}

// SplitToSequence cuts a tensor into items along an axis.
func SplitToSequence(n *core.Node) *core.Tensor {
	x := n.Merged(n.Input(0))
	along := shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	size, lengths := x.Shape[along], []int{1}
	if n.Optional(1) != nil {
		lengths = n.ConstInput(1).Ints()
	}
	if n.Optional(1) == nil || n.Input(1).Rank() == 0 { // one length for all but the last
		each := lengths[0]
		if each < 1 {
			fail.Invalid("it splits into lengths of %d", each)
		}
		lengths = shapes.Repeat(each, size/each)
		if size%each != 0 {
			lengths = append(lengths, size%each)
		}
	}
	n.Spend(core.NodeCost, len(lengths))
	var items []*core.Tensor
	start := 0
	for _, length := range lengths {
		part := n.Slice(x, along, start, length)
		if n.Optional(1) == nil && n.IntAttr("keepdims", 1) == 0 {
			part = n.Item(part, along, 0)
		}
		items = append(items, part)
		start += length
	}
	if start != size {
		fail.Invalid("%d elements do not split into %v", size, lengths)
	}
	return sequenceOf(n.Builder, items...)
}

// SequenceMap lowers a body once for each item.
func SequenceMap(n *core.Node) []*core.Tensor {
	body, length := subgraph(n, "body"), len(inputItems(n))
	mapped := make(iterations, len(body.Outputs))
	for iteration := range length {
		inputs := slices.Clone(n.AllInputs())
		for i, t := range inputs {
			if t.Type != core.SequenceType {
				continue
			}
			if len(t.Items) != length {
				fail.Invalid("its sequences differ in length")
			}
			inputs[i] = t.Items[iteration]
		}
		collect(n, mapped, n.RunSubgraph(body, inputs))
	}
	results := make([]*core.Tensor, len(mapped))
	for i, items := range mapped {
		results[i] = sequenceOf(n.Builder, items...)
	}
	return results
}

// Optional is its input, or an empty optional if it has none.
func Optional(n *core.Node) *core.Tensor {
	return n.InputOr(0, &core.Tensor{Type: core.AbsentType, Shape: []int{0}})
}

// OptionalHasElement tells whether an optional holds something.
func OptionalHasElement(n *core.Node) *core.Tensor {
	return core.Scalar(num.Bool(Optional(n).Type != core.AbsentType)).As(decode.Bool)
}

// OptionalGetElement is what an optional holds.
func OptionalGetElement(n *core.Node) *core.Tensor {
	if n.Input(0).Type == core.AbsentType {
		fail.Invalid("the optional is empty")
	}
	return n.Input(0)
}
