package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// Sequences and optionals exist only at load time: their lengths, and the positions in them, are
// constant. An optional that holds something is that thing itself.

// The kinds of what is not a tensor.
const (
	sequenceKind decode.Type = -1 - iota
	absentKind               // an empty optional
)

func (t *tensor) isTensor() bool { return t.kind != sequenceKind && t.kind != absentKind }

func (b *builder) sequenceOf(items ...*tensor) *tensor {
	b.spend(weightCost, len(items))
	s := &tensor{kind: sequenceKind, shape: []int{0}, items: make([]*tensor, len(items))}
	for i, t := range items {
		s.items[i] = b.plain(t)
		s.items[i].unbiased = nil
	}
	return s
}

// items is the first operand, which must be a sequence.
func (n *node) items() []*tensor {
	if n.in(0).kind != sequenceKind {
		fail("operand 1 is not a sequence")
	}
	return n.in(0).items
}

// oneResult adapts a lowering with one result to the operators that take more than tensors.
func oneResult(f lowering) func(*node) []*tensor {
	return func(n *node) []*tensor { return []*tensor{f(n)} }
}

func sequenceConstruct(n *node) *tensor { return n.sequenceOf(n.every()...) }
func sequenceEmpty(n *node) *tensor     { return n.sequenceOf() }
func sequenceLength(n *node) *tensor    { return vector(decode.Int64, len(n.items())).reshaped() }
func sequenceAt(n *node) *tensor        { return n.items()[inside(n.scalarInt(1), len(n.items()))] }

func sequenceInsert(n *node) *tensor {
	items := n.items()
	at := len(items)
	if n.optional(2) != nil && n.scalarInt(2) != at {
		at = inside(n.scalarInt(2), len(items))
	}
	return n.sequenceOf(slices.Insert(slices.Clone(items), at, n.in(1))...)
}

func sequenceErase(n *node) *tensor {
	items, at := n.items(), -1
	if n.optional(1) != nil {
		at = n.scalarInt(1)
	}
	at = inside(at, len(items))
	return n.sequenceOf(slices.Delete(slices.Clone(items), at, at+1)...)
}

func concatFromSequence(n *node) *tensor {
	n.need("axis")
	items := n.items()
	if len(items) == 0 {
		fail("the sequence is empty")
	}
	if n.flag("new_axis") {
		return n.stack(axis(n.int("axis", 0), items[0].rank()+1), items...)
	}
	return n.concat(axis(n.int("axis", 0), items[0].rank()), items...)
}

func splitToSequence(n *node) *tensor {
	x := n.plain(n.in(0))
	along := axis(n.int("axis", 0), x.rank())
	size, lengths := x.shape[along], []int{1}
	if n.optional(1) != nil {
		lengths = n.fixed(1).ints()
	}
	if n.optional(1) == nil || n.in(1).rank() == 0 { // one length for all but the last
		each := lengths[0]
		if each < 1 {
			fail("it splits into lengths of %d", each)
		}
		lengths = repeat(each, size/each)
		if size%each != 0 {
			lengths = append(lengths, size%each)
		}
	}
	n.spend(nodeCost, len(lengths))
	var items []*tensor
	start := 0
	for _, length := range lengths {
		part := n.section(x, along, start, length)
		if n.optional(1) == nil && n.int("keepdims", 1) == 0 {
			part = n.item(part, along, 0)
		}
		items = append(items, part)
		start += length
	}
	if start != size {
		fail("%d elements do not split into %v", size, lengths)
	}
	return n.sequenceOf(items...)
}

func sequenceMap(n *node) []*tensor {
	body, length := n.subgraph("body"), len(n.items())
	mapped := make(turns, len(body.Outputs))
	for turn := range length {
		inputs := slices.Clone(n.every())
		for i, t := range inputs {
			if t.kind != sequenceKind {
				continue
			}
			if len(t.items) != length {
				fail("its sequences differ in length")
			}
			inputs[i] = t.items[turn]
		}
		n.collect(mapped, n.scope.runSubgraph(body, inputs))
	}
	results := make([]*tensor, len(mapped))
	for i, items := range mapped {
		results[i] = n.sequenceOf(items...)
	}
	return results
}

func optional(n *node) *tensor { return n.inOr(0, &tensor{kind: absentKind, shape: []int{0}}) }

func optionalHasElement(n *node) *tensor {
	return scalar(truth(optional(n).kind != absentKind)).as(decode.Bool)
}

func optionalGetElement(n *node) *tensor {
	if n.in(0).kind == absentKind {
		fail("the optional is empty")
	}
	return n.in(0)
}
