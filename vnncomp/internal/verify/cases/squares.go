package cases

import (
	"maps"
	"math/big"
	"slices"

	"deepmip/vnnlib"
)

// The relaxation of a product is loose on both sides, but the tangents below a square lose nothing. So a convex
// quadratic that must be at most 0, such as an ellipsoid written with its matrix, is rewritten as a sum of squares.

// mostAxes keeps the exact factors of a matrix to a fraction of a second.
const mostAxes = 32

// asSquares returns a form equal to f, which is f itself unless that is convex and has products other than squares.
// It takes back the derived variables from some number on, which must have been defined for f alone.
func (b *builder) asSquares(f *form, q quadratic, first int) (*form, error) {
	isMixed := func(t term) bool { return len(b.factors[t.variable]) == 2 && !b.problem.Derived[t.index].Square }
	if q.matrix == nil || !slices.ContainsFunc(f.terms, isMixed) {
		return f, nil
	}
	m, variables := q.copy(), q.variables
	// Each step of Cholesky's method takes off d·(x + ...)², which leaves nothing of x.
	n := len(variables)
	row := func(k int) *form {
		parts := []*form{{constant: m[k][n]}}
		for j := k; j < n; j++ {
			parts = append(parts, single(variables[j]).times(m[k][j]))
		}
		return total(parts)
	}
	var parts []*form
	var squares []piece
	for k := range n {
		pivot, inner := m[k][k], row(k)
		if pivot.Sign() == 0 && len(inner.terms) == 0 {
			parts = append(parts, single(variables[k]).times(new(big.Rat).Add(m[k][n], m[k][n])))
			continue
		}
		if pivot.Sign() <= 0 || isLong(pivot) || b.ctx.Err() != nil {
			return f, b.ctx.Err()
		}
		squares = append(squares, piece{2, pivot, inner.times(new(big.Rat).Inv(pivot))})
		for i := k + 1; i <= n; i++ {
			factor := new(big.Rat).Quo(m[k][i], pivot)
			for j := i; j <= n && factor.Sign() != 0; j++ {
				product := new(big.Rat).Mul(factor, m[k][j])
				m[i][j] = product.Sub(m[i][j], product)
			}
		}
	}
	b.problem.Derived = b.problem.Derived[:first]
	maps.DeleteFunc(b.derived, func(_ string, index int) bool { return index >= first })
	maps.DeleteFunc(b.factors, func(v variable, _ []*form) bool { return v.index >= first })
	for _, s := range squares {
		square, err := b.multiply([]*form{{constant: s.coef}, s.inner, s.inner})
		if err != nil {
			return nil, err
		}
		parts = append(parts, square)
	}
	return total(append(parts, &form{constant: m[n][n]})), nil
}

// quadratic is (x, 1)ᵀM(x, 1), for some inputs and outputs x and a symmetric matrix M.
type quadratic struct {
	matrix    [][]*big.Rat
	variables []variable
}

// copy returns a matrix whose entries may be replaced.
func (q quadratic) copy() (m [][]*big.Rat) {
	for _, row := range q.matrix {
		m = append(m, slices.Clone(row))
	}
	return m
}

// quadratic multiplies f out. It returns the zero value if f is linear, or no such function of a few variables. So it
// does in a typed query, where that would round differently.
func (b *builder) quadratic(f *form) quadratic {
	var m [][]*big.Rat
	var variables []variable
	if b.plain || b.types != nil || !slices.ContainsFunc(f.terms, term.isDerived) {
		return quadratic{}
	}
	products := [][2]*form{{number(1), {constant: f.constant}}}
	for _, t := range f.terms {
		factors := b.factors[t.variable]
		if !t.isDerived() {
			factors = []*form{number(1), single(t.variable)}
		}
		if len(factors) != 2 {
			return quadratic{}
		}
		for _, x := range slices.Concat(factors[0].terms, factors[1].terms) {
			if !slices.Contains(variables, x.variable) {
				variables = append(variables, x.variable)
			}
			if x.isDerived() || len(variables) > mostAxes {
				return quadratic{}
			}
		}
		products = append(products, [2]*form{factors[0], factors[1].times(t.coef)})
	}
	for range len(variables) + 1 {
		m = append(m, slices.Repeat([]*big.Rat{new(big.Rat)}, len(variables)+1))
	}
	each := func(f *form, visit func(int, *big.Rat)) {
		for _, t := range f.terms {
			visit(slices.Index(variables, t.variable), t.coef)
		}
		visit(len(variables), f.constant)
	}
	for _, pair := range products {
		each(pair[0].times(big.NewRat(1, 2)), func(i int, p *big.Rat) {
			each(pair[1], func(j int, q *big.Rat) {
				half := new(big.Rat).Mul(p, q)
				m[i][j] = new(big.Rat).Add(m[i][j], half)
				m[j][i] = new(big.Rat).Add(m[j][i], half)
			})
		})
	}
	return quadratic{m, variables}
}

func (t term) isDerived() bool { return t.kind == vnnlib.Mul }
