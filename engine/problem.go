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
	// Typed says that these numbers, and the arithmetic on them, may also be read in the networks' input
	// type. A proof covers that too, unless it is for Real.
	Typed bool
	// OverReals says that the problem is stated over the real numbers. Unless Options.Arithmetic is set, a
	// proof for Real is then accepted, once a search for a counterexample that rounding makes has found none.
	OverReals bool
	// Accept, if set, has the last word on a counterexample that meets a case. It may be called
	// from any goroutine.
	Accept func(inputs, outputs []float64) bool
	// Runtime, if set, runs the networks as they will be run in use, and referees the counterexamples
	// whose margin is thin. If a network is not Plain, it referees them all, and no proof stands unless the
	// runtime agrees with the network at a few points.
	// An error that matches errors.ErrUnsupported says that there is no such
	// runtime; any other, that it failed on this input. It may be called from any goroutine.
	Runtime func(inputs []float64) (outputs []float64, err error)
	// InputName, if set, names an input in Result.Reason.
	InputName func(input int) string
	// Original, if set, states the same question without what its reader has worked out beforehand. Check asks for it
	// if a certificate was not made for this statement.
	Original func(context.Context) (Problem, error)

	mayRenumber bool // as in prepare.Problem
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
	// Symmetric says that coefficients of the same magnitude have the same error, so that a multiple of one
	// variable less another is truly a multiple of their difference.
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
	// Square says of a Product of two equal expressions that their errors are equal too.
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
