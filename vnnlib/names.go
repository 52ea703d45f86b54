package vnnlib

import (
	"slices"

	"github.com/alecthomas/participle/v2/lexer"
)

// A query may have names of its own: functions, and variables beside the networks' inputs and outputs. A
// variable that an assertion equates with a term is replaced by that term, so it costs nothing. Any other is
// free, and becomes one more input, which no network reads.

// ownNames holds what define-fun and declare-const have named so far.
type ownNames struct {
	names     map[string]*tree // variables, and functions without parameters
	functions map[string]*function
	// Once there is such a variable, the assertions wait here, since a later one may define it.
	deferring bool
	deferred  []deferredAssertion
}

type deferredAssertion struct {
	formula *tree
	offset  int
}

type ownVariable struct {
	name    string
	integer bool
	value   *tree // its definition
	input   int   // its number once it is known to be free, and until then -1
}

// function is a define-fun with parameters. Each call elaborates the body anew.
type function struct {
	*definition
	end int // the offset from which on it can be called
}

func kindOf(sort string) kind {
	if sort == "Bool" {
		return formulaKind
	}
	return termKind
}

func (p *parser) claimName(name lexer.Token) error {
	op, index, end := scanScalar(name.Value, 0)
	if end > 0 && p.isDeclared(op, index) || p.isOwn(name.Value) || p.tensors[name.Value] != nil {
		return p.declaredTwice(name)
	}
	if slices.Contains([]string{"and", "or", "not", "let"}, name.Value) {
		return p.errorf(name.Pos.Offset, "%s is a reserved word", name.Value)
	}
	if p.names == nil {
		p.names, p.functions = map[string]*tree{}, map[string]*function{}
	}
	return nil
}

func (n *ownNames) isOwn(name string) bool { return n.names[name] != nil || n.functions[name] != nil }

func (p *parser) declareOwn(name lexer.Token, integer bool) error {
	if err := p.claimName(name); err != nil {
		return err
	}
	v := leaf(Input, 0)
	v.own = &ownVariable{name: name.Value, integer: integer, input: -1}
	p.names[name.Value], p.deferring = v, true
	return nil
}

// define reads a define-fun. It elaborates the body once, on stand-ins for the arguments, so that a fault
// is found even if there is no call, and the body can use only the names before it.
func (p *parser) define(d *definition) error {
	if err := p.claimName(d.Name); err != nil {
		return err
	}
	env := &bindings{values: map[string]*tree{}}
	for _, parameter := range d.Parameters {
		if env.values[parameter.Name.Value] != nil {
			return p.declaredTwice(parameter.Name)
		}
		standIn := leaf(Input, 0)
		if kindOf(parameter.Sort) == formulaKind {
			standIn = join(Less, standIn, standIn)
		}
		env.values[parameter.Name.Value] = standIn
	}
	value, err := p.elaborate(&d.Body, env, kindOf(d.Sort))
	if len(d.Parameters) == 0 {
		p.names[d.Name.Value] = value
	} else {
		p.functions[d.Name.Value] = &function{d, p.at}
	}
	return err
}

func (p *parser) call(f *function, e *expression, env *bindings) (*tree, error) {
	if given := len(e.List) - 1; given != len(f.Parameters) {
		return nil, p.errorf(e.Pos.Offset, "%s has %d parameters, but is given %d arguments", clip(f.Name.Value), len(f.Parameters), given)
	}
	arguments := &bindings{values: map[string]*tree{}}
	for i, parameter := range f.Parameters {
		value, err := p.elaborate(&e.List[i+1], env, kindOf(parameter.Sort))
		if err != nil {
			return nil, err
		}
		arguments.values[parameter.Name.Value] = value
	}
	return p.elaborate(&f.Body, arguments, kindOf(f.Sort))
}

// emitDeferred writes out the assertions that have waited, less the definitions among them.
func (p *parser) emitDeferred() error {
	for i, a := range p.deferred {
		p.deferred[i].formula = p.withoutDefinitions(a.formula)
		if !p.spend(0) {
			return p.tooLong(a.offset)
		}
	}
	for _, a := range p.deferred {
		if a.formula == nil {
			continue
		}
		if err := p.assert(a.formula, a.offset); err != nil {
			return err
		}
	}
	return nil
}

// withoutDefinitions takes the definitions out of a formula that must hold. It returns nil if nothing is left.
func (p *parser) withoutDefinitions(formula *tree) *tree {
	if !p.spend(1) {
		return formula
	}
	switch args := formula.args; formula.op {
	case Equal:
		if p.solve(args[0], args[1]) || p.solve(args[1], args[0]) {
			return nil
		}
	case And:
		var rest []*tree
		for _, arg := range args {
			if kept := p.withoutDefinitions(arg); kept != nil {
				rest = append(rest, kept)
			}
		}
		if rest == nil {
			return nil
		}
		return all(rest)
	}
	return formula
}

// solve defines a variable in one side of an equation, if it can. It rearranges the equation only if that has
// an output. One of inputs alone is better left to the engine, which keeps the variables that have the bounds.
func (p *parser) solve(side, other *tree) bool {
	if v := side.own; v != nil {
		if v.value != nil || p.occurrences(other, func(t *tree) bool { return t.own == v }) > 0 {
			return false
		}
		if v.integer && (other.op > Output || other.own != nil) {
			return false
		}
		if v.value = other; v.integer {
			p.integers[other.op] = append(p.integers[other.op], other.arg)
		}
		return true
	}
	isOwn, isOutput := func(t *tree) bool { return t.own != nil }, func(t *tree) bool { return t.op == Output }
	if p.occurrences(side, isOwn) != 1 || p.occurrences(join(Equal, side, other), isOutput) == 0 {
		return false
	}
	k := slices.IndexFunc(side.args, func(t *tree) bool { return p.occurrences(t, isOwn) > 0 })
	if k < 0 {
		return false
	}
	rest := slices.Delete(slices.Clone(side.args), k, k+1)
	scales := !slices.ContainsFunc(rest, func(t *tree) bool { return t.op != Constant || p.is(t, 0) })
	undone := func(op Op) *tree { return join(op, slices.Insert(rest, 0, other)...) }
	switch {
	case side.op == Sub && len(rest) == 0:
		other = join(Sub, other)
	case len(rest) == 0:
		return false
	case side.op == Add:
		other = undone(Sub)
	case side.op == Sub && k == 0:
		other = undone(Add)
	case side.op == Sub:
		other = join(Sub, append(rest, other)...)
	case side.op == Mul && scales:
		other = undone(Div)
	case side.op == Div && scales && k == 0:
		other = undone(Mul)
	default:
		return false
	}
	return p.solve(side.args[k], other)
}

// freeInput is the number of a variable that has no definition.
func (p *parser) freeInput(v *ownVariable) int {
	if v.input < 0 {
		v.input = p.inputs
		p.inputs++
		p.Free = append(p.Free, Tensor{Name: v.name, Type: "real", First: v.input})
		if v.integer {
			p.integers[Input] = append(p.integers[Input], v.input)
		}
	}
	return v.input
}
