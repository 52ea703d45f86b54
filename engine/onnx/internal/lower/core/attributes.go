package core

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// HasAttr reports whether the node has an attribute.
func (n *Node) HasAttr(name string) bool { return n.Source.Attributes[name] != nil }

// RequireAttr fails unless an attribute is given.
func (n *Node) RequireAttr(name string) {
	if !n.HasAttr(name) {
		fail.Invalid("attribute %s is missing", name)
	}
}

// Attr is the value of an attribute, which must have the type T, or else a default.
func Attr[T any](n *Node, name string, otherwise T) T {
	if !n.HasAttr(name) {
		return otherwise
	}
	v, ok := n.Source.Attributes[name].(T)
	if !ok {
		fail.Invalid("attribute %s has the wrong type", name)
	}
	return v
}

// StringAttr is a string attribute, or a default.
func (n *Node) StringAttr(name, otherwise string) string { return Attr(n, name, otherwise) }

// BoolAttr reports whether an integer attribute is given and is not 0.
func (n *Node) BoolAttr(name string) bool { return n.IntAttr(name, 0) != 0 }

// IntAttr is an integer attribute, or a default.
func (n *Node) IntAttr(name string, otherwise int) int {
	return int(max(-shapes.Huge, min(Attr(n, name, int64(otherwise)), shapes.Huge)))
}

// CountAttr is an attribute that must be given, and counts something.
func (n *Node) CountAttr(name string) int {
	n.RequireAttr(name)
	v := n.IntAttr(name, 0)
	if v < 1 || v > n.MaxLen {
		fail.Invalid("%s is %d, but must be from 1 to %d", name, v, n.MaxLen)
	}
	return v
}

// IntsAttr is a list of integers, or a default.
func (n *Node) IntsAttr(name string, otherwise []int) []int {
	if !n.HasAttr(name) {
		return otherwise
	}
	return Vector(decode.Int64, Attr[[]int64](n, name, nil)...).Ints()
}

// SizedAttr is a list attribute of a known length, whose elements default to the least value allowed.
func (n *Node) SizedAttr(name string, length, least int) []int {
	list := n.IntsAttr(name, shapes.Repeat(least, length))
	if len(list) != length || slices.ContainsFunc(list, func(v int) bool { return v < least || v > n.MaxLen }) {
		fail.Invalid("%s is %v, but must be %d numbers from %d to %d", name, list, length, least, n.MaxLen)
	}
	return list
}

// FloatAttr is a float attribute as a scalar. Like the attribute, its default is a float32.
func (n *Node) FloatAttr(name string, otherwise float32) *Tensor {
	return Vector(decode.Undefined, Attr(n, name, otherwise)).Reshaped()
}

// FloatsAttr is a list attribute as a vector, which is empty if the attribute is absent.
func (n *Node) FloatsAttr(name string) *Tensor {
	return Vector(decode.Undefined, Attr[[]float32](n, name, nil)...)
}

// TypeAttr is an attribute that names a type. Zero stands for the default too.
func (n *Node) TypeAttr(name string, otherwise decode.Type) decode.Type {
	kind := decode.Type(n.IntAttr(name, 0))
	if kind == decode.Undefined {
		kind = otherwise
	}
	if kind.Size() == 0 {
		fail.Unsupported("element type %v", kind)
	}
	return kind
}

// IntsArg is a setting that older opsets give as an attribute and newer ones as input i. It is nil
// when absent.
func (n *Node) IntsArg(name string, i int) []int {
	if n.IsInput(name, i) {
		return n.ConstInput(i).Ints()
	}
	return n.IntsAttr(name, nil)
}

// FloatArg is like IntsArg, for one real number.
func (n *Node) FloatArg(name string, i int, otherwise float32) *Tensor {
	if n.IsInput(name, i) {
		return n.Input(i).Reshaped()
	}
	return n.FloatAttr(name, otherwise)
}

// IsInput reports whether a setting is given as input i. It must not also be given as an attribute.
func (n *Node) IsInput(name string, i int) bool {
	if n.Optional(i) != nil && n.HasAttr(name) {
		fail.Invalid("%s is given both as an attribute and as an operand", name)
	}
	return n.Optional(i) != nil
}

// AxesArg is the attribute "axes", or else input i, for a tensor of some rank. It defaults to all the axes.
func (n *Node) AxesArg(i, rank int) []int {
	if list := n.IntsArg("axes", i); len(list) > 0 {
		return shapes.Axes(list, rank)
	}
	return shapes.Iota(rank)
}
