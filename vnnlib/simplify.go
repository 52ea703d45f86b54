package vnnlib

import "slices"

// SMT-LIB has no abs, min or max of reals, so people write them with ite. This file recognises those, since the engine
// bounds them well, and turns any other ite into a disjunction. No step changes the value of a formula at any point, in
// any arithmetic.

// mostBranches is the most alternatives that the Ite terms of one comparison are multiplied out into.
const mostBranches = 64

// simplify also replaces each of the query's own variables by its definition. It visits a shared part once.
func (p *parser) simplify(t *tree, done map[*tree]*tree) *tree {
	if t.own != nil && t.own.value != nil {
		return p.simplify(t.own.value, done)
	}
	if len(t.args) == 0 || !p.spend(1) {
		return t
	}
	if done[t] == nil {
		args := make([]*tree, len(t.args))
		for i, arg := range t.args {
			args[i] = p.simplify(arg, done)
		}
		switch {
		case t.op == Ite:
			done[t] = p.conditional(args[0], args[1], args[2])
		case t.op.isComparison():
			done[t] = p.compare(t.op, args[0], args[1])
		default:
			done[t] = join(t.op, args...)
		}
	}
	return done[t]
}

// conditional is an ite of terms.
func (p *parser) conditional(condition, then, otherwise *tree) *tree {
	if condition.op == Not {
		return p.conditional(condition.args[0], otherwise, then)
	}
	test := condition
	if test.written != nil {
		test = test.written
	}
	if test.op >= LessEq && test.op <= Greater {
		lesser, greater := test.args[0], test.args[1]
		if test.op >= GreaterEq {
			lesser, greater = greater, lesser
		}
		switch {
		case p.negates(then, otherwise) && p.isDifference(then, greater, lesser):
			return join(Abs, slices.MinFunc([]*tree{then, otherwise}, func(a, b *tree) int { return a.size - b.size }))
		case p.same(then, lesser) && p.same(otherwise, greater):
			return join(Min, then, otherwise)
		case p.same(then, greater) && p.same(otherwise, lesser):
			return join(Max, then, otherwise)
		}
	}
	return join(Ite, condition, then, otherwise)
}

// isDifference reports whether t is plainly a less b.
func (p *parser) isDifference(t, a, b *tree) bool {
	return p.same(t, join(Sub, a, b)) || p.is(b, 0) && p.same(t, a) || p.is(a, 0) && p.negates(t, b)
}

// negates reports whether one term is plainly the negation of another.
func (p *parser) negates(a, b *tree) bool {
	is := func(negation, of *tree) bool {
		switch args := negation.args; {
		case negation.op == Sub && len(args) == 1:
			return p.same(args[0], of)
		case negation.op == Sub && len(args) == 2:
			return p.is(args[0], 0) && p.same(args[1], of) || p.same(join(Sub, args[1], args[0]), of)
		case negation.op == Mul && len(args) == 2:
			return p.is(args[0], -1) && p.same(args[1], of) || p.is(args[1], -1) && p.same(args[0], of)
		}
		return false
	}
	return is(a, b) || is(b, a)
}

// compare is a comparison of two terms, with the choices in them moved out into the formula.
func (p *parser) compare(op Op, left, right *tree) *tree {
	written := join(op, left, right)
	if !p.spend(1) {
		return written
	}
	formula := p.distribute(written)
	if formula == nil && written.branches > 1 && written.branches <= mostBranches {
		condition := firstCondition(written)
		branch := func(k int) *tree {
			return p.compare(op, p.assuming(left, condition, k), p.assuming(right, condition, k))
		}
		formula = choice(condition, branch(1), branch(2))
	}
	if formula == nil {
		return written
	}
	formula.written = written
	return formula
}

// distribute compares each operand of a Min or Max that is one side of an inequality. The greatest is below a
// limit if all are, and above it if any is. It returns nil if there is no such side.
func (p *parser) distribute(comparison *tree) *tree {
	op := comparison.op
	side := slices.IndexFunc(comparison.args, func(t *tree) bool { return t.op == Min || t.op == Max })
	if side < 0 || op > Greater {
		return nil
	}
	extreme, isLesser := comparison.args[side], (side == 0) == (op < GreaterEq)
	var parts []*tree
	for _, arg := range extreme.args {
		sides := slices.Clone(comparison.args)
		sides[side] = arg
		parts = append(parts, p.compare(op, sides[0], sides[1]))
	}
	if (extreme.op == Max) == isLesser {
		return join(And, parts...)
	}
	return join(Or, parts...)
}

// firstCondition is that of an outermost Ite in t, which must have one.
func firstCondition(t *tree) *tree {
	if t.op == Ite {
		return t.args[0]
	}
	return firstCondition(t.args[slices.IndexFunc(t.args, func(arg *tree) bool { return arg.branches > 1 })])
}

// assuming replaces each Ite with some condition by its operand k.
func (p *parser) assuming(t, condition *tree, k int) *tree {
	switch {
	case t.branches == 1 || !t.op.IsTerm() || !p.spend(len(t.args)):
		return t
	case t.op == Ite && p.same(t.args[0], condition):
		return p.assuming(t.args[k], condition, k)
	}
	args := make([]*tree, len(t.args))
	for i, arg := range t.args {
		args[i] = p.assuming(arg, condition, k)
	}
	return join(t.op, args...)
}
