package cases

import (
	"context"
	"fmt"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// derivative returns the derived variable for a derivative.
func (b *builder) derivative(e vnnlib.Expr) (*form, error) {
	term, input := e.Sides()
	f, err := b.linearise(term)
	if err != nil {
		return nil, err
	}
	of, err := f.linear(true)
	if err != nil {
		return nil, err
	}
	return b.define(fmt.Sprint("∂", input.Index(), " ", f.key()), engine.DerivativeOf(of, input.Index())), nil
}

// Derivatives defines the derivatives in a query's assertions, and says which derived variable each one is.
func Derivatives(query *vnnlib.Query) (derived []engine.Derivation, index map[vnnlib.Expr]int, err error) {
	b := &builder{ctx: context.Background(), query: query}
	index, err = map[vnnlib.Expr]int{}, b.start()
	var visit func(vnnlib.Expr)
	visit = func(e vnnlib.Expr) {
		if e.Op() != vnnlib.Derivative {
			for arg := range e.Args() {
				visit(arg)
			}
		} else if err == nil {
			var f *form
			if f, err = b.derivative(e); err == nil {
				index[e] = f.terms[0].index
			}
		}
	}
	for assertion := range query.Assertions() {
		visit(assertion)
	}
	return b.problem.Derived, index, err
}
