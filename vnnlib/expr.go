package vnnlib

import (
	"iter"
	"slices"
	"sort"
)

// Op is the kind of an expression.
type Op uint8

// The kinds of expression: leaves, terms, comparisons of two terms, connectives, and more terms.
const (
	Input Op = iota
	Output
	Constant
	Add
	Sub // the negation of one operand, or the first minus the others
	Mul
	LessEq
	Less
	GreaterEq
	Greater
	Equal
	NotEqual
	And
	Or
	Not
	Abs // the magnitude of its one operand
	Div // the first operand divided by the others
	Min
	Max
	Ite        // the second operand where the first, a formula, holds, and otherwise the third
	Derivative // of the first operand with respect to the second, which is an Input
)

var opNames = [...]string{
	Input: "input", Output: "output", Constant: "constant", Add: "+", Sub: "-", Mul: "*",
	LessEq: "<=", Less: "<", GreaterEq: ">=", Greater: ">", Equal: "==", NotEqual: "!=",
	And: "and", Or: "or", Not: "not", Abs: "abs", Div: "/", Min: "min", Max: "max", Ite: "ite",
	Derivative: "derivative",
}

// String is the operator as VNN-LIB 2.0 writes it.
func (op Op) String() string { return opNames[op] }

// IsTerm reports whether such an expression is a number, as opposed to a formula.
func (op Op) IsTerm() bool { return op < LessEq || op > Not }

func (op Op) isComparison() bool { return LessEq <= op && op <= NotEqual }

// node is one expression in prefix order, in four bytes since files hold tens of millions. Beside
// the Op it has the index of a variable or a literal or, for the others, of the node after the
// last operand.
type node uint32

const (
	opBits   = 5
	maxNodes = 1<<(32-opBits) - 1
)

func newNode(op Op, arg int) node { return node(arg)<<opBits | node(op) }
func (n node) op() Op             { return Op(n & (1<<opBits - 1)) }
func (n node) arg() int32         { return int32(n >> opBits) }

// Expr is a term or a formula of a query. It is small and comparable.
type Expr struct {
	q  *Query
	at int32
}

// Op is the expression's kind.
func (e Expr) Op() Op { return e.q.nodes[e.at].op() }

// Index is the number of an Input or Output.
func (e Expr) Index() int { return int(e.q.nodes[e.at].arg()) }

// Number is the value of a Constant.
func (e Expr) Number() Number { return e.q.number(e.Index()) }

func (q *Query) number(index int) Number {
	l := &q.literals[index]
	return Number{l.near, q.source[l.offset : l.offset+int32(l.length)], l.side}
}

// Args yields the operands. A leaf has none.
func (e Expr) Args() iter.Seq[Expr] {
	return func(yield func(Expr) bool) {
		for arg, end := (Expr{e.q, e.at + 1}), e.end(); arg.at < end && yield(arg); {
			arg.at = arg.end()
		}
	}
}

// Sides returns the two operands of a comparison.
func (e Expr) Sides() (left, right Expr) {
	left = Expr{e.q, e.at + 1}
	return left, Expr{e.q, left.end()}
}

// Leaves yields every variable and constant in the expression.
func (e Expr) Leaves() iter.Seq[Expr] {
	return func(yield func(Expr) bool) {
		for i, n := range e.q.nodes[e.at:e.end()] {
			if n.op() <= Constant && !yield(Expr{e.q, e.at + int32(i)}) {
				return
			}
		}
	}
}

// Has reports whether the expression, or any part of it, is of some kind.
func (e Expr) Has(op Op) bool {
	return slices.ContainsFunc(e.q.nodes[e.at:e.end()], func(n node) bool { return n.op() == op })
}

// Line is the line on which the assertion that holds e starts.
func (e Expr) Line() int {
	all := e.q.assertions
	next := sort.Search(len(all), func(i int) bool { return all[i].root > e.at })
	line, _ := e.q.position(int(all[next-1].offset))
	return line
}

func (e Expr) end() int32 {
	if n := e.q.nodes[e.at]; n.op() > Constant {
		return n.arg()
	}
	return e.at + 1
}
