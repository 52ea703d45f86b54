package instance

import (
	"context"
	"slices"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// Boxes returns the problem for engine.Bounds, which looks at boxes alone. They hold every input that
// meets the query's constraints on inputs. If exact is set, they hold no others but on their edges.
func (in *Instance) Boxes(ctx context.Context) (problem engine.Problem, exact bool) {
	var found inputConstraints
	for assertion := range in.query.Assertions() {
		found.add(assertion, false, true)
	}
	problem, exact = in.Problem(), !found.holes
	problem.Accept, problem.InputName, problem.Original = nil, nil, nil // which would keep the whole query in memory
	if found.holes {
		if divided, all, err := cases.Boxes(ctx, in.query); err == nil { // otherwise there are too many
			problem.Regions, problem.Choices, problem.Derived, exact = divided.Regions, divided.Choices, divided.Derived, all
		}
	}
	unexpanded := (found.alternatives || found.holes) && len(problem.Derived)+len(problem.Choices) > 0
	return problem, exact && !found.others && !unexpanded && len(problem.Whole) == 0
}

// inputConstraints says which kinds a formula has, besides plain bounds and equal inputs.
type inputConstraints struct {
	alternatives bool // bounds under a disjunction
	holes        bool
	others       bool
}

// add notes those of a formula, which may stand under a "not", and may be one that must always hold.
func (c *inputConstraints) add(e vnnlib.Expr, negated, always bool) {
	e = unwrap(e)
	switch op := e.Op(); op {
	case vnnlib.Not, vnnlib.And, vnnlib.Or:
		always = always && (op == vnnlib.Not || (op == vnnlib.And) != negated)
		for arg := range e.Args() {
			c.add(arg, negated != (op == vnnlib.Not), always)
		}
	default:
		if !eval.Mentions(e, vnnlib.Input) || eval.Mentions(e, vnnlib.Output) {
			return
		}
		kind := rangeOf(e, negated)
		c.holes = c.holes || kind == holedRange
		c.others = c.others || kind == otherRange && (!isEquality(e) || negated || !always)
		c.alternatives = c.alternatives || !always
	}
}

// rangeKind is what a comparison leaves of the inputs.
type rangeKind uint8

const (
	otherRange rangeKind = iota
	wholeRange           // an interval of one input
	holedRange           // all of one input but an interval
)

// rangeOf recognises a comparison that is linear in one input, or in one magnitude of such a term.
func rangeOf(comparison vnnlib.Expr, negated bool) rangeKind {
	inputs := 0
	for leaf := range comparison.Leaves() {
		if leaf.Op() == vnnlib.Input {
			inputs++
		}
	}
	if inputs != 1 || cases.Divides(comparison) || slices.ContainsFunc([]vnnlib.Op{vnnlib.Output, vnnlib.Min, vnnlib.Max, vnnlib.Ite, vnnlib.Derivative}, comparison.Has) {
		return otherRange
	}
	op := comparison.Op()
	equates := op == vnnlib.Equal || op == vnnlib.NotEqual
	switch n := magnitudes(comparison); {
	case n == 0 && equates && (op == vnnlib.NotEqual) != negated:
		return holedRange
	case n == 0:
		return wholeRange
	case n > 1:
		return otherRange
	}
	lesser, greater := comparison.Sides()
	if (op == vnnlib.Greater || op == vnnlib.GreaterEq) != negated {
		lesser = greater
	}
	if !equates && lesser.Op() == vnnlib.Abs && eval.Mentions(lesser, vnnlib.Input) {
		return wholeRange
	}
	return holedRange // or an interval in disguise
}

// magnitudes counts those of inputs in an expression.
func magnitudes(e vnnlib.Expr) (n int) {
	if e.Op() == vnnlib.Abs && eval.Mentions(e, vnnlib.Input) {
		n++
	}
	for arg := range e.Args() {
		n += magnitudes(arg)
	}
	return n
}
