package tester

import (
	"math"
	"slices"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
)

// family says which oracle judges an instance, and what it demands.
type family int

const (
	wellScaled family = iota // enumerated; Auto must decide it if its margin is clear
	thin                     // enumerated, at any scale, with thresholds at the true extreme
	planted                  // any graph, with thresholds at the values of a known point
)

func (f family) String() string { return [...]string{"well-scaled", "thin", "planted"}[f] }

// clearMargin is far above float32's rounding in a well-scaled instance.
const clearMargin = 0.02

// instance is a problem with what the oracles know of it.
type instance struct {
	*style
	*circuit
	engine.Problem
	family  family
	shape   string
	decoys  bool // no planted case is meant to be met, so that there are proofs to certify
	moving  int  // if above 0, a box fixes all the inputs but that many
	element graph.Element
	inputs  int
	vars    []engine.Var // that an expression may use
	sliders []slider     // of each input, where enumerated
	repeats bool         // an expression has a variable twice, and the checker may not see that its terms cancel

	pieces  []piece     // of all regions, where enumerated
	samples []*sample   // at the planted points
	points  [][]float64 // those
	met     bool        // some real input surely meets a case
	// firmly and nearly say whether one does by clearMargin, and to within it.
	firmly, nearly bool
}

func draw(t *tape) *instance {
	in := drawInBoxes(t)
	if !in.open() {
		in.confine(in.inputs / len(in.Networks))
	}
	return in
}

// drawInBoxes draws an instance without a ball or a choice.
func drawInBoxes(t *tape) *instance {
	in := &instance{family: oneOf(t, wellScaled, thin, planted, planted), style: &style{tape: t, digits: t.below(3), width: oneOf(t, 2, 3, 4, 5)}}
	in.element = oneOf(t, graph.Float32, graph.Float64)
	if in.family != wellScaled {
		in.wild, in.inexact = t.oneIn(2), t.oneIn(4)
		if t.oneIn(16) {
			in.element = graph.Float16
		}
	}
	if in.family == planted {
		in.curved, in.width = !t.oneIn(3), oneOf(t, 2, 3, 5, 12)
	}
	in.decoys = t.oneIn(4)
	shape := drawShape(t)
	in.shape = shape.name
	shape.fill(in)
	return in
}

// fill draws the problem of an instance whose family and style are set.
func (in *instance) fill(regions int) *instance {
	n := in.networks()
	in.derive()
	in.read()
	for range regions {
		in.region(n)
	}
	return in
}

// networks draws one or two, and returns the number of inputs of each.
func (in *instance) networks() int {
	n := oneOf(in.tape, 1, 1, 2, 2, 2, 3, 4, 5, 9, 17, 33, 50)
	gate := in.slide(n)
	graphs := []*graph.Graph{in.network(n, gate)}
	if in.oneIn(6) {
		if graphs = append(graphs, graphs[0]); !in.oneIn(3) {
			graphs[1] = in.network(n, gate)
		}
		in.sliders = append(in.sliders, in.sliders...)
		for i := range n {
			if in.family != planted || !in.oneIn(3) {
				in.Same = append(in.Same, oneOf(in.tape, [2]int{i, n + i}, [2]int{n + i, i}))
			}
		}
	}
	in.list(graphs...)
	if gate == nil && in.oneIn(3) {
		in.vars = append(in.vars, engine.Input(in.below(in.inputs)))
	}
	return n
}

// slide says how enumeration moves n inputs. If they are too many for it, it returns the layer through which a
// network must read them: two sums, each of which reads half of the inputs and is extreme where its sliders end.
func (in *instance) slide(n int) graph.Layer {
	for i := range n {
		in.sliders = append(in.sliders, slider{axis: i % 2})
	}
	if in.family == planted || n <= 3 {
		return nil
	}
	gate := &graph.Affine{Bias: in.numbers(2)}
	for i, w := range in.numbers(n) {
		gate.Entries = append(gate.Entries, graph.Entry{Row: int32(i % 2), Col: graph.Value(i), W: w / 4})
		in.sliders[i].falling = w < 0
	}
	return gate
}

