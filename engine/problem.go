package engine

import (
	"context"

	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/network"
)

// Problem describes the inputs that violate a property: those in some region that meet one of the
// region's cases. All its numbers are taken as exact.
type Problem struct {
	// Networks are evaluated side by side. Their input vectors are joined in this order into the
	// problem's inputs, and their output vectors into its outputs. A network may be listed twice.
	Networks []*network.Network
	// Same lists pairs of inputs that are equal.
	Same [][2]int
	// Feeds lists the inputs that are outputs of another network.
	Feeds []Feed
	// Balls and Choices restrict the inputs in every region. No input may be in two of them.
	Balls   []Ball
	Choices []Choice
	// Whole lists inputs that a counterexample must give whole numbers. A proof makes no use of that, so
	// one with few values should also be a Choice.
	Whole []int
	// Derived defines further variables. Each may use those before it.
	Derived []Derivation
	// Regions holds the cases, grouped by their box.
	Regions []Region
	// Typed says that the problem's numbers, and the arithmetic on them, may be rounded to the networks' input type, as
	// in a VNN-LIB 2.0 query that declares float32. A proof then covers that rounding too, unless it is for Real.
	Typed bool
	// OverReals says that the problem is stated over the real numbers. Unless Options.Arithmetic is set, a
	// proof for Real is then accepted, once a search for a counterexample that rounding makes has found none.
	OverReals bool
	// Accept, if set, is asked about each counterexample that meets a case, and may refuse it. The search then goes on.
	// It may be called from any goroutine.
	Accept func(inputs, outputs []float64) bool
	// Runtime, if set, runs the networks as they will be run in use, for example in onnxruntime. It decides about each
	// counterexample whose margin is so thin that rounding matters. If a network is not Plain, it decides about all of
	// them, and a proof counts only if the runtime agrees with the network at a few points.
	//
	// An error that matches errors.ErrUnsupported says that there is no such runtime. Any other says that it failed on
	// this input. It may be called from any goroutine.
	Runtime func(inputs []float64) (outputs []float64, err error)
	// InputName, if set, names an input in Result.Reason.
	InputName func(input int) string
	// Original, if set, returns the same question as it was before the caller simplified it. Check falls back on it if
	// a certificate was not made for this form of the problem.
	Original func(context.Context) (Problem, error)

	mayRestate bool // as in prepare.Problem
	rulesOnly  bool // as in run.Settings
}

// Region is a box of inputs, and the cases that apply in it. A box with a lower bound above its upper
// bound is empty. Verify takes infinite bounds too, but may then have to answer Unknown.
type Region struct {
	Lower, Upper []float64
	Cases        []Case
}

// Case is a conjunction of constraints. An empty case is always met.
//
// Two opposite constraints on inputs are an equality. If every case has it, the engine may solve it for one input.
// In a counterexample, that input then has the nearest number of its type to the solution.
type Case []Constraint

// Constraint says that a linear expression is at most 0 or, if Strict, below 0.
type Constraint struct {
	Linear
	Strict bool
}

// Linear is the sum of its terms and a constant.
type Linear struct {
	Terms []Term
	Const float64
	// Err allows for numbers that float64 cannot hold: the true value of each coefficient, and of
	// the constant, lies within Err times its magnitude. A proof holds for all such values.
	Err float64
	// Symmetric says that coefficients of the same magnitude have the same error. Then 0.1·a - 0.1·b is known to be a
	// multiple of a - b, although float64 cannot hold 0.1.
	Symmetric bool
}

// Term is a multiple of a variable.
type Term struct {
	Coef float64
	Var  Var
}

// Var is an input, an output or a derived variable. It is comparable.
type Var struct {
	kind  prepare.Kind
	index int32
}

// Input is the problem's input i.
func Input(i int) Var { return Var{prepare.Input, int32(i)} }

// Output is the problem's output i.
func Output(i int) Var { return Var{prepare.Output, int32(i)} }

// Derived is the variable that Problem.Derived[i] defines.
func Derived(i int) Var { return Var{prepare.Derived, int32(i)} }

// Derivation defines a variable as the product, the least or the greatest of one or more
// expressions, or as a function of one. Min and Max express "or" and "and" without expanding a formula into its cases:
// the search splits them only as far as it must.
type Derivation struct {
	Op   Op
	Args []Linear
	// Square says that a Product of two equal expressions is truly a square: both have the same errors, so it is never
	// negative.
	Square bool
}

// Op is the operation of a Derivation.
type Op uint8

// The operations.
const (
	Product Op = iota
	Min
	Max
	Derivative // see DerivativeOf
	Step       // of one argument: 1 where it is above 0, and otherwise 0
	Reciprocal // of one argument, which a proof must show to be nowhere 0 in the regions
)
