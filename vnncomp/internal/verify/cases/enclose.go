package cases

import (
	"math"
	"math/big"
	"slices"

	"deepmip/vnnlib"
)

// A polytope or an ellipsoid may bound inputs that no single constraint does. The constraints stay in the cases.
// Rounding can take a typed query's points far outside either, so it gets no such bounds.

// boundingSteps is what a query may spend on linear programs for its boxes: a second or two.
const boundingSteps = 1 << 22

// encloseRows gives each side that is still unbounded the extreme that the linear constraints on inputs allow. It
// returns false if the box becomes empty.
func (b *builder) encloseRows() (possible bool) {
	isOpen := func(t term) bool {
		return !b.edges[b.find(sideOf(t.index, false))].set || !b.edges[b.find(sideOf(t.index, true))].set
	}
	if b.types != nil || b.bounding <= 0 || !slices.ContainsFunc(b.rows, func(f *form) bool { return slices.ContainsFunc(f.terms, isOpen) }) {
		return true
	}
	var forms []*form
	seen := map[int]bool{}
	for _, row := range b.rows {
		parts := []*form{{constant: row.constant}}
		for _, t := range row.terms {
			x := variable{vnnlib.Input, b.representative(t.index)}
			if parts = append(parts, single(x).times(t.coef)); !seen[x.index] {
				seen[x.index], forms = true, append(forms, b.edgeForms(x)...)
			}
		}
		forms = append(forms, total(parts))
	}
	p, columns := polyhedronOf(forms, &b.bounding)
	for k, x := range columns {
		for _, sign := range []int{-1, 1} {
			s := sideOf(x.index, sign > 0)
			if p == nil || b.edges[s].set {
				continue
			}
			if extreme := p.Extreme(k, sign); extreme != nil {
				b.tighten(bound{s, edge{value: vnnlib.NumberOf(extreme), set: true}})
			}
		}
	}
	return p != nil
}

// edgeForms returns the bounds of an input as forms that are at most 0.
func (b *builder) edgeForms(x variable) (forms []*form) {
	if e := b.edges[sideOf(x.index, false)]; e.set {
		forms = append(forms, difference(&form{constant: e.value.Rat()}, single(x)))
	}
	if e := b.edges[sideOf(x.index, true)]; e.set {
		forms = append(forms, difference(single(x), &form{constant: e.value.Rat()}))
	}
	return forms
}

// mostAxes keeps the exact inverse of an ellipsoid's matrix to a fraction of a second.
const mostAxes = 32

// encloseEllipsoid narrows the box if f is a convex quadratic of inputs that is held to at most 0. With
// f = (x - c)ᵀA(x - c) - r, input i is within √(r·A⁻¹ᵢᵢ) of its centre. It returns false if the box becomes empty.
func (b *builder) encloseEllipsoid(f *form) (possible bool) {
	m, inputs := b.quadratic(f)
	n := len(inputs)
	if n == 0 {
		return true
	}
	// The sweep operator turns A into -A⁻¹, its last column into -c, and the corner into -r.
	for k := range n {
		if m[k][k].Sign() <= 0 || b.ctx.Err() != nil || isLong(m[k][k]) {
			return true
		}
		inverse := new(big.Rat).Inv(m[k][k])
		for i := range m {
			if i == k || m[i][k].Sign() == 0 {
				continue
			}
			factor := new(big.Rat).Mul(m[i][k], inverse)
			for j := i; j <= n; j++ {
				if j != k {
					product := new(big.Rat).Mul(factor, m[k][j])
					m[i][j] = product.Sub(m[i][j], product)
					m[j][i] = m[i][j]
				}
			}
		}
		for i := range m {
			m[i][k] = new(big.Rat).Mul(m[i][k], inverse)
			m[k][i] = m[i][k]
		}
		m[k][k] = inverse.Neg(inverse)
	}
	if m[n][n].Sign() > 0 {
		return false
	}
	for k, input := range inputs {
		reach := root(new(big.Rat).Mul(m[n][n], m[k][k]), 2)
		for _, end := range []float64{-reach, reach} {
			if math.IsInf(end, 0) {
				continue
			}
			value := new(big.Rat).SetFloat64(end)
			limit := bound{sideOf(input, !math.Signbit(end)), edge{value: vnnlib.NumberOf(value.Sub(value, m[k][n])), set: true}}
			if _, possible := b.tighten(limit); !possible {
				return false
			}
		}
	}
	return true
}

// quadratic returns the symmetric matrix M with f = (x, 1)ᵀM(x, 1), and the inputs x. It returns none if f is not such
// a function of a few inputs.
func (b *builder) quadratic(f *form) (m [][]*big.Rat, inputs []int) {
	if f == nil || f.ofInputs() || b.types != nil {
		return nil, nil
	}
	one := &form{constant: big.NewRat(1, 1)}
	products := [][2]*form{{one, {constant: f.constant}}}
	for _, t := range f.terms {
		factors := b.factors[t.variable]
		if t.kind == vnnlib.Input {
			factors = []*form{one, single(t.variable)}
		}
		if len(factors) != 2 || !factors[0].ofInputs() || !factors[1].ofInputs() {
			return nil, nil
		}
		for _, x := range slices.Concat(factors[0].terms, factors[1].terms) {
			if i := b.representative(x.index); !slices.Contains(inputs, i) {
				inputs = append(inputs, i)
			}
			if len(inputs) > mostAxes {
				return nil, nil
			}
		}
		products = append(products, [2]*form{factors[0], factors[1].times(t.coef)})
	}
	for range len(inputs) + 1 {
		m = append(m, slices.Repeat([]*big.Rat{new(big.Rat)}, len(inputs)+1))
	}
	each := func(f *form, visit func(int, *big.Rat)) {
		for _, t := range f.terms {
			visit(slices.Index(inputs, b.representative(t.index)), t.coef)
		}
		visit(len(inputs), f.constant)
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
	return m, inputs
}