func (in *instance) derive() {
	for in.oneIn(6) {
		d := engine.Derivation{Op: oneOf(in.tape, engine.Max, engine.Min)}
		for range 1 + in.below(3) {
			l := in.expression()
			l.Const = in.number()
			d.Args = append(d.Args, l)
		}
		if in.curved && in.oneIn(2) {
			if d.Op = engine.Product; in.oneIn(3) {
				d.Args = []engine.Linear{d.Args[0], d.Args[0]}
			}
		}
		v := engine.Derived(len(in.Derived))
		in.Derived, in.vars = append(in.Derived, d), append(in.vars, v, v)
	}
}

// expression is a variable, a difference of two, or a weighted sum.
func (in *instance) expression() engine.Linear {
	l := engine.Linear{Err: in.relativeErr()}
	sign := in.sign()
	for _, coef := range oneOf(in.tape, []float64{sign}, []float64{sign}, []float64{1, -1}, in.numbers(1+in.below(3))) {
		v := oneOf(in.tape, in.vars...)
		in.repeats = in.repeats || slices.ContainsFunc(l.Terms, func(t engine.Term) bool { return t.Var == v })
		l.Terms = append(l.Terms, engine.Term{Coef: coef, Var: v})
	}
	return l
}

// box draws the bounds of networks with n inputs each.
func (in *instance) box(n int) (lower, upper []float64) {
	reach := oneOf(in.tape, 1, 1, 0.25, 2)
	if in.family != wellScaled {
		reach *= oneOf(in.tape, 1, 1, 1e-2, 1e-4, 1e-7)
	}
	for i, centre := range in.numbers(n) {
		radius := reach * math.Abs(in.number())
		if in.wild {
			radius *= oneOf(in.tape, 1, math.Abs(centre))
		}
		lo, hi := centre-radius, centre+radius
		switch {
		case in.oneIn(max(n, 8)) || in.family != planted && n == 3 && i == 2: // enumeration has two axes
			lo, hi = centre, centre
		case in.moving > 0 && i >= in.moving:
			lo, hi = centre, centre
		case in.family != wellScaled && in.oneIn(max(n, 8)):
			lo, hi = centre, math.Nextafter(centre, math.Inf(1))
		}
		if in.family == wellScaled {
			lo, hi = float64(float32(lo)), float64(float32(hi))
		}
		lower, upper = append(lower, lo), append(upper, hi)
	}
	lower, upper = slices.Repeat(lower, len(in.Networks)), slices.Repeat(upper, len(in.Networks))
	if len(in.Same) > 0 && in.oneIn(2) {
		upper[in.Same[0][0]]++ // its twin still holds it
	}
	if in.oneIn(60) {
		lower[0] = 2*math.Abs(upper[0]) + 1
	}
	return lower, upper
}

// tied is a region's box with the ranges of equal inputs intersected, and whether it has a point.
func (in *instance) tied(r engine.Region) (lower, upper []float64, ok bool) {
	lower, upper = slices.Clone(r.Lower), slices.Clone(r.Upper)
	for _, pair := range in.Same {
		i, j := pair[0], pair[1]
		lower[i], upper[i] = max(lower[i], lower[j]), min(upper[i], upper[j])
		lower[j], upper[j] = lower[i], upper[i]
	}
	for i := range lower {
		if lower[i] > upper[i] {
			return nil, nil, false
		}
	}
	return lower, upper, true
}

func (in *instance) region(n int) {
	var r engine.Region
	r.Lower, r.Upper = in.box(n)
	lower, upper, ok := in.tied(r)
	switch count := oneOf(in.tape, 1, 1, 1, 2, 4); {
	case !ok:
		r.Cases = []engine.Case{{}}
	case in.family == planted:
		for range count {
			r.Cases = append(r.Cases, in.plantedCase(lower, upper))
		}
	default:
		pieces := in.enumerate(lower, upper, in.sliders)
		in.pieces = append(in.pieces, pieces...)
		for range count {
			c := in.enumeratedCase(pieces, lower, upper)
			r.Cases = append(r.Cases, c)
			in.met = in.met || len(in.within(pieces, c, 0)) > 0
			if in.family == wellScaled {
				in.firmly = in.firmly || in.met && len(in.within(pieces, c, clearMargin)) > 0
				in.nearly = in.nearly || in.met || len(in.within(pieces, c, -clearMargin)) > 0
			}
		}
	}
	in.Regions = append(in.Regions, r)
}

