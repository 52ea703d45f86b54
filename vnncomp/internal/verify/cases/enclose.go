package cases

import (
	"math"
	"math/big"
	"slices"

	"deepmip/vnnlib"
)

// Several constraints together, as of a polytope or an ellipsoid, may bound inputs that no single one does. This file
// finds the box around them, and leaves the constraints in the cases. A query that declares machine types gets no such
// box, since rounding can let points far outside it meet the constraints.

// boundingSteps is what a query may spend on linear programs for its boxes: about a second.
const boundingSteps = 1 << 21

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

// encloseEllipsoid narrows the box if q, which is held to at most 0, is a convex function of inputs. With
// q = (x - c)ᵀA(x - c) - r, input i is within √(r·A⁻¹ᵢᵢ) of its centre. It returns false if the box becomes empty.
func (b *builder) encloseEllipsoid(q quadratic) (possible bool) {
	m, inputs := q.copy(), q.variables
	n := len(inputs)
	if n == 0 || slices.ContainsFunc(inputs, func(v variable) bool { return v.kind != vnnlib.Input }) {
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
			limit := bound{sideOf(input.index, !math.Signbit(end)), edge{value: vnnlib.NumberOf(value.Sub(value, m[k][n])), set: true}}
			if _, possible := b.tighten(limit); !possible {
				return false
			}
		}
	}
	return true
}
