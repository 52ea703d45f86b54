package cases

import (
	"iter"

	"deepmip/vnnlib"
)

// goal is a formula with its negations pushed inward: op is what the expression amounts to.
type goal struct {
	expr    vnnlib.Expr
	op      vnnlib.Op
	divisor divisor
}

// as is another comparison of the same two sides.
func (g goal) as(op vnnlib.Op) goal { return goal{expr: g.expr, op: op} }

var opposite = [...]vnnlib.Op{
	vnnlib.LessEq: vnnlib.Greater, vnnlib.Greater: vnnlib.LessEq,
	vnnlib.Less: vnnlib.GreaterEq, vnnlib.GreaterEq: vnnlib.Less,
	vnnlib.Equal: vnnlib.NotEqual, vnnlib.NotEqual: vnnlib.Equal,
	vnnlib.And: vnnlib.Or, vnnlib.Or: vnnlib.And,
}

// newGoal looks through "not", and through connectives with a single operand.
func newGoal(e vnnlib.Expr, negated bool) goal {
	op := e.Op()
	if op >= vnnlib.And {
		var first vnnlib.Expr
		count := 0
		for first = range e.Args() {
			if count++; count > 1 {
				break
			}
		}
		if count == 1 {
			return newGoal(first, negated != (op == vnnlib.Not))
		}
	}
	if negated {
		op = opposite[op]
	}
	return goal{expr: e, op: op}
}

// An equality is the conjunction of two inequalities, and a disequality the disjunction of two strict ones.
func (g goal) isAnd() bool { return g.op == vnnlib.And || g.op == vnnlib.Equal }
func (g goal) isOr() bool {
	return g.op == vnnlib.Or || g.op == vnnlib.NotEqual || g.divisor == anySign
}

func (g goal) isStrict() bool { return g.op == vnnlib.Less || g.op == vnnlib.Greater }

// isBelow says that an inequality has its left side below its right.
func (g goal) isBelow() bool { return g.op == vnnlib.Less || g.op == vnnlib.LessEq }

// parts yields the operands of a conjunction or disjunction.
func (g goal) parts() iter.Seq[goal] {
	return func(yield func(goal) bool) {
		switch {
		case g.divisor == anySign:
			_ = yield(goal{g.expr, g.op, positive}) && yield(goal{g.expr, g.op, negative}) && yield(goal{g.expr, g.op, zero})
		case g.op == vnnlib.Equal:
			_ = yield(g.as(vnnlib.LessEq)) && yield(g.as(vnnlib.GreaterEq))
		case g.op == vnnlib.NotEqual:
			_ = yield(g.as(vnnlib.Less)) && yield(g.as(vnnlib.Greater))
		default:
			for arg := range g.expr.Args() {
				if !yield(newGoal(arg, g.op != g.expr.Op())) {
					return
				}
			}
		}
	}
}

// arity counts the parts.
func (g goal) arity() int {
	n := 0
	for range g.parts() {
		n++
	}
	return n
}

// count is the number of cases in the disjunctive form, or tooMany if that is more.
func (g goal) count() int {
	const tooMany = 1 << 30
	if !g.isAnd() && !g.isOr() {
		return 1
	}
	sum, product := 0, 1
	for part := range g.parts() {
		n := part.count()
		sum, product = min(sum+n, tooMany), min(product*n, tooMany)
	}
	if g.isOr() {
		return sum
	}
	return product
}