// point draws from a box: inside it, at a corner, or on a face.
func (in *instance) point(lower, upper []float64) []float64 {
	x, ends := make([]float64, len(lower)), in.below(3)
	for i, lo := range lower {
		if x[i] = min(lo+in.fraction()*(upper[i]-lo), upper[i]); in.below(2) < ends {
			x[i] = oneOf(in.tape, lo, upper[i])
		}
	}
	return in.equalised(x)
}

func (in *instance) equalised(x []float64) []float64 {
	for _, pair := range in.Same {
		x[max(pair[0], pair[1])] = x[min(pair[0], pair[1])]
	}
	return x
}

// atMost is the constraint l <= limit, or l < limit.
func (in *instance) atMost(l engine.Linear, limit float64) engine.Constraint {
	if !(math.Abs(limit) < 1e300) {
		limit = 0
	}
	l.Const = -limit
	return engine.Constraint{Linear: l, Strict: in.oneIn(4)}
}

// nudge is a small distance for a threshold: a few ulps of float64 or float32, or more.
func (in *instance) nudge(x float64) float64 {
	return math.Abs(x) * float64(in.below(4)) * oneOf(in.tape, 0x1p-52, 0x1p-52, 0x1p-24, 1e-11, 1e-3)
}

// enumeratedCase has constraints through a random point, and a last one near the least value that
// its expression takes where they hold. Once the instance is met, further cases are not.
func (in *instance) enumeratedCase(pieces []piece, lower, upper []float64) (c engine.Case) {
	if in.oneIn(100) {
		return nil
	}
	for in.oneIn(3) {
		l := in.expression()
		c = append(c, in.atMost(l, in.estimate(in.linear(l), in.point(lower, upper))+2*clearMargin))
	}
	side := oneOf(in.tape, 1.0, -1)
	if in.met {
		side = -1
	}
	l := in.expression()
	if in.family == wellScaled {
		return append(c, in.atMost(l, least(in.within(pieces, c, side*clearMargin), in.linear(l))+2*side*clearMargin))
	}
	extreme := least(in.within(pieces, c, 0), in.linear(l))
	return append(c, in.atMost(l, extreme+side*in.nudge(extreme)))
}

// plantedCase is barely met at a point that makes its first expression small. Further constraints
// pin the point down, so that losing its piece of the search loses every solution. Once the instance
// is met, further cases are decoys.
func (in *instance) plantedCase(lower, upper []float64) engine.Case {
	l, x := in.expression(), in.point(lower, upper)
	if !in.oneIn(4) && !in.met {
		x = in.descend(in.linear(l), x, lower, upper)
	}
	return in.pinned(l, x)
}

// pinned adds to some constraints others that a point barely meets, the first of them on l.
func (in *instance) pinned(l engine.Linear, x []float64, c ...engine.Constraint) engine.Case {
	s := in.at(x, 0)
	if s == nil {
		return engine.Case{in.atMost(l, in.number())}
	}
	in.samples, in.points = append(in.samples, s), append(in.points, x)
	pin := func(l engine.Linear) {
		limit := outward(s.sum(in.linear(l)).hi, 1)
		if limit += 2*l.Err*math.Abs(limit) + in.nudge(limit); in.met {
			limit -= (1 + math.Abs(limit)) * oneOf(in.tape, 100.0, 1)
		} else if in.decoys {
			limit -= math.Abs(limit) * oneOf(in.tape, 0.5, 0.1, 0.01)
		} else if limit < 0 && in.oneIn(8) {
			limit = 0 // a plain comparison, which the engine moves to before an increasing function
		}
		c = append(c, in.atMost(l, limit))
	}
	for pin(l); in.oneIn(2); pin(l) {
		if in.oneIn(2) {
			l = in.expression()
			continue
		}
		l.Terms = slices.Clone(l.Terms)
		for i := range l.Terms {
			l.Terms[i].Coef *= -1
		}
	}
	surely, _ := in.meets(s, c)
	in.met = in.met || surely
	return c
}

// descend moves each input in turn to an end of its range, where that lowers a sum.
func (in *instance) descend(sum node, x, lower, upper []float64) []float64 {
	best := in.estimate(sum, x)
	for i := range x {
		for _, end := range [...]float64{lower[i], upper[i]} {
			if end == x[i] {
				continue
			}
			y := slices.Clone(x)
			y[i] = end
			if value := in.estimate(sum, in.equalised(y)); value < best {
				x, best = y, value
			}
		}
	}
	return x
}
