package cases

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// variable is an Input, an Output or, with the kind Mul, a derived variable.
type variable struct {
	kind  vnnlib.Op
	index int
}

func (v variable) engineVar() engine.Var {
	switch v.kind {
	case vnnlib.Input:
		return engine.Input(v.index)
	case vnnlib.Output:
		return engine.Output(v.index)
	}
	return engine.Derived(v.index)
}

func (v variable) compare(w variable) int {
	return cmp.Or(cmp.Compare(v.kind, w.kind), v.index-w.index)
}

type term struct {
	variable
	coef *big.Rat
}

// form is an exact linear expression. Its terms are in order, inputs first, and none is zero.
type form struct {
	terms    []term
	constant *big.Rat
}

var (
	errRange = fmt.Errorf("a coefficient is outside the range of float64: %w", errors.ErrUnsupported)
	errLong  = fmt.Errorf("a product of constants has more than the limit of %d bits: %w", maxBits, errors.ErrUnsupported)
)

// maxBits keeps exact arithmetic quick. It holds the longest number that the parser accepts.
const maxBits = 1 << 15

// isDifference says whether f is a multiple of one variable minus another.
func (f *form) isDifference() bool {
	return len(f.terms) == 2 && f.constant.Sign() == 0 && new(big.Rat).Add(f.terms[0].coef, f.terms[1].coef).Sign() == 0
}

func (f *form) times(factor *big.Rat) *form {
	product := &form{constant: new(big.Rat).Mul(f.constant, factor)}
	if factor.Sign() != 0 {
		for _, t := range f.terms {
			product.terms = append(product.terms, term{t.variable, new(big.Rat).Mul(t.coef, factor)})
		}
	}
	return product
}

// ofInputs says whether every variable of f is an input.
func (f *form) ofInputs() bool {
	return len(f.terms) == 0 || f.terms[len(f.terms)-1].kind == vnnlib.Input
}

func (f *form) equals(g *form) bool {
	same := func(s, t term) bool { return s.variable == t.variable && s.coef.Cmp(t.coef) == 0 }
	return f.constant.Cmp(g.constant) == 0 && slices.EqualFunc(f.terms, g.terms, same)
}

// key is exact, as rounded forms may look alike and differ.
func (f *form) key() string {
	key := []byte(f.constant.String())
	for _, t := range f.terms {
		key = fmt.Append(key, ",", t.variable, t.coef)
	}
	return string(key)
}

func single(v variable) *form { return &form{[]term{{v, big.NewRat(1, 1)}}, new(big.Rat)} }

func number(n int64) *form { return &form{constant: big.NewRat(n, 1)} }

func difference(f, g *form) *form { return total([]*form{f, g.times(big.NewRat(-1, 1))}) }

// linearise returns a term as a new form, with a derived variable for each product of variables.
func (b *builder) linearise(e vnnlib.Expr) (*form, error) {
	if err := b.ctx.Err(); err != nil {
		return nil, err
	}
	if b.exactTerms++; b.exactTerms > maxExactTerms {
		return nil, limitError(maxExactTerms, "terms in arithmetic")
	}
	switch op := e.Op(); op {
	case vnnlib.Input, vnnlib.Output:
		return single(variable{op, e.Index()}), nil
	case vnnlib.Constant:
		return &form{constant: e.Number().Rat()}, nil
	case vnnlib.Add, vnnlib.Sub:
		return b.sum(slices.Collect(e.Args()), op)
	case vnnlib.Derivative:
		return b.derivative(e)
	case vnnlib.Ite:
		return b.conditional(slices.Collect(e.Args()))
	}
	parts, err := b.lineariseAll(slices.Collect(e.Args()))
	for k := 1; e.Op() == vnnlib.Div && k < len(parts) && err == nil; k++ {
		parts[k], err = b.inverse(parts[k])
	}
	if err != nil {
		return nil, err
	}
	switch e.Op() {
	case vnnlib.Abs:
		return b.magnitude(parts[0])
	case vnnlib.Min:
		return b.extreme(engine.Min, parts)
	case vnnlib.Max:
		return b.extreme(engine.Max, parts)
	}
	return b.multiply(parts)
}

func (b *builder) lineariseAll(terms []vnnlib.Expr) (forms []*form, err error) {
	forms = make([]*form, len(terms))
	for i, e := range terms {
		if forms[i], err = b.linearise(e); err != nil {
			return nil, err
		}
	}
	return forms, nil
}

// sum applies Add or Sub.
func (b *builder) sum(operands []vnnlib.Expr, op vnnlib.Op) (*form, error) {
	parts, err := b.lineariseAll(operands)
	if err != nil {
		return nil, err
	}
	for i, f := range parts {
		if op == vnnlib.Sub && (i > 0 || len(operands) == 1) {
			parts[i] = f.times(big.NewRat(-1, 1))
		}
	}
	return total(parts), nil
}

// total adds up some forms, which it leaves as they are.
func total(parts []*form) *form {
	sum := &form{constant: new(big.Rat)}
	var terms []term
	for _, f := range parts {
		terms = append(terms, f.terms...)
		sum.constant.Add(sum.constant, f.constant)
	}
	slices.SortFunc(terms, func(p, q term) int { return p.compare(q.variable) })
	for _, t := range terms {
		if n := len(sum.terms); n > 0 && sum.terms[n-1].variable == t.variable {
			sum.terms[n-1].coef = new(big.Rat).Add(sum.terms[n-1].coef, t.coef)
		} else {
			sum.terms = append(sum.terms, t)
		}
	}
	sum.terms = slices.DeleteFunc(sum.terms, func(t term) bool { return t.coef.Sign() == 0 })
	return sum
}

