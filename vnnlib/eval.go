package vnnlib

import "math"

// Point gives every variable of a query a value, and says how to compute with them. Constants are
// taken as their nearest float64.
type Point struct {
	Inputs, Outputs []float64
	// Round, if set, is applied to every value, constant and intermediate result, to compute in a
	// type narrower than float64.
	Round func(float64) float64
	// Excuse, if set, may let a comparison pass that fails by the given distance. It is not asked
	// about != or about anything under a "not".
	Excuse func(comparison Expr, miss float64) bool
}

// Holds evaluates a formula.
func (p *Point) Holds(formula Expr) bool {
	op := formula.Op()
	switch op {
	case And, Or:
		for arg := range formula.Args() {
			if p.Holds(arg) == (op == Or) {
				return op == Or
			}
		}
		return op == And
	case Not:
		return !p.exact().Holds(Expr{formula.q, formula.at + 1})
	}
	holds, miss := p.compare(formula)
	return holds || p.Excuse != nil && op != NotEqual && p.Excuse(formula, miss)
}

func (p *Point) exact() *Point { return &Point{Inputs: p.Inputs, Outputs: p.Outputs, Round: p.Round} }

// Miss explains a formula that does not hold: it returns the comparison, or the negation of one,
// that decides this, and the distance between its sides. That is the worst failure of an "and",
// and the closest of an "or".
func (p *Point) Miss(formula Expr) (culprit Expr, miss float64) { return p.miss(formula, true) }

// miss explains why the formula does not have the wanted value.
func (p *Point) miss(formula Expr, want bool) (culprit Expr, miss float64) {
	switch op := formula.Op(); op {
	case Not:
		inner := Expr{formula.q, formula.at + 1}
		if culprit, miss = p.exact().miss(inner, !want); culprit == inner {
			culprit = formula
		}
	case And, Or:
		worst := (op == And) == want
		for arg := range formula.Args() {
			if p.Holds(arg) == want {
				continue
			}
			if e, by := p.miss(arg, want); culprit.q == nil || worst && by > miss || !worst && by < miss {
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
func (p *Point) compare(comparison Expr) (holds bool, distance float64) {
	left, right := comparison.Sides()
	a, b := p.value(left), p.value(right)
	switch comparison.Op() {
	case LessEq:
		holds = a <= b
	case Less:
		holds = a < b
	case GreaterEq:
		holds = a >= b
	case Greater:
		holds = a > b
	case Equal:
		holds = a == b
	default:
		holds = a != b
	}
	return holds, math.Abs(a - b)
}

// value evaluates a term from left to right.
func (p *Point) value(term Expr) float64 {
	op := term.Op()
	switch op {
	case Input:
		return p.round(p.Inputs[term.Index()])
	case Output:
		return p.round(p.Outputs[term.Index()])
	case Constant:
		return p.round(term.q.literals[term.Index()].near)
	}
	result, count := 0.0, 0
	for arg := range term.Args() {
		switch v := p.value(arg); {
		case count == 0:
			result = v
		case op == Add:
			result = p.round(result + v)
		case op == Sub:
			result = p.round(result - v)
		default:
			result = p.round(result * v)
		}
		count++
	}
	if op == Sub && count == 1 {
		return -result
	}
	return result
}

func (p *Point) round(v float64) float64 {
	if p.Round == nil {
		return v
	}
	return p.Round(v)
}
