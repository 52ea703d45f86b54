package mip

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// Two neurons are correlated if one's argument b stays near a multiple a of the other's. Their relaxations then
// cannot err in opposite directions, because f(b) - f(a) is b - a times a slope of f. So a range of b - a gives cuts.
// Such pairs are found by running the network at some points, which sees through any order or spelling of neurons.

// pair says that the second neuron's argument is factor times the first's, plus a difference.
type pair struct {
	first, second int
	factor        float64 // 1 unless the functions are ReLUs
	difference    Range
	sums          *[2][]weighted // the rows that bound it from above and from below, for a certificate
}

const (
	samples = 64
	// The arguments of a pair have at least leastCorrelation, and those of twins at least twinCorrelation.
	leastCorrelation, twinCorrelation = 0.7, 0.995
)

// findPairs gives each neuron the partner that it is most correlated with.
func (s *Search) findPairs(ctx context.Context) {
	arguments, norms := s.sample(ctx)
	for i, u := range s.neurons {
		partner, best := -1, leastCorrelation
		for j, v := range s.neurons {
			correlation := floats.Dot(arguments[i], arguments[j])
			if u.f.Kind == relax.ReLU {
				correlation = math.Abs(correlation)
			}
			if j != i && u.f == v.f && correlation > best {
				partner, best = j, correlation
			}
		}
		if _, known := slopes(u.f, s.ranges[i]); partner < 0 || !known || s.Proof != nil && u.f.Kind != relax.ReLU { // a certificate has no rule for smooth pairs
			continue
		}
		if best > twinCorrelation {
			s.Twins++
		}
		p := pair{first: min(i, partner), second: max(i, partner), factor: 1}
		if u.f.Kind == relax.ReLU {
			ratio := norms[p.second] / norms[p.first]
			if (ratio-1)*(ratio-1) < 2*(1-best*best) { // it differs from 1 only by the sample's noise
				ratio = 1
			}
			p.factor = math.Copysign(ratio, floats.Dot(arguments[i], arguments[partner]))
		}
		if !slices.Contains(s.unbounded, p) {
			s.unbounded = append(s.unbounded, p)
		}
	}
	slices.SortStableFunc(s.unbounded, func(p, q pair) int { return p.second - q.second })
	work.Of(ctx).Add(work.Amount(samples * len(s.neurons) * (len(s.lo) + len(s.neurons)) / 2))
}

// sample lists each neuron's arguments at some random points, less their mean and divided by the norm that is left.
// It also finds the centre of the points.
func (s *Search) sample(ctx context.Context) (arguments [][]float64, norms []float64) {
	r := rand.New(rand.NewPCG(1, 1))
	arguments, s.centre = make([][]float64, len(s.neurons)), make([]float64, len(s.lo))
	for range samples {
		point := s.randomPoint(ctx, r)
		floats.AddScaled(s.centre, 1.0/samples, point)
		for i, u := range s.neurons {
			z := u.argument.at(point)
			arguments[i], point[u.column] = append(arguments[i], z), u.f.Eval(z)
		}
	}
	for _, z := range arguments {
		floats.AddConst(-stat.Mean(z, nil), z)
		norms = append(norms, floats.Norm(z, 2))
		floats.Scale(1/norms[len(norms)-1], z) // a constant becomes NaN, which is correlated with nothing
	}
	return arguments, norms
}

// randomPoint draws a point of the box. If there are constraints, it is a vertex of the part where they hold.
func (s *Search) randomPoint(ctx context.Context, r *rand.Rand) []float64 {
	point, direction := make([]float64, len(s.lo)), make([]float64, len(s.lo))
	for j := range s.inputs {
		u, width := r.Float64(), s.hi[j]-s.lo[j]
		point[j], direction[j] = s.lo[j]+u*width, (u-0.5)/max(width, tiny)
	}
	if len(s.constraints) > 0 {
		s.scratch.Reset(direction, s.lo, s.hi)
		if upper := s.optimise(ctx, &s.scratch, s.constraints, nil); !math.IsInf(upper, 0) {
			return s.point
		}
	}
	return point
}

// boundPair bounds the difference of a pair, by the cuts of the neurons that it depends on.
func (s *Search) boundPair(ctx context.Context, p pair) {
	p.sums = &[2][]weighted{}
	bound := func(side int, sign float64) float64 {
		upper := s.boundDifference(ctx, p, sign)
		if !math.IsInf(upper, 0) {
			p.sums[side] = s.sumOf(&s.scratch)
		}
		return upper
	}
	p.difference = Range{-bound(1, -1), bound(0, 1)}
	if p.difference.size() < largest && p.difference.Lo <= p.difference.Hi {
		s.pairs = append(s.pairs, p)
	}
}

