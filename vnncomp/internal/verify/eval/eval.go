// Package eval evaluates the formulas of a query on values, in floating point.
package eval

import (
	"math"
	"slices"

	"deepmip/vnnlib"
)

// Point gives every variable of a query a value, and says how to compute with them. Constants are
// taken as their nearest float64.
type Point struct {
	Inputs, Outputs []float64
	// Round, if set, is applied to every value, constant and intermediate result, to compute in a
	// type narrower than float64.
	Round func(float64) float64
	// Excuse, if set, may let a comparison pass that fails by the given distance. It is not asked
	// about != or about anything under a "not".
	Excuse func(comparison vnnlib.Expr, miss float64) bool
	// Spread, if set, says by how much each output is uncertain. A comparison that could then go either way counts as
	// helping the formula to hold if Hopeful is set, and otherwise as hindering it.
	Spread  []float64
	Hopeful bool
	// Derivative gives the value of a derivative, and a range that holds all of its values. Without it they are NaN.
	Derivative func(vnnlib.Expr) (value, lo, hi float64)
}

// Holds evaluates a formula.
func (p *Point) Holds(formula vnnlib.Expr) bool {
	op := formula.Op()
	switch op {
	case vnnlib.And, vnnlib.Or:
		for arg := range formula.Args() {
			if p.Holds(arg) == (op == vnnlib.Or) {
				return op == vnnlib.Or
			}
		}
		return op == vnnlib.And
	case vnnlib.Not:
		return !p.negated().Holds(operand(formula))
	}
	holds, miss := p.compare(formula)
	return holds || p.Excuse != nil && op != vnnlib.NotEqual && p.Excuse(formula, miss)
}

// operand is what a "not" negates.
func operand(not vnnlib.Expr) (only vnnlib.Expr) {
	for arg := range not.Args() {
		only = arg
	}
	return only
}

// negated is how to evaluate what lies under a "not".
func (p *Point) negated() *Point {
	inner := *p
	inner.Excuse = nil
	inner.Hopeful = !p.Hopeful
	return &inner
}

// Miss explains a formula that does not hold: it returns the comparison, or the negation of one,
// that decides this, and the distance between its sides. That is the worst failure of an "and",
// and the closest of an "or".
func (p *Point) Miss(formula vnnlib.Expr) (culprit vnnlib.Expr, miss float64) {
	return p.miss(formula, true)
}

// miss explains why the formula does not have the wanted value.
func (p *Point) miss(formula vnnlib.Expr, want bool) (culprit vnnlib.Expr, miss float64) {
	switch op := formula.Op(); op {
	case vnnlib.Not:
		inner := operand(formula)
		if culprit, miss = p.negated().miss(inner, !want); culprit == inner {
			culprit = formula
		}
	case vnnlib.And, vnnlib.Or:
		worst := (op == vnnlib.And) == want
		for arg := range formula.Args() {
			if p.Holds(arg) == want {
				continue
			}
			if e, by := p.miss(arg, want); culprit == (vnnlib.Expr{}) || worst && by > miss || !worst && by < miss {
				culprit, miss = e, by
			}
		}
	default:
		culprit = formula
		_, miss = p.compare(formula)
	}
	return culprit, miss
}

// compare evaluates a comparison, and the distance between its sides.
func (p *Point) compare(comparison vnnlib.Expr) (holds bool, distance float64) {
	left, right := comparison.Sides()
	a, b := p.value(left), p.value(right)
	if p.Spread != nil {
		return p.holdsOverSpread(comparison), math.Abs(a - b)
	}
	switch comparison.Op() {
	case vnnlib.LessEq:
		holds = a <= b
	case vnnlib.Less:
		holds = a < b
	case vnnlib.GreaterEq:
		holds = a >= b
	case vnnlib.Greater:
		holds = a > b
	case vnnlib.Equal:
		holds = a == b
	default:
		holds = a != b
	}
	return holds, math.Abs(a - b)
}

// value evaluates a term from left to right.
func (p *Point) value(term vnnlib.Expr) float64 {
	op := term.Op()
	switch op {
	case vnnlib.Input:
		return p.round(p.Inputs[term.Index()])
	case vnnlib.Output:
		return p.round(p.Outputs[term.Index()])
	case vnnlib.Constant:
		return p.round(term.Number().Float())
	case vnnlib.Derivative:
		value, _, _ := p.derivative(term)
		return p.round(value)
	case vnnlib.Ite:
		args := slices.Collect(term.Args())
		if plain := (Point{Inputs: p.Inputs, Outputs: p.Outputs, Round: p.Round, Derivative: p.Derivative}); plain.Holds(args[0]) {
			return p.value(args[1])
		}
		return p.value(args[2])
	}
	result, count := 0.0, 0
	for arg := range term.Args() {
		switch v := p.value(arg); {
		case count == 0:
			result = v
		case op == vnnlib.Add:
			result = p.round(result + v)
		case op == vnnlib.Sub:
			result = p.round(result - v)
		case op == vnnlib.Div:
			result = p.round(result / v)
		case op == vnnlib.Min:
			result = min(result, v)
		case op == vnnlib.Max:
			result = max(result, v)
		default:
			result = p.round(result * v)
		}
		count++
	}
	if op == vnnlib.Sub && count == 1 {
		return -result
	}
	if op == vnnlib.Abs {
		return math.Abs(result)
	}
	return result
}

func (p *Point) derivative(term vnnlib.Expr) (value, lo, hi float64) {
	if p.Derivative == nil {
		return math.NaN(), math.NaN(), math.NaN()
	}
	return p.Derivative(term)
}

func (p *Point) round(v float64) float64 {
	if p.Round == nil {
		return v
	}
	return p.Round(v)
}

// Mentions says whether an expression has a leaf of the given kind. A derivative counts as an output.
func Mentions(e vnnlib.Expr, kind vnnlib.Op) bool {
	return e.Has(kind) || kind == vnnlib.Output && e.Has(vnnlib.Derivative)
}
