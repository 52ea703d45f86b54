package lower

import (
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds what lets one lowering be written in terms of others.

// on is the node with other operands, for another operator's lowering to read with the same attributes.
func (n *node) on(operands ...*tensor) *node {
	other := *n
	other.operands = operands
	return &other
}

// attributes are those of a node that a lowering makes up. Integers must be int64.
type attributes = map[string]any

// configured is the node with other attributes, which are read as in the newest opset.
func (n *node) configured(a attributes) *node {
	other, source := *n, *n.source
	source.Attributes = a
	other.source, other.opset = &source, NewestOpset
	return &other
}

// fixedOrNil is an optional operand that must not depend on the inputs.
func (n *node) fixedOrNil(i int) *tensor {
	if n.optional(i) == nil {
		return nil
	}
	return n.fixed(i)
}

// shaped is an operand that must have the given shape, where -1 allows any length.
func (n *node) shaped(i int, shape ...int) *tensor {
	t := n.in(i)
	if !slices.EqualFunc(t.shape, shape, func(got, want int) bool { return got == want || want == -1 }) {
		fail("operand %d has shape %v, but needs %v", i+1, t.shape, shape)
	}
	return t
}

// scalarInt is a constant operand that holds one integer.
func (n *node) scalarInt(i int) int { return n.fixed(i).reshaped().ints()[0] }

// positive is an attribute that counts something.
func (n *node) positive(name string) int {
	n.need(name)
	v := n.int(name, 0)
	if v < 1 || v > n.widest {
		fail("%s is %d, but must be from 1 to %d", name, v, n.widest)
	}
	return v
}

// reals is a list attribute as a vector, which is empty if the attribute is absent.
func (n *node) reals(name string) *tensor {
	return vector(decode.Undefined, attribute[[]float32](n, name, nil)...)
}

// elementType is an attribute that names a type. Zero stands for the default too.
func (n *node) elementType(name string, otherwise decode.Type) decode.Type {
	kind := decode.Type(n.int(name, 0))
	if kind == decode.Undefined {
		kind = otherwise
	}
	if kind.Size() == 0 {
		refuse("element type %v", kind)
	}
	return kind
}

// section is a run of indices along one axis.
func (b *builder) section(t *tensor, axis, start, length int) *tensor {
	if start < 0 || length < 0 || start+length > t.shape[axis] {
		fail("shape %v has no elements %d to %d on axis %d", t.shape, start, start+length-1, axis)
	}
	if length == t.shape[axis] {
		return t.reshaped(t.shape...)
	}
	return b.take(t, axis, sequence(start, 1, length))
}

// item is t at one index of an axis, which it loses.
func (b *builder) item(t *tensor, axis, index int) *tensor {
	return b.section(t, axis, index, 1).reshaped(without(t.shape, axis)...)
}

// stack joins tensors of one shape along a new axis.
func (b *builder) stack(axis int, parts ...*tensor) *tensor {
	raised := make([]*tensor, len(parts))
	for i, part := range parts {
		if part.rank() != parts[0].rank() {
			fail("shapes %v and %v cannot be stacked", parts[0].shape, part.shape)
		}
		raised[i] = part.reshaped(inserted(part.shape, axis, 1)...)
	}
	return b.concat(axis, raised...)
}

// moveAxis moves one axis to another place, and keeps the order of the others.
func (b *builder) moveAxis(t *tensor, from, to int) *tensor {
	return b.permute(t, inserted(without(count(t.rank()), from), to, from)...)
}

// filled is a tensor of one repeated number.
func (b *builder) filled(v float64, kind decode.Type, shape ...int) *tensor {
	return b.expand(literal(v).as(kind), shape)
}

// tabulate is a constant whose elements a function gives, by their position.
func (b *builder) tabulate(kind decode.Type, shape []int, element func(i int) number) *tensor {
	out := b.constant(kind, shape)
	for i := range out.data {
		out.set(i, element(i))
	}
	return out
}

// times is the matrix product x·y.
func (b *builder) times(x, y *tensor) *tensor { return b.matMul(factor{tensor: x}, factor{tensor: y}) }

// timesTransposed is the matrix product x·yᵀ.
func (b *builder) timesTransposed(x, y *tensor) *tensor {
	return b.matMul(factor{tensor: x}, factor{y, true})
}

// either is x where the condition holds, and y elsewhere.
func (n *node) either(condition, x, y *tensor) *tensor {
	return n.exactly(func() *tensor { return where(n.on(condition, x, y)) })
}

// pi is π, which float64 holds to within 2⁻⁵².
func pi() *tensor { return scalar(number{v: math.Pi, err: 0x1p-52}) }

func without(shape []int, axis int) []int { return slices.Delete(slices.Clone(shape), axis, axis+1) }

func inserted(shape []int, axis, length int) []int {
	return slices.Insert(slices.Clone(shape), axis, length)
}

// partLength is the length of each of some equal parts of an axis.
func partLength(length, parts int) int {
	if parts < 1 || length%parts != 0 {
		fail("a length of %d does not split into %d parts", length, parts)
	}
	return length / parts
}
