package vnnlib

import (
	"math"
	"slices"
	"strconv"
)

// The grammar reads every term and formula as a plain list. This file gives each list its meaning: it looks up names,
// checks the operands of each operator, and rewrites shorthands in terms of the kinds of Op.

// kind is what an expression must be in its place.
type kind uint8

const (
	anyKind kind = iota
	termKind
	formulaKind
)

func (k kind) String() string {
	return [...]string{"a term or a formula", "a number, a variable, or a term such as (+ ...)", "a formula such as (<= ...) or (and ...)"}[k]
}

func (t *tree) kind() kind {
	if t.op.IsTerm() {
		return termKind
	}
	return formulaKind
}

// signature says how many operands an operator takes, and of what kind. All but an ite's condition are alike.
type signature struct {
	least, most int
	operands    kind
}

const many = math.MaxInt

var signatures = map[string]signature{
	"+": {1, many, termKind}, "-": {1, many, termKind}, "*": {1, many, termKind}, "/": {2, many, termKind},
	"abs": {1, 1, termKind}, "min": {2, many, termKind}, "max": {2, many, termKind}, "to_real": {1, 1, termKind},
	"<=": {2, many, termKind}, "<": {2, many, termKind}, ">=": {2, many, termKind}, ">": {2, many, termKind},
	"=": {2, many, anyKind}, "==": {2, many, anyKind}, "!=": {2, 2, anyKind}, "distinct": {2, many, anyKind},
	"and": {1, many, formulaKind}, "or": {1, many, formulaKind}, "not": {1, 1, formulaKind},
	"=>": {2, many, formulaKind}, "xor": {2, many, formulaKind}, "ite": {3, 3, anyKind}, "derivative": {2, 2, termKind},
}

// bindings holds the names of one let, or the parameters of one call.
type bindings struct {
	values map[string]*tree
	outer  *bindings
}

// elaborate gives an expression its meaning.
func (p *parser) elaborate(e *expression, env *bindings, want kind) (t *tree, err error) {
	switch {
	case !p.spend(1):
		return nil, p.tooLong(p.statementStart)
	case e.Atom != nil:
		t, err = p.atom(e, env, want)
	case len(e.List) == 0:
		err = p.unexpected(e.Close, "an operator")
	default:
		t, err = p.list(e, env, want)
	}
	switch {
	case err != nil:
		return nil, err
	case want != anyKind && t.kind() != want:
		return nil, p.errorf(e.Pos.Offset, "unexpected %s, expected %v", [...]string{termKind: "term", formulaKind: "formula"}[t.kind()], want)
	case t.depth > maxDepth:
		return nil, p.errorf(e.Pos.Offset, "written out, this is nested deeper than the limit of %d", maxDepth)
	}
	return t, nil
}

func (p *parser) atom(e *expression, env *bindings, want kind) (*tree, error) {
	token := *e.Atom
	switch {
	case len(e.Index) > 0:
		return p.variable(token, e.Index)
	case token.Type == numberToken:
		index, _, _ := p.constant(token.Pos.Offset)
		return leaf(Constant, index), nil
	case token.Type != nameToken:
		return nil, p.unexpected(token, want.String())
	}
	for ; env != nil; env = env.outer {
		if value := env.values[token.Value]; value != nil {
			return value, nil
		}
	}
	switch value := p.names[token.Value]; {
	case value != nil:
		return value, nil
	case p.functions[token.Value] != nil:
		return nil, p.errorf(token.Pos.Offset, "%s is a function, expected (%[1]s ...) with its arguments", clip(token.Value))
	case token.Value == "true":
		return join(Less, p.whole(0), p.whole(1)), nil
	case token.Value == "false":
		return join(Less, p.whole(1), p.whole(0)), nil
	}
	return p.variable(token, nil)
}

