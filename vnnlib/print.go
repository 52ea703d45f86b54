package vnnlib

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

func (t Tensor) header() string { return t.Name + " " + t.Type + " " + list(t.Shape) }

// list writes a shape or an index.
func list(values []int) string { return strings.ReplaceAll(fmt.Sprint(values), " ", ",") }

// String writes the expression, with numbers as the file spells them.
func (e Expr) String() string {
	var b strings.Builder
	e.write(&b)
	return b.String()
}

func (e Expr) write(b *strings.Builder) {
	op := e.Op()
	switch {
	case op == Constant:
		if n := e.Number(); n.text != "" {
			b.WriteString(n.text)
		} else {
			fmt.Fprint(b, n.near)
		}
		return
	case op < Constant:
		b.WriteString(e.q.Name(op, e.Index()))
		return
	case op == Equal && e.q.Version == 1:
		b.WriteString("(=")
	default:
		b.WriteString("(" + op.String())
	}
	for arg := range e.Args() {
		b.WriteByte(' ')
		arg.write(b)
	}
	b.WriteByte(')')
}

// Name is the query's name for an Input or Output, such as X_3 or X[0,3]. It is empty if there is
// no such variable.
func (q *Query) Name(op Op, index int) string {
	if k := index - (q.inputs - len(q.Free)); op == Input && k >= 0 && k < len(q.Free) {
		return q.Free[k].Name
	}
	for _, net := range q.Networks {
		tensors := net.Inputs
		if op == Output {
			tensors = slices.Concat(net.Outputs, net.Hidden)
		}
		for _, t := range tensors {
			if index >= t.First && index < t.First+t.Len() {
				return t.element(index-t.First, q.Version)
			}
		}
	}
	return ""
}

func (t Tensor) element(offset, version int) string {
	if version == 1 {
		return t.Name + "_" + strconv.Itoa(offset)
	}
	if len(t.Shape) == 0 {
		return t.Name
	}
	index := make([]int, len(t.Shape))
	for axis, size := range slices.Backward(t.Shape) {
		index[axis], offset = offset%max(size, 1), offset/max(size, 1)
	}
	return t.Name + list(index)
}
