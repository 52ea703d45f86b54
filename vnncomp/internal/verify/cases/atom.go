package cases

import (
	"fmt"
	"math"
	"math/big"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// truth is what is known of a constraint whatever its variables are.
type truth uint8

const (
	open truth = iota
	always
	never
)

// plainSides returns the sides of an inequality of two leaves, the lesser first.
func plainSides(g goal) (lesser, greater vnnlib.Expr, ok bool) {
	lesser, greater = g.expr.Sides()
	if !g.isBelow() {
		lesser, greater = greater, lesser
	}
	return lesser, greater, lesser.Op() <= vnnlib.Constant && greater.Op() <= vnnlib.Constant
}

// asBound recognises an inequality that has one input and no other variable.
func (b *builder) asBound(g goal) (bound, bool) {
	lesser, greater, plain := plainSides(g)
	switch {
	case !plain:
		return b.atom(g).bound(g.isStrict(), b.types)
	case lesser.Op() == vnnlib.Input && greater.Op() == vnnlib.Constant:
		return bound{sideOf(lesser.Index(), true), edge{greater.Number(), true, g.isStrict(), 0}}, true
	case lesser.Op() == vnnlib.Constant && greater.Op() == vnnlib.Input:
		return bound{sideOf(greater.Index(), false), edge{lesser.Number(), true, g.isStrict(), 0}}, true
	}
	return bound{}, false
}

// constraint converts an inequality. If it is linear in inputs alone, and more than a plain
// bound, its exact form is returned too.
func (b *builder) constraint(g goal) (engine.Constraint, *form, truth) {
	if b.converted++; b.converted > maxConstraints {
		b.fail(limitError(maxConstraints, "constraints"))
	}
	if !b.running() {
		return engine.Constraint{}, nil, never
	}
	if lesser, greater, plain := plainSides(g); plain {
		term := func(coef float64, e vnnlib.Expr) engine.Term {
			return engine.Term{Coef: coef, Var: variable{e.Op(), e.Index()}.engineVar()}
		}
		var row engine.Linear
		switch p, q := lesser.Op(), greater.Op(); {
		case p != vnnlib.Constant && q == vnnlib.Constant:
			row = engine.Linear{Terms: []engine.Term{term(1, lesser)}, Const: -greater.Number().Ceil()}
		case p == vnnlib.Constant && q != vnnlib.Constant:
			row = engine.Linear{Terms: []engine.Term{term(-1, greater)}, Const: lesser.Number().Floor()}
		case p == vnnlib.Output && q == vnnlib.Output && lesser.Index() != greater.Index():
			row = engine.Linear{Terms: []engine.Term{term(1, lesser), term(-1, greater)}}
		}
		if row.Terms != nil {
			c, known := relaxed(row, g.isStrict())
			return c, nil, known
		}
	}
	a := b.atom(g)
	return a.constraint, a.row, a.known
}

// relaxed makes a constraint of a row whose constant was rounded down, perhaps to -Inf.
func relaxed(row engine.Linear, strict bool) (engine.Constraint, truth) {
	if math.IsInf(row.Const, -1) {
		return engine.Constraint{}, always
	}
	return engine.Constraint{Linear: row, Strict: strict}, open
}

// atom is an inequality worked out in exact arithmetic.
type atom struct {
	constraint engine.Constraint
	known      truth
	exact      *form
	written    quadratic
	row        *form   // if it is linear in inputs alone
	constants  float64 // the summed magnitudes of the numbers that it adds, if the query is typed
}

// bound recognises an atom that has one input and no other variable.
func (a *atom) bound(strict bool, types *types) (bound, bool) {
	if a.row == nil || len(a.row.terms) != 1 {
		return bound{}, false
	}
	t, value := a.row.terms[0], new(big.Rat).Neg(a.row.constant)
	slack := types.slack(magnitudeOf(value)+a.constants, t.coef)
	return bound{sideOf(t.index, t.coef.Sign() > 0), edge{vnnlib.NumberOf(value.Quo(value, t.coef)), true, strict, slack}}, true
}

// atom works out g once. After an error it is never true.
func (b *builder) atom(g goal) *atom {
	g.divisor = undivided
	a := b.atoms[g]
	if a == nil {
		lesser, greater, _ := plainSides(g)
		before := len(b.problem.Derived)
		f, err := b.sum([]vnnlib.Expr{lesser, greater}, vnnlib.Sub)
		var written quadratic
		if err == nil {
			written = b.quadratic(f)
			f, err = b.asSquares(f, written, before)
		}
		if err != nil {
			a = b.failed(g, err)
		} else {
			a = b.atomOf(g, f)
			a.written = written
			b.keepCancelled(a, g, f)
		}
		b.atoms[g] = a
	}
	return a
}

func (b *builder) failed(g goal, err error) *atom {
	if b.err == nil {
		b.fail(fmt.Errorf("line %d: %w", g.expr.Line(), err))
	}
	return &atom{known: never}
}

// atomOf says that f is at most 0, or below it if g is strict.
func (b *builder) atomOf(g goal, f *form) *atom {
	if len(f.terms) == 0 {
		if sign := f.constant.Sign(); sign < 0 || sign == 0 && !g.isStrict() {
			return &atom{known: always}
		}
		return &atom{known: never}
	}
	a := &atom{exact: f}
	if f.ofInputs() {
		a.row = f
	}
	scaled, _ := f.scaleToFloats(false)
	row, err := scaled.linear(false)
	if err != nil {
		return b.failed(g, err)
	}
	a.constraint, a.known = relaxed(row, g.isStrict())
	return a
}
