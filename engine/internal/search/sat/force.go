package sat

import (
	"slices"

	"deepmip/engine/internal/model/spec"
)

// This file finds what a case forces on the inputs. Say that a sum must be at least 0, and that its largest possible
// value is b. Then none of its parts can fall more than b short of its own largest value. If the part is a curve, which
// is a function of one input, that restricts the input. If it is a ReLU, that restricts its argument, which is another
// such sum.

// apart is how many times their own width two ranges must lie apart to count as two values.
const apart = 8

// forced is a network narrowed to a case.
type forced struct {
	Network
	adder
	facts   []form   // each is at least 0 wherever the case is met
	domains []domain // of each input
}

// domain is two ranges, one of which holds an input. They may be the same.
type domain struct{ off, on part }

func (d domain) twoValued() bool { return d.off != d.on }

func (d domain) blur() float64 { return max(d.off.width(), d.on.width()) }

func (n *Network) force(g spec.Goal) *forced {
	f := &forced{Network: *n}
	f.symbols = slices.Clone(n.symbols)
	for _, s := range n.symbols[:n.inputs] {
		whole := part{s.interval, knot{x: s.lo + s.width()/2}}
		f.domains = append(f.domains, domain{whole, whole})
	}
	for _, a := range g {
		f.learn(f.scaled(a.Sign, n.outputs[a.Row], a.Offset))
	}
	for i := len(f.symbols) - 1; i >= n.inputs; i-- {
		s := f.symbols[i]
		if s.hi < n.symbols[i].hi {
			f.learn(f.scaled(-1, s.argument, s.hi))
		}
		if s.lo > 0 {
			f.learn(f.scaled(1, s.argument, -s.lo))
		}
	}
	return f
}

// learn notes that a form is at least 0, and narrows what it reads.
func (f *forced) learn(fact form) {
	f.facts = append(f.facts, fact)
	curves, rest := f.separate(fact)
	budget := f.rangeOf(form{terms: rest, constant: fact.constant, err: fact.err, size: fact.size}).hi
	tops := make([]float64, len(curves))
	for i, c := range curves {
		d := f.domains[c.input]
		tops[i] = max(c.topIn(d.off.interval), c.topIn(d.on.interval))
		budget += tops[i]
	}
	budget = max(budget, 0) + slop*fact.size
	for i, c := range curves {
		f.restrict(c.input, c.above(tops[i]-budget))
	}
	for _, t := range rest {
		s := &f.symbols[t.symbol]
		if t.weight < 0 {
			s.hi = min(s.hi, s.lo-budget/t.weight)
		} else {
			s.lo = max(s.lo, s.hi-budget/t.weight)
		}
	}
}

// restrict keeps some ranges as an input's domain, if they are sharper than the one it has.
func (f *forced) restrict(input int32, parts []part) {
	if len(parts) == 0 || len(parts) > 2 {
		return
	}
	d := domain{parts[0], parts[len(parts)-1]}
	distinct := len(parts) == 1 || apart*d.blur() <= d.on.lo-d.off.hi
	if distinct && d.blur() < f.domains[input].blur() {
		f.domains[input] = d
	}
}
