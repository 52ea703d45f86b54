package vnnlib

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// String writes the query in its own version, a statement to a line, without its comments.
func (q *Query) String() string {
	var b strings.Builder
	if q.Version == 1 {
		for i := range q.inputs {
			fmt.Fprintf(&b, "(declare-const X_%d Real)\n", i)
		}
		for i := range q.outputs {
			fmt.Fprintf(&b, "(declare-const Y_%d Real)\n", i)
		}
	} else {
		b.WriteString("(vnnlib-version <2.0>)\n")
		for _, net := range q.Networks {
			net.write(&b)
		}
	}
	for e := range q.Assertions() {
		b.WriteString("(assert ")
		e.write(&b)
		b.WriteString(")\n")
	}
	return b.String()
}

func (n Network) write(b *strings.Builder) {
	b.WriteString("(declare-network " + n.Name)
	if n.EqualTo != "" {
		fmt.Fprintf(b, " (equal-to %s)", n.EqualTo)
	}
	if n.IsomorphicTo != "" {
		fmt.Fprintf(b, " (isomorphic-to %s)", n.IsomorphicTo)
	}
	for _, t := range n.Inputs {
		fmt.Fprintf(b, " (declare-input %s)", t.header())
	}
	for _, t := range n.Hidden {
		node := strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", `\n`, "\t", `\t`).Replace(t.Node)
		fmt.Fprintf(b, ` (declare-hidden %s "%s")`, t.header(), node)
	}
	for _, t := range n.Outputs {
		fmt.Fprintf(b, " (declare-output %s)", t.header())
	}
	b.WriteString(")\n")
}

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
		b.WriteString(e.Number().text)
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