// boundDifference bounds sign times the difference of a pair from above.
func (s *Search) boundDifference(ctx context.Context, p pair, sign float64) float64 {
	c, constant := make([]float64, len(s.lo)), 0.0
	for _, a := range [...]side{{p.second, sign}, {p.first, -sign * p.factor}} {
		z := &s.neurons[a.neuron].argument
		floats.AddScaled(c[:len(z.slopes)], a.factor, z.slopes)
		constant += a.factor*z.constant + math.Abs(a.factor)*(z.err+s.rounding(z.size))
	}
	s.need(c)
	s.scratch.Reset(c, s.lo, s.hi)
	return constant + s.optimise(ctx, &s.scratch, s.constraints, s.ranges)
}

// slopes encloses the slopes of a function in a range, if it is one of those that get pairs.
func slopes(f relax.Func, z Range) (s Range, ok bool) {
	lo, hi := f.Range(z.Lo, z.Hi)
	var derivative func(y float64) float64 // in terms of the result
	switch f.Kind {
	case relax.ReLU:
		return Range{0, 1}, true
	case relax.Sigmoid:
		derivative = func(y float64) float64 { return y * (1 - y) }
	case relax.Tanh:
		derivative = func(y float64) float64 { return 1 - y*y }
	default:
		return s, false
	}
	steepest := min(max(f.Eval(0), lo), hi)
	return Range{min(derivative(lo), derivative(hi)) - 0x1p-50, derivative(steepest) + 0x1p-50}, true
}

// side is a multiple of a neuron's argument. Unless the function is a ReLU, the factor is 1.
type side struct {
	neuron int
	factor float64
}

// term is ofResult·f(a) + ofArgument·a for that multiple a, by relu(-z) = relu(z) - z.
func (a side) term(ofResult, ofArgument float64) term {
	return term{a.neuron, ofResult * math.Abs(a.factor), ofResult*min(a.factor, 0) + ofArgument*a.factor}
}

func (a side) negated() side { return side{a.neuron, -a.factor} }

// separatePair tries the cuts of a pair.
func (s *separator) separatePair(i int, ranges []Range) {
	p := s.pairs[i]
	a, b, d := side{p.first, p.factor}, side{p.second, 1}, p.difference
	f, za, zb := s.neurons[p.first].f, ranges[p.first], ranges[p.second]
	between, _ := slopes(f, Range{min(za.Lo, zb.Lo), max(za.Hi, zb.Hi)})
	for range 2 {
		l := chord(d, between) // f(b) - f(a) is below it
		s.try(cut{terms: [2]term{b.term(-1, l.Slope), a.term(1, -l.Slope)}, constant: l.Offset, ofPair: true, pair: i}, s.ranges)
		if f.Kind == relax.ReLU {
			s.separateOrder(i, b, a, d.Hi, ranges)
			s.separateOrder(i, a.negated(), b.negated(), d.Hi, ranges)
		}
		a, b, d = b, a, d.times(-1)
	}
}

// separateOrder tries the cut for two ReLUs with b <= a + most. With those of the negated arguments, these are the
// facets of the hull of two ReLUs whose arguments differ by a constant.
func (s *separator) separateOrder(pair int, b, a side, most float64, ranges []Range) {
	if top := ranges[a.neuron].times(a.factor).Hi; most < 0 && top > 0 {
		slope := max(top+most, 0)/top + 0x1p-50
		s.try(cut{terms: [2]term{b.term(-1, 0), a.term(slope, 0)}, ofPair: true, pair: pair}, ranges)
	}
}

// propagate narrows the ranges of a neuron's partners by its own.
func (s *separator) propagate(i int, ranges []Range, noted *proof) {
	plus := func(a, b Range) Range {
		rounding := 0x1p-50*(a.size()+b.size()) + tiny
		return Range{a.Lo + b.Lo - rounding, a.Hi + b.Hi + rounding}
	}
	for k, p := range s.pairs {
		narrow := func(partner int, to Range) {
			noted.note(k, partner, ranges[partner], to)
			ranges[partner] = ranges[partner].meet(to)
		}
		switch i {
		case p.first:
			narrow(p.second, plus(ranges[i].times(p.factor), p.difference))
		case p.second:
			narrow(p.first, plus(ranges[i], p.difference.times(-1)).times(1/p.factor))
		}
	}
}
