package vnnlib

import (
	"slices"
)

// A formula that the fast path cannot read is first built as a tree whose parts may be shared, so that a name from let
// or define-fun costs nothing to use. The tree is then written out in full, within a limit, since that could take
// exponential space.

// tree is a term or a formula. It is never changed once built.
type tree struct {
	op   Op
	arg  int // of a leaf, as in a node
	args []*tree

	own     *ownVariable // if the leaf is one of those
	tensor  *declared    // that of some variable in a term, for its type
	written *tree        // the comparison that a formula stands for, if simplify made it
	// When it is written out, it has so many nodes and levels, and its Ite terms have so many combinations of
	// branches. The counts saturate.
	size, depth, branches int
}

const saturated = 1 << 30

func leaf(op Op, arg int) *tree { return &tree{op: op, arg: arg, size: 1, branches: 1} }

func join(op Op, args ...*tree) *tree {
	t := &tree{op: op, args: args, size: 1, branches: 1}
	for _, arg := range args {
		t.size, t.depth = min(t.size+arg.size, saturated), max(t.depth, arg.depth+1)
		t.branches = min(t.branches*arg.branches, saturated)
		if t.tensor == nil && op.IsTerm() {
			t.tensor = arg.tensor
		}
	}
	if op == Ite {
		t.branches = min(args[1].branches+args[2].branches, saturated)
	}
	return t
}

// all is the conjunction of one or more formulas.
func all(formulas []*tree) *tree {
	if len(formulas) == 1 {
		return formulas[0]
	}
	return join(And, formulas...)
}

// choice is an ite of formulas.
func choice(condition, then, otherwise *tree) *tree {
	return join(Or, join(And, condition, then), join(And, join(Not, condition), otherwise))
}

// whole is a number that the text does not spell out.
func (p *parser) whole(value int) *tree {
	p.literals = append(p.literals, literal{near: float64(value)})
	return leaf(Constant, len(p.literals)-1)
}

// same reports whether two trees are written alike, apart from the spelling of their numbers.
func (p *parser) same(a, b *tree) bool {
	if a == b || !p.spend(1) {
		return a == b
	}
	if a.op == Constant && b.op == Constant {
		return p.number(a.arg).Cmp(p.number(b.arg)) == 0
	}
	return a.op == b.op && a.arg == b.arg && a.own == b.own && a.size == b.size && slices.EqualFunc(a.args, b.args, p.same)
}

// is reports whether t is a number, or the negation of one, with some value.
func (p *parser) is(t *tree, value float64) bool {
	if t.op == Sub && len(t.args) == 1 {
		return p.is(t.args[0], -value)
	}
	return t.op == Constant && p.number(t.arg).Cmp(Number{near: value}) == 0
}

// occurrences counts the leaves of t that pass a test, through the definitions of the query's own variables.
func (p *parser) occurrences(t *tree, test func(*tree) bool) (n int) {
	switch {
	case !p.spend(1):
		return 0
	case t.own != nil && t.own.value != nil:
		return p.occurrences(t.own.value, test)
	case len(t.args) == 0 && test(t):
		return 1
	}
	for _, arg := range t.args {
		n += p.occurrences(arg, test)
	}
	return n
}

// spend takes some steps from the allowance, and reports whether that is left. A walk that finds it gone
// returns at once with any result, and emit reports the error.
func (p *parser) spend(steps int) bool {
	p.allowance -= steps
	return p.allowance >= 0
}

func (p *parser) tooLong(offset int) error {
	return p.errorf(offset, "writing out let, define-fun, ite and the query's own names takes more than the limit of %d steps", maxExpansion)
}

// emit writes out a formula, which starts at an offset and lies within depth parentheses.
func (p *parser) emit(formula *tree, offset, depth int) error {
	formula = p.simplify(formula, map[*tree]*tree{})
	if 0 < p.termStart && p.termStart <= offset && formula.written != nil {
		formula = formula.written
	}
	if !p.spend(formula.size) {
		return p.tooLong(offset)
	}
	if depth+formula.depth > maxDepth {
		return p.errorf(offset, "written out, this formula is nested deeper than the limit of %d", maxDepth)
	}
	p.write(formula)
	return nil
}

func (p *parser) write(t *tree) {
	switch {
	case t.own != nil:
		p.nodes = append(p.nodes, newNode(Input, p.freeInput(t.own)))
	case len(t.args) == 0:
		p.nodes = append(p.nodes, newNode(t.op, t.arg))
	default:
		defer p.close(p.open(t.op))
		for _, arg := range t.args {
			p.write(arg)
		}
	}
}
