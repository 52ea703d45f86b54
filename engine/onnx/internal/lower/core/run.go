package core

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/fail"
)

// A Lowering writes a node in terms of the builder's operations, and returns its result.
type Lowering func(*Node) *Tensor

// Recipe is what Run needs to know of an operator. The fields are those of its row in the table.
type Recipe struct {
	Apply    func(*Node) []*Tensor // the lowering, for operands that do not vary by case
	Rounding Rounding
	Extra    int
	Wraps    func(*Node) bool // nil if no integer result can wrap around
	Narrow   bool             // see requireNarrow
	Indices  IndexInputs
}

// IndexInputs describes the inputs of an operator that hold indices, and may be computed.
type IndexInputs struct {
	Positions []int // their positions among the inputs
	// Reach is the range of values that one element of such an input can usefully have, for the first input x.
	Reach   func(n *Node, x *Tensor, operand, element int) (lo, hi int)
	Clamped bool // an index outside that range acts as the nearest end, where other operators fail
	LooksUp bool // the lowering can also take computed indices as they are, without cases
}

// Run lowers the node by a recipe, case by case if it has to, and records how a runtime rounds it.
func (n *Node) Run(op Recipe) []*Tensor {
	if slices.ContainsFunc(n.Inputs, func(t *Tensor) bool { return t != nil && !t.IsTensor() }) {
		fail.Invalid("a sequence or an empty optional stands where a tensor is needed")
	}
	for _, i := range op.Indices.Positions {
		if t := n.Optional(i); t != nil && t.IsComputed() && (!op.Indices.LooksUp || !n.suitsLookUp()) {
			n.Inputs[i] = n.enumerate(op.Indices, i)
		}
	}
	starts, varies := map[graph.Value][]int{}, false
	for _, t := range n.Inputs {
		if t != nil && t.cases != nil {
			for _, s := range t.cases.selectors {
				starts[s.base] = append(starts[s.base], s.starts...)
			}
			varies = true
		}
	}
	if !varies {
		return n.applyRounded(op)
	}
	return n.runByCase(op, starts)
}

func (n *Node) runByCase(op Recipe, starts map[graph.Value][]int) []*Tensor {
	var rows [][]*Tensor           // the results of each case
	done := map[string][]*Tensor{} // by the identities of the operands
	ids := map[*Tensor]int{}
	shared := map[string]*Tensor{} // by contents
	one := *n
	one.Inputs = make([]*Tensor, len(n.Inputs))
	selectors := n.combine(starts, func(values map[graph.Value]int) {
		var key []byte
		for i, t := range n.Inputs {
			if t != nil && t.cases != nil {
				t = t.cases.where(values)
			}
			if one.Inputs[i] = t; t != nil && ids[t] == 0 {
				ids[t], t.openBias = len(ids)+1, nil
			}
			key = binary.AppendUvarint(key, uint64(ids[t]))
		}
		if done[string(key)] == nil {
			results := one.applyRounded(op)
			for i, t := range results {
				results[i] = shareEqual(shared, t)
			}
			done[string(key)] = results
		}
		rows = append(rows, done[string(key)])
	})
	results := make([]*Tensor, len(rows[0]))
	for i := range results {
		c := &cases{selectors: selectors}
		for _, row := range rows {
			c.tensors = append(c.tensors, row[i])
		}
		switch list, _ := c.distinct(); {
		case len(list) == 1:
			results[i] = list[0]
		case list[0].Type.IsFloat() && c.uniform():
			results[i] = n.merge(c)
		default:
			results[i] = &Tensor{Type: list[0].Type, cases: c}
		}
	}
	return results
}

// shareEqual returns the tensor equal to t that was seen first, which spares later work on the cases.
func shareEqual(seen map[string]*Tensor, t *Tensor) *Tensor {
	const maxLen = 4096 // larger ones cost more to compare than sharing saves
	if t.Len() > maxLen || t.IsComputed() && t.Len() > 0 {
		return t
	}
	if t.unpack(); t.errs != nil {
		return t
	}
	key := append(make([]byte, 0, 16+8*t.Len()), byte(t.Rank()))
	for _, length := range t.Shape {
		key = binary.AppendUvarint(key, uint64(length))
	}
	for _, v := range t.data {
		key = binary.LittleEndian.AppendUint64(key, math.Float64bits(v))
	}
	if first, ok := seen[string(key)]; ok {
		return first
	}
	seen[string(key)] = t
	return t
}
