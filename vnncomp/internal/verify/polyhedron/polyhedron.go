// Package polyhedron solves small linear programs exactly, with the simplex method in rational arithmetic.
// Bland's rule, which always takes the variable with the least number, keeps it from cycling.
package polyhedron

import (
	"math/big"
	"slices"
)

// Row is a constant and then a coefficient for each variable. As a constraint, it says that their sum is at most 0.
type Row []*big.Rat

// Polyhedron is the points that meet some constraints. It expresses each basic variable by the others, which are 0.
// The variables are the coordinates, which are free, and then the slack of each constraint, which is at least 0.
type Polyhedron struct {
	rows        []Row
	basic       []int // the variable of each row
	nonbasic    []int // the variable of each place in a row; the first is unused
	coordinates int
	budget      *int
}

// New returns the polyhedron of some constraints on n variables, or nil if no point meets them. Each operation on
// it takes its steps from a budget, and claims nothing once that is spent.
func New(constraints []Row, n int, budget *int) *Polyhedron {
	p := &Polyhedron{coordinates: n, budget: budget}
	for place := range n + 1 {
		p.nonbasic = append(p.nonbasic, place-1)
	}
	for i, c := range constraints {
		slack := make(Row, len(c))
		for k, r := range c {
			slack[k] = new(big.Rat).Neg(r)
		}
		p.rows, p.basic = append(p.rows, slack), append(p.basic, n+i)
	}
	for place := 1; place <= n && *budget > 0; place++ {
		if i := p.leastSlack(func(r Row) bool { return r[place].Sign() != 0 }); i >= 0 {
			p.pivot(i, place)
		}
	}
	for *budget > 0 {
		i := p.leastSlack(func(r Row) bool { return r[0].Sign() < 0 })
		if i < 0 {
			break
		}
		place := p.raising(p.rows[i], 1)
		if place < 0 {
			return nil
		}
		p.pivot(i, place)
	}
	return p
}

// Extreme returns the greatest value of a coordinate if sign is 1, and the least if it is -1. It returns nil if
// there is none, or the budget is spent.
func (p *Polyhedron) Extreme(coordinate, sign int) *big.Rat {
	objective := slices.Index(p.basic, coordinate)
	for objective >= 0 && *p.budget > 0 {
		place := p.raising(p.rows[objective], sign)
		if place < 0 {
			return p.rows[objective][0]
		}
		i := p.blocking(place)
		if i < 0 {
			break
		}
		p.pivot(i, place)
	}
	return nil
}

// leastSlack is the row of the first basic slack that passes a test, or -1.
func (p *Polyhedron) leastSlack(test func(Row) bool) int {
	least := -1
	for i, v := range p.basic {
		if v >= p.coordinates && (least < 0 || v < p.basic[least]) && test(p.rows[i]) {
			least = i
		}
	}
	return least
}

// raising is the place of the first variable that can raise a row times a sign, or -1.
func (p *Polyhedron) raising(r Row, sign int) int {
	least := -1
	for place := 1; place < len(r); place++ {
		v := p.nonbasic[place]
		raises := r[place].Sign() == sign || v < p.coordinates && r[place].Sign() != 0
		if raises && (least < 0 || v < p.nonbasic[least]) {
			least = place
		}
	}
	return least
}

// blocking is the row of the slack that first falls to 0 as the variable of a place grows, or -1. No slack
// depends on a coordinate that is not basic.
func (p *Polyhedron) blocking(place int) int {
	first, nearest := -1, new(big.Rat)
	for i, r := range p.rows {
		if p.basic[i] < p.coordinates || r[place].Sign() >= 0 {
			continue
		}
		step := new(big.Rat).Quo(r[0], r[place]) // negated
		if order := step.Cmp(nearest); first < 0 || order > 0 || order == 0 && p.basic[i] < p.basic[first] {
			first, nearest = i, step
		}
	}
	return first
}

// pivot exchanges the variables of a row and a place. Numbers are replaced, and never changed.
func (p *Polyhedron) pivot(i, place int) {
	source, scale := p.rows[i], new(big.Rat).Inv(p.rows[i][place])
	source[place] = big.NewRat(-1, 1)
	scale.Neg(scale)
	for k, r := range source {
		source[k] = new(big.Rat).Mul(r, scale)
	}
	for other, row := range p.rows {
		factor := row[place]
		if other == i || factor.Sign() == 0 {
			continue
		}
		row[place] = new(big.Rat)
		for k, r := range source {
			if r.Sign() != 0 {
				product := new(big.Rat).Mul(factor, r)
				row[k] = product.Add(product, row[k])
				*p.budget -= 1 + len(row[k].Denom().Bits())
			}
		}
	}
	*p.budget -= len(source) + len(p.rows)
	p.basic[i], p.nonbasic[place] = p.nonbasic[place], p.basic[i]
}
