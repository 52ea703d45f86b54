package tester

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
)

// The first oracle decides a piecewise-linear circuit exactly, provided that it depends on its box
// through only two numbers s and t in [0, 1]. Each maximum or minimum cuts that square, and on every
// polygon that is left all nodes are linear. Homogeneous coordinates make division unnecessary.

// triple is the form a·s + b·t + c, or the point (a/c, b/c) with c > 0.
type triple [3]*big.Float

func (f triple) dot(p triple) *big.Float {
	sum := unlimited()
	for i := range f {
		if f[i].Sign() != 0 && p[i].Sign() != 0 {
			sum.Add(sum, times(f[i], p[i]))
		}
	}
	return sum
}

// plusTimes is f + w·g.
func (f triple) plusTimes(w *big.Float, g triple) triple {
	for i := range f {
		if g[i].Sign() != 0 {
			f[i] = plus(f[i], times(w, g[i]))
		}
	}
	return f
}

func constant(c *big.Float) triple { return triple{zero, zero, c} }

// polygon lists the corners of a convex set in order. It may be a segment, a point or empty.
type polygon []triple

// where returns the part in which sign·f is at least 0.
func (p polygon) where(f triple, sign int) (part polygon) {
	values := make([]*big.Float, len(p))
	for i, corner := range p {
		values[i] = f.dot(corner)
	}
	for i, corner := range p {
		if values[i].Sign()*sign >= 0 {
			part = append(part, corner)
		}
		if next := (i + 1) % len(p); values[i].Sign()*values[next].Sign() < 0 {
			part = append(part, constant(zero).plusTimes(size(values[next]), corner).plusTimes(size(values[i]), p[next]))
		}
	}
	return part
}

// reaches reports whether f takes the given sign.
func (p polygon) reaches(f triple, sign int) bool {
	return slices.ContainsFunc(p, func(corner triple) bool { return f.dot(corner).Sign() == sign })
}

// piece is a polygon with the form of every node on it.
type piece struct {
	polygon
	forms []triple
}

func (p piece) sum(n node) triple {
	f := constant(n.bias)
	for _, t := range n.terms {
		f = f.plusTimes(t.w, p.forms[t.of])
	}
	return f
}

// slider says how an input crosses its range as s (axis 0) or t (axis 1) goes from 0 to 1.
type slider struct {
	axis    int
	falling bool
}

// enumerate cuts a box into pieces.
func (c *circuit) enumerate(lower, upper []float64, sliders []slider) (pieces []piece) {
	start := piece{polygon: polygon{{zero, zero, one}, {one, zero, one}, {one, one, one}, {zero, one, one}}}
	for i, s := range sliders {
		from, to := exact(lower[i]), exact(upper[i])
		if s.falling {
			from, to = to, from
		}
		f := constant(from)
		f[s.axis] = minus(to, from)
		start.forms = append(start.forms, f)
	}
	for todo := []piece{start}; len(todo) > 0; {
		p := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		for _, n := range c.nodes[len(p.forms):] {
			if n.op == opSum {
				p.forms = append(p.forms, p.sum(n))
				continue
			}
			above, below := p.forms[n.a], p.forms[n.b] // the result on each side of the cut
			cut := above.plusTimes(exact(-1), below)
			if n.op == opMin {
				above, below = below, above
			}
			var signs [3]bool
			for _, corner := range p.polygon {
				signs[1+cut.dot(corner).Sign()] = true
			}
			switch {
			case !signs[2]:
				above = below
			case signs[0]:
				todo = append(todo, piece{p.where(cut, -1), append(slices.Clone(p.forms), below)})
				p.polygon = p.where(cut, 1)
			}
			p.forms = append(p.forms, above)
		}
		pieces = append(pieces, p)
	}
	return pieces
}

// within returns the parts of the pieces that meet a case, once margin is added to its expressions.
// A strict constraint counts as loose for the parts' shapes, but a part holds a point that meets it.
func (c *circuit) within(pieces []piece, constraints engine.Case, margin float64) (parts []piece) {
	var sums []node
	for _, k := range constraints {
		n := c.linear(k.Linear)
		n.bias = plus(n.bias, exact(margin))
		sums = append(sums, n)
	}
	for _, p := range pieces {
		var strict []triple
		for i := 0; i < len(sums) && len(p.polygon) > 0; i++ {
			f := p.sum(sums[i])
			if p.polygon = p.where(f, -1); constraints[i].Strict {
				strict = append(strict, f)
			}
		}
		// If each strict constraint holds at some corner, all hold at the centre.
		if len(p.polygon) > 0 && !slices.ContainsFunc(strict, func(f triple) bool { return !p.reaches(f, -1) }) {
			parts = append(parts, p)
		}
	}
	return parts
}

// least is the minimum of a sum, rounded to float64, and +Inf if there is no piece.
func least(pieces []piece, sum node) float64 {
	lowest := math.Inf(1)
	for _, p := range pieces {
		f := p.sum(sum)
		for _, corner := range p.polygon {
			lowest = min(lowest, nearest(new(big.Float).SetPrec(53).Quo(f.dot(corner), corner[2])))
		}
	}
	return lowest
}

// leaves reports whether a node takes a value outside r.
func leaves(pieces []piece, node int, r engine.Interval) bool {
	return slices.ContainsFunc(pieces, func(p piece) bool {
		beyond := func(end float64, sign int) bool {
			if math.IsInf(end, 0) {
				return !math.IsInf(end, sign)
			}
			return p.reaches(p.forms[node].plusTimes(exact(-end), constant(one)), sign)
		}
		return beyond(r.Lower, -1) || beyond(r.Upper, 1)
	})
}
