package sat

import (
	"cmp"
	"slices"
)

// curve is the terms of a form that one input owns: a piecewise-linear function of that input.
type curve struct {
	input int32
	knots []knot // in order, from one end of the input's range to the other
}

type knot struct{ x, y float64 }

func byHeight(a, b knot) int { return cmp.Compare(a.y, b.y) }

func (c curve) top() float64    { return slices.MaxFunc(c.knots, byHeight).y }
func (c curve) bottom() float64 { return slices.MinFunc(c.knots, byHeight).y }

// topIn is the largest value on a part of the input's range.
func (c curve) topIn(r interval) float64 {
	top := max(c.at(r.lo), c.at(r.hi))
	for _, k := range c.knots {
		if r.lo <= k.x && k.x <= r.hi {
			top = max(top, k.y)
		}
	}
	return top
}

func (c curve) at(x float64) float64 {
	for i, b := range c.knots[1:] {
		a := c.knots[i]
		if x <= a.x {
			return a.y
		}
		if x < b.x {
			return a.y + (b.y-a.y)*((x-a.x)/(b.x-a.x))
		}
	}
	return c.knots[len(c.knots)-1].y
}

// separate sorts the terms of a form into curves, and those that no input owns.
func (n *Network) separate(f form) (curves []curve, rest []term) {
	owner := func(t term) int32 { return n.symbols[t.symbol].owner }
	terms := slices.Clone(f.terms)
	slices.SortStableFunc(terms, func(a, b term) int { return cmp.Compare(owner(a), owner(b)) })
	for len(terms) > 0 {
		count := 1
		for count < len(terms) && owner(terms[count]) == owner(terms[0]) {
			count++
		}
		if input := owner(terms[0]); input == shared {
			rest = terms[:count]
		} else {
			curves = append(curves, n.curve(input, terms[:count]))
		}
		terms = terms[count:]
	}
	return curves, rest
}

func (n *Network) curve(input int32, terms []term) curve {
	box := n.symbols[input].interval
	knots := []knot{{x: box.lo}, {x: box.hi}}
	for _, t := range terms {
		if t.symbol == input {
			continue
		}
		z := n.symbols[t.symbol].argument
		if kink := -z.constant / z.terms[0].weight; box.lo < kink && kink < box.hi {
			knots = append(knots, knot{x: kink})
		}
	}
	slices.SortFunc(knots, func(a, b knot) int { return cmp.Compare(a.x, b.x) })
	for i, k := range knots {
		for _, t := range terms {
			value := k.x
			if t.symbol != input {
				z := n.symbols[t.symbol].argument
				value = max(z.terms[0].weight*k.x+z.constant, 0)
			}
			knots[i].y += t.weight * value
		}
	}
	return curve{input, knots}
}

// rangeOf encloses a form, taking each of its curves as a whole.
func (n *Network) rangeOf(f form) interval {
	curves, rest := n.separate(f)
	margin := f.err + slop*f.size + tiny
	r := interval{f.constant - margin, f.constant + margin}
	for _, c := range curves {
		r.lo += c.bottom()
		r.hi += c.top()
	}
	for _, t := range rest {
		s := n.symbols[t.symbol]
		r.lo += min(t.weight*s.lo, t.weight*s.hi)
		r.hi += max(t.weight*s.lo, t.weight*s.hi)
	}
	return r
}

// part is a range of an input, with the highest knot of a curve there.
type part struct {
	interval
	best knot
}

// above lists, in order, ranges that hold every point where the curve reaches a level.
func (c curve) above(level float64) (parts []part) {
	crossing := func(a, b knot) float64 { return a.x + (b.x-a.x)*((level-a.y)/(b.y-a.y)) }
	for i, k := range c.knots {
		if k.y < level {
			continue
		}
		switch {
		case i == 0:
			parts = append(parts, part{interval{lo: k.x}, k})
		case c.knots[i-1].y < level:
			parts = append(parts, part{interval{lo: crossing(k, c.knots[i-1])}, k})
		}
		p := &parts[len(parts)-1]
		p.hi = k.x
		if i+1 < len(c.knots) && c.knots[i+1].y < level {
			p.hi = crossing(k, c.knots[i+1])
		}
		if k.y > p.best.y {
			p.best = k
		}
	}
	return parts
}