func (b *builder) multiply(parts []*form) (*form, error) {
	scale := big.NewRat(1, 1)
	var factors []*form
	for _, f := range parts {
		if len(f.terms) > 0 {
			factors = append(factors, f)
		} else if isLong(scale.Mul(scale, f.constant)) {
			return nil, errLong
		}
	}
	if len(factors) == 0 || scale.Sign() == 0 {
		return &form{constant: scale}, nil
	}
	result := factors[0]
	if len(factors) > 1 {
		var err error
		if result, err = b.derive(factors); err != nil {
			return nil, err
		}
	}
	result = result.times(scale)
	if isLong(result.constant) || slices.ContainsFunc(result.terms, func(t term) bool { return isLong(t.coef) }) {
		return nil, errLong
	}
	return result, nil
}

func isLong(r *big.Rat) bool { return r.Num().BitLen()+r.Denom().BitLen() > maxBits }

// derive returns a product as a multiple of a derived variable. Products that differ only in the
// order of their factors, or in multiples of single variables, share the variable.
func (b *builder) derive(factors []*form) (*form, error) {
	type keyed struct {
		key string
		arg engine.Linear
	}
	scale := big.NewRat(1, 1)
	args := make([]keyed, len(factors))
	for i, f := range factors {
		if len(f.terms) == 1 && f.constant.Sign() == 0 {
			scale.Mul(scale, f.terms[0].coef)
			f = single(f.terms[0].variable)
		}
		f, by := f.scaleToFloats(true)
		if isLong(scale.Quo(scale, by)) {
			return nil, errLong
		}
		arg, err := f.linear(true)
		if err != nil {
			return nil, err
		}
		args[i], factors[i] = keyed{f.key(), arg}, f
	}
	slices.SortFunc(args, func(p, q keyed) int { return cmp.Compare(p.key, q.key) })
	var key []byte
	derivation := engine.Derivation{Op: engine.Product, Square: len(args) == 2 && args[0].key == args[1].key}
	for _, a := range args {
		key, derivation.Args = append(append(key, a.key...), '*'), append(derivation.Args, a.arg)
	}
	product := b.define(string(key), derivation)
	b.factors[product.terms[0].variable] = factors
	return product.times(scale), nil
}

// define returns the derived variable with a key, which it adds if it is new.
func (b *builder) define(key string, derivation engine.Derivation) *form {
	index, known := b.derived[key]
	if !known {
		index = len(b.problem.Derived)
		b.derived[key], b.problem.Derived = index, append(b.problem.Derived, derivation)
	}
	return single(variable{vnnlib.Mul, index})
}

// magnitude is the greater of a form and its negation.
func (b *builder) magnitude(f *form) (*form, error) {
	if len(f.terms) == 0 {
		return &form{constant: new(big.Rat).Abs(f.constant)}, nil
	}
	f, by := f.scaleToFloats(true)
	above, err := f.linear(true)
	if err != nil {
		return nil, err
	}
	below, err := f.times(big.NewRat(-1, 1)).linear(true)
	greater := engine.Derivation{Op: engine.Max, Args: []engine.Linear{above, below}}
	return b.define("|"+f.key(), greater).times(by.Inv(by)), err
}

// scaleToFloats multiplies f by a number in [1, 2) that clears its denominators, if that makes
// every coefficient a float64, and otherwise by 1. The constant counts as a coefficient if
// withConstant is set.
func (f *form) scaleToFloats(withConstant bool) (scaled *form, by *big.Rat) {
	numbers := func(f *form) []*big.Rat {
		var all []*big.Rat
		for _, t := range f.terms {
			all = append(all, t.coef)
		}
		if withConstant {
			all = append(all, f.constant)
		}
		return all
	}
	common := big.NewInt(1)
	for _, r := range numbers(f) {
		missing := new(big.Int).GCD(nil, nil, common, r.Denom())
		common.Mul(common, missing.Quo(r.Denom(), missing))
	}
	by = new(big.Rat).SetFrac(common, new(big.Int).Lsh(big.NewInt(1), uint(common.BitLen()-1)))
	scaled = f.times(by)
	for _, r := range numbers(scaled) {
		if _, exact := r.Float64(); !exact {
			return f, big.NewRat(1, 1)
		}
	}
	return scaled, by
}

// linear rounds f to float64, with Err covering inexact coefficients. The constant counts as one
// if withConstant is set, and is otherwise rounded down.
func (f *form) linear(withConstant bool) (row engine.Linear, err error) {
	round := func(r *big.Rat) float64 {
		v, exact := r.Float64()
		if !exact {
			row.Err = 0x1p-52
			if math.IsInf(v, 0) || math.Abs(v) < 0x1p-1022 {
				err = errRange
			}
		}
		return v
	}
	for _, t := range f.terms {
		coef := round(t.coef)
		row.Terms = append(row.Terms, engine.Term{Coef: coef, Var: t.engineVar()})
	}
	row.Symmetric = row.Err > 0 && len(f.terms) > 1 && f.roundsApart()
	if withConstant {
		row.Const = round(f.constant)
	} else {
		row.Const = vnnlib.NumberOf(f.constant).Floor()
	}
	return row, err
}

// roundsApart reports whether coefficients of different magnitudes still differ in float64.
func (f *form) roundsApart() bool {
	exact := map[float64]*big.Rat{}
	for _, t := range f.terms {
		size := new(big.Rat).Abs(t.coef)
		rounded, _ := size.Float64()
		if earlier := exact[rounded]; earlier != nil && earlier.Cmp(size) != 0 {
			return false
		}
		exact[rounded] = size
	}
	return true
}