func (p *parser) list(e *expression, env *bindings, want kind) (*tree, error) {
	head, operands := e.List[0], e.List[1:]
	if len(e.List) == 3 && slices.Contains([]string{"<=", "<", ">=", ">", "==", "=", "!="}, e.List[1].word()) {
		head, operands = e.List[1], []expression{e.List[0], e.List[2]}
	}
	name := head.word()
	s, isOperator := signatures[name]
	switch f := p.functions[name]; {
	case f != nil && f.end <= e.Pos.Offset:
		return p.call(f, e, env)
	case name == "let":
		return p.let(e, env, want)
	case name == "!" && len(operands) > 0: // an annotation, such as :named
		return p.elaborate(&operands[0], env, want)
	case name == "forall" || name == "exists":
		return nil, p.errorf(head.Pos.Offset, "%s is not supported: declare the variables, and assert what a counterexample would meet", name)
	case !isOperator:
		return nil, p.errorf(head.Pos.Offset, "unexpected %s, expected an operator such as and, <= or +, or a function from define-fun", strconv.Quote(clip(head.first())))
	case len(operands) < s.least:
		return nil, p.unexpected(e.Close, s.operands.String())
	case len(operands) > s.most:
		return nil, p.errorf(operands[s.most].Pos.Offset, `unexpected %q, expected ")"`, clip(operands[s.most].first()))
	}
	args, err := p.operands(operands, env, s.operands, name == "ite")
	if err != nil {
		return nil, err
	}
	if name == "/" {
		if k := slices.IndexFunc(args[1:], func(t *tree) bool { return p.is(t, 0) }); k >= 0 {
			return nil, p.errorf(operands[k+1].Pos.Offset, "division by 0")
		}
	}
	if name == "derivative" && args[1].op != Input {
		return nil, p.errorf(operands[1].Pos.Offset, "unexpected %q, expected the input to differentiate by", clip(operands[1].first()))
	}
	if name == "derivative" && args[0].branches > 1 {
		return nil, p.errorf(operands[0].Pos.Offset, "a term with ite has no derivative where its condition changes: write it with min, max or abs")
	}
	if name == "distinct" && !p.spend(len(args)*len(args)) {
		return nil, p.tooLong(p.statementStart)
	}
	return apply(name, args), nil
}

// operands elaborates those of an operator. They must be of one kind, and their variables of one type.
func (p *parser) operands(list []expression, env *bindings, want kind, conditionFirst bool) (args []*tree, err error) {
	var tensor *declared
	args = make([]*tree, len(list))
	for i := range list {
		if i == 0 && conditionFirst {
			args[i], err = p.elaborate(&list[i], env, formulaKind)
		} else if args[i], err = p.elaborate(&list[i], env, want); err == nil {
			want = args[i].kind()
		}
		if err != nil {
			return nil, err
		}
		if t := args[i].tensor; t != nil && tensor != nil && t.Type != tensor.Type {
			return nil, p.errorf(list[i].Pos.Offset, "%s has type %s, expected %s like the rest of the comparison", t.Name, t.Type, tensor.Type)
		} else if t != nil {
			tensor = t
		}
	}
	return args, nil
}

// apply applies an operator to operands that fit its signature.
func apply(name string, args []*tree) *tree {
	last := len(args) - 1
	var parts []*tree
	switch name {
	case "to_real":
		return args[0]
	case "=>":
		for _, premise := range args[:last] {
			parts = append(parts, join(Not, premise))
		}
		return join(Or, append(parts, args[last])...)
	case "xor":
		parity := args[0]
		for _, arg := range args[1:] {
			parity = relate(NotEqual, parity, arg)
		}
		return parity
	case "ite":
		if args[last].kind() == formulaKind {
			return choice(args[0], args[1], args[2])
		}
	case "distinct":
		for i, a := range args {
			for _, b := range args[i+1:] {
				parts = append(parts, relate(NotEqual, a, b))
			}
		}
		return all(parts)
	}
	op := opNamed(name)
	if !op.isComparison() {
		return join(op, args...)
	}
	for i := range last { // a chain, such as (<= 0 x 1)
		parts = append(parts, relate(op, args[i], args[i+1]))
	}
	return all(parts)
}

// relate compares two terms, or says whether two formulas agree.
func relate(op Op, a, b *tree) *tree {
	switch {
	case a.kind() == termKind:
		return join(op, a, b)
	case op == Equal:
		return choice(a, b, join(Not, b))
	}
	return choice(a, join(Not, b), b)
}

// let reads (let ((name value) ...) body). The values do not see each other's names.
func (p *parser) let(e *expression, env *bindings, want kind) (*tree, error) {
	if len(e.List) != 3 || e.List[1].Atom != nil {
		return nil, p.errorf(e.Pos.Offset, "expected (let ((name value) ...) body)")
	}
	inner := &bindings{map[string]*tree{}, env}
	for _, pair := range e.List[1].List {
		if len(pair.List) != 2 || pair.List[0].word() == "" || pair.List[0].Atom.Type != nameToken {
			return nil, p.errorf(pair.Pos.Offset, "expected (name value)")
		}
		name := *pair.List[0].Atom
		if inner.values[name.Value] != nil {
			return nil, p.declaredTwice(name)
		}
		value, err := p.elaborate(&pair.List[1], env, anyKind)
		if err != nil {
			return nil, err
		}
		inner.values[name.Value] = value
	}
	return p.elaborate(&e.List[2], inner, want)
}
