package meanvalue

import (
	"math"
	"reflect"

	"deepmip/engine/internal/presolve/prepare"
)

// Relaxations take each product gᵢ·dᵢ by itself, which suits the norms L1 and L∞ but not a sum of squares. There, the
// inequality of Cauchy and Schwarz gives a cut in which d has no part:
//
//	Σₖ aₖ·(gₖ·d)² > Σᵢ wᵢ·dᵢ²   implies   Σₖ Σᵢ aₖ/wᵢ·gₖᵢ² > 1

// cauchySchwarz returns that cut, if a constraint has that form.
func (t *translator) cauchySchwarz(c constraint) (cut prepare.Linear, ok bool) {
	if !c.excludesOrigin() || c.Err > 0.25 {
		return cut, false
	}
	weights := map[prepare.Var]float64{} // of each dᵢ²
	for _, term := range c.Terms {
		base, isSquare := t.squared(term.Var)
		if !isSquare {
			return cut, false
		}
		if term.Coef > 0 && len(base) == 1 { // to leave out any other such square only weakens the constraint
			weights[base[0]] = term.Coef
		}
	}
	cut.Const = 1
	for _, term := range c.Terms {
		if term.Coef > 0 {
			continue
		}
		products, _ := t.squared(term.Var)
		seen := map[prepare.Var]bool{}
		for _, product := range products {
			slope, step, isProduct := t.factors(product)
			ratio := term.Coef / weights[step] * (1 + 4*c.Err + 0x1p-50)
			if !isProduct || seen[step] || !(1e-100 < -ratio && -ratio < 1e100) {
				return cut, false
			}
			seen[step] = true
			cut.Terms = append(cut.Terms, prepare.Term{Coef: ratio, Var: t.define(prepare.Product, slope, slope).Terms[0].Var})
		}
	}
	return cut, len(cut.Terms) > 0
}

// product returns the two factors of a variable that is the product of two exact sums without constants.
func (t *translator) product(v prepare.Var) (a, b prepare.Linear, ok bool) {
	if v.Kind != prepare.Derived || t.derived[v.Index].Op != prepare.Product || len(t.derived[v.Index].Args) != 2 {
		return a, b, false
	}
	a, b = t.derived[v.Index].Args[0], t.derived[v.Index].Args[1]
	return a, b, a.Const == 0 && b.Const == 0 && a.Err == 0 && b.Err == 0
}

// squared lists the variables of a sum with the coefficients ±1, if v is the square of one.
func (t *translator) squared(v prepare.Var) (base []prepare.Var, ok bool) {
	a, b, ok := t.product(v)
	for _, term := range a.Terms {
		base, ok = append(base, term.Var), ok && math.Abs(term.Coef) == 1
	}
	return base, ok && reflect.DeepEqual(a, b)
}

// factors returns gᵢ and dᵢ, if v is their product.
func (t *translator) factors(v prepare.Var) (slope prepare.Linear, step prepare.Var, ok bool) {
	slope, b, ok := t.product(v)
	if !ok || len(b.Terms) != 1 || b.Terms[0].Coef != 1 {
		return slope, step, false
	}
	return slope, b.Terms[0].Var, true
}
