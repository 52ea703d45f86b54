// Package vnnlib turns the text of a VNN-LIB 1.0 or 2.0 property into a typed query, and reads and
// writes its witnesses. A query describes the bad behaviour: it is satisfiable if the property is
// violated.
//
// Variables are numbered across the whole query. The inputs of all networks, each flattened in
// row-major order, make up one vector. So do the outputs, each network's followed by its hidden
// tensors.
package vnnlib

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"
)

// Query is a parsed property. It is read-only, and safe for concurrent use.
type Query struct {
	// Version is the major version of VNN-LIB, 1 or 2.
	Version int
	// Networks lists the declared networks. Version 1 has one, without a name, whose tensors are X and Y.
	Networks []Network
	// Free lists the query's own variables, except those that it equates with a term. They are scalars, and count
	// as inputs that come after those of the networks.
	Free []Tensor

	file, source    string
	inputs, outputs int
	integers        [2][]int // the inputs and the outputs that are declared Int
	nodes           []node
	literals        []literal
	assertions      []assertion
}

// Network is the declaration of a network.
type Network struct {
	Name string
	// EqualTo or IsomorphicTo, if set, names an earlier network.
	EqualTo, IsomorphicTo   string
	Inputs, Hidden, Outputs []Tensor
}

// Tensor is the declaration of a tensor.
type Tensor struct {
	Name  string
	Type  string // "real" or an ONNX element type, in lower case
	Shape []int
	Node  string // for a hidden tensor, the name of the ONNX value
	First int    // the index of its first element among the query's inputs or outputs
}

// Len is the number of elements. The shape [0], which published files give to a scalar, has one.
func (t Tensor) Len() int {
	n := 1
	for _, d := range t.Shape {
		n *= max(d, 1)
	}
	return n
}

// Size is the number of input variables and of output variables, hidden ones included.
func (q *Query) Size() (inputs, outputs int) { return q.inputs, q.outputs }

// Integers lists the variables of a kind, Input or Output, that are declared Int.
func (q *Query) Integers(kind Op) []int { return slices.Clone(q.integers[kind]) }

// Assertions yields the asserted formulas, all of which must hold.
func (q *Query) Assertions() iter.Seq[Expr] {
	return func(yield func(Expr) bool) {
		for _, a := range q.assertions {
			if !yield(Expr{q, a.root}) {
				return
			}
		}
	}
}

// assertion ties a formula's first node to its offset in the text.
type assertion struct{ root, offset int32 }

// Error is a fault at a place in a query's text.
type Error struct {
	File         string
	Line, Column int // counted from 1; columns in characters
	Message      string
}

// Error returns "file:line:column: message".
func (e *Error) Error() string {
	return fmt.Sprintf("%s:%d:%d: %s", e.File, e.Line, e.Column, e.Message)
}

func (q *Query) errorf(offset int, format string, args ...any) error {
	line, column := q.position(offset)
	return &Error{q.file, line, column, fmt.Sprintf(format, args...)}
}

// position finds the line and column of an offset. Lines end in LF, CRLF or CR.
func (q *Query) position(offset int) (line, column int) {
	before := q.source[:offset]
	line = 1 + strings.Count(before, "\n") + strings.Count(before, "\r") - strings.Count(before, "\r\n")
	return line, 1 + utf8.RuneCountInString(before[strings.LastIndexAny(before, "\r\n")+1:])
}
