// Package prepare turns a problem into one graph and the goals to refute on its outputs.
package prepare

import (
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Problem is engine.Problem, which documents these types, in the engine's own terms.
type Problem struct {
	Models  []*graph.Model
	Same    [][2]int
	Feeds   []Feed
	Sets    spec.Sets
	Whole   []int
	Derived []Derivation
	Regions []Region
	Typed   bool

	// MayRestate says that equalities may be solved for an input, and cases be split by the sign of a divisor. A certificate
	// has no rule for either.
	MayRestate bool
	// KeepsCases says that no case may be split, since queries of other graphs must give the cases the same IDs.
	KeepsCases bool

	InputName func(input int) string
}

// Region is a box and the cases that apply in it, each a conjunction.
type Region struct {
	spec.Box
	Cases [][]Constraint

	origins []int // the case that each was split from, or nil
}

// Constraint says that an expression is at most 0 or, if Strict, below 0.
type Constraint struct {
	Linear
	Strict bool
	// Objective, unless nil, is to be made as large as may be. The constraint then says that it reaches a threshold.
	Objective *Linear
	// Level, unless nil, raises that threshold.
	Level *spec.Level

	divisor divisorSign
}

// Linear is the sum of its terms and a constant. Err is the relative error of each of its numbers.
type Linear struct {
	Terms      []Term
	Const, Err float64
	Symmetric  bool
}

// Term is a multiple of a variable.
type Term struct {
	Coef float64
	Var  Var
}

// Var is a variable of a problem.
type Var struct {
	Kind  Kind
	Index int32
}

// Kind says what a variable stands for.
type Kind uint8

// The kinds of variable.
const (
	Input Kind = iota
	Output
	Derived
)

func (k Kind) String() string { return [...]string{"input", "output", "derived variable"}[k] }

// Derivation defines a variable from one or more expressions.
type Derivation struct {
	Op     Op
	Args   []Linear
	Square bool
}

// Op is the operation of a Derivation.
type Op uint8

// The operations.
const (
	Product Op = iota
	Min
	Max
	Derivative
	Step
	Reciprocal
)
