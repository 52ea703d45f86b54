package mip

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/work"
)

// term is ofResult·f(z) + ofArgument·z, for the argument z of a neuron.
type term struct {
	neuron               int
	ofResult, ofArgument float64
}

// cut says that its terms and its constant add up to at least 0. Each number may be a few roundings from the true one.
type cut struct {
	terms    [2]term
	constant float64

	// For a certificate, it is either a premise about its first neuron, or follows from the difference of a pair.
	premise record.Premise
	ofPair  bool
	pair    int
}

// separator finds the cuts that a point violates.
type separator struct {
	Network
	pairs  []pair
	needed []bool // the columns that matter; the neurons of the others get no cuts

	point     []float64 // the latest optimum
	arguments []float64 // of the neurons at that point
	found     []*lp.Row
}

// optimise adds some rows to a program, and then violated cuts until there are none. It returns a rigorous bound, which is
// -Inf if no point is left, and +Inf if it fails.
func (s *separator) optimise(ctx context.Context, program *lp.Program, rows []*lp.Row, ranges []Range) (upper float64) {
	const mostRounds = 200
	s.found = s.found[:0]
	for range mostRounds {
		program.DropInactive()
		program.Add(rows...)
		program.Add(s.found...)
		status := program.Solve(ctx)
		if status == lp.Stopped {
			break
		}
		if status == lp.Optimal {
			s.point = program.Point()
			if s.separate(ctx, ranges); len(s.found) > 0 {
				continue
			}
		}
		switch upper = program.Value(ctx, status) + tiny; {
		case !(math.Abs(upper) <= math.MaxFloat64):
		case status == lp.Optimal:
			return upper
		case upper < 0:
			return math.Inf(-1)
		}
		break
	}
	return math.Inf(1)
}

// need marks the columns that some linear functions depend on.
func (s *separator) need(functions ...[]float64) {
	mark := func(slopes []float64) {
		for j, w := range slopes {
			s.needed[j] = s.needed[j] || w != 0
		}
	}
	clear(s.needed)
	for _, slopes := range functions {
		mark(slopes)
	}
	for _, u := range slices.Backward(s.neurons) {
		if s.needed[u.column] {
			mark(u.argument.slopes)
		}
	}
}

// separate finds the cuts that the point violates.
func (s *separator) separate(ctx context.Context, ranges []Range) {
	s.found = s.found[:0]
	visited := 0
	for i, r := range ranges {
		if u := &s.neurons[i]; s.needed[u.column] {
			s.arguments[i] = u.argument.at(s.point)
			s.separateNeuron(i, r)
			visited++
		}
	}
	for i, p := range s.pairs {
		if s.needed[s.neurons[p.first].column] && s.needed[s.neurons[p.second].column] {
			s.separatePair(i, ranges)
		}
	}
	work.Of(ctx).Add(work.Amount((visited + 8*len(s.found)) * (len(s.point) + 100)))
}

// separateNeuron tries the lines around a function, and the ends of its range.
func (s *separator) separateNeuron(i int, r Range) {
	try := func(l relax.Line, p record.Premise) {
		s.try(cut{terms: [2]term{{i, -p.Sign, p.Sign * l.Slope}}, constant: p.Sign * l.Offset, premise: p}, nil)
	}
	if f := s.neurons[i].f; f.Kind != relax.ReLU {
		h := f.Hull(r.Lo, r.Hi)
		for k := range h.Above {
			try(h.Above[k], record.Premise{Kind: check.OfLine, Sign: 1, Lo: r.Lo, Hi: r.Hi, Index: k})
			try(h.Below[k], record.Premise{Kind: check.OfLine, Sign: -1, Lo: r.Lo, Hi: r.Hi, Index: k})
		}
		s.try(cut{terms: [2]term{{i, 0, 1}}, constant: -r.Lo, premise: record.Premise{Kind: check.OfEnd, Sign: 1}}, nil)
		s.try(cut{terms: [2]term{{i, 0, -1}}, constant: r.Hi, premise: record.Premise{Kind: check.OfEnd, Sign: -1}}, nil)
		return
	}
	above := chord(r, Range{0, 1})
	try(above, record.Premise{Kind: check.OfSlope, Sign: 1, Slope: above.Slope})
	try(relax.Line{Slope: 1}, record.Premise{Kind: check.OfSlope, Sign: -1, Slope: 1})
}

// chord is a line above the larger of slopes.Lo·z and slopes.Hi·z, for z in a range.
func chord(z, slopes Range) relax.Line {
	switch {
	case z.Lo >= 0:
		return relax.Line{Slope: slopes.Hi}
	case z.Hi <= 0:
		return relax.Line{Slope: slopes.Lo}
	}
	slope := (slopes.Hi*z.Hi - slopes.Lo*z.Lo) / (z.Hi - z.Lo)
	return relax.Line{Slope: slope, Offset: max((slopes.Hi-slope)*z.Hi, (slopes.Lo-slope)*z.Lo, 0)}
}

// violated is the share of its terms' magnitudes by which a cut must fail to be added. The simplex method allows less.
const violated = 1e-8

// try makes a row of a cut if the point violates it. Its label is the neuron of its first term. The ranges are
// those that a pair's cut rests on.
func (s *separator) try(c cut, ranges []Range) {
	value := c.constant
	for _, t := range c.terms {
		if t != (term{}) {
			value += t.ofResult*s.point[s.neurons[t.neuron].column] + t.ofArgument*s.arguments[t.neuron]
		}
	}
	if !(value < 0) {
		return
	}
	size, err := math.Abs(c.constant), 0.0
	for _, t := range c.terms {
		u := &s.neurons[t.neuron]
		size += (math.Abs(t.ofResult) + math.Abs(t.ofArgument)) * u.size
		err += math.Abs(t.ofArgument) * u.argument.err
	}
	if value+err >= -violated*size || !(size < largest) {
		return
	}
	row := &lp.Row{Slopes: make([]float64, len(s.lo)), Constant: c.constant + err + s.rounding(size), Label: c.terms[0].neuron}
	for _, t := range c.terms {
		u := &s.neurons[t.neuron]
		floats.AddScaled(row.Slopes[:len(u.argument.slopes)], t.ofArgument, u.argument.slopes)
		row.Slopes[u.column] += t.ofResult
		row.Constant += t.ofArgument * u.argument.constant
	}
	if s.found = append(s.found, row); s.Proof != nil {
		o := &origin{cut: c}
		if row.Origin = o; c.ofPair {
			o.ranges = s.pairs[c.pair].of(ranges)
		}
	}
}

// rounding covers making a row whose terms have that size, and its part in a bound. That adds up at most one row for
// each column, and then the columns.
func (n *Network) rounding(size float64) float64 { return float64(len(n.lo)+16)*0x1p-50*size + tiny }
