package partial

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Problem is some regions as the dynamic part has them. Each fixes the constants at the middle of their
// ranges, and the graph gives each constant an error that reaches the ends in every region.
type Problem struct {
	// The pieces of one case may differ in what they fix, so in Regions all but the first have new IDs.
	Regions []spec.Region

	parts  Parts
	widest float64
	errors []float64          // of each constant
	given  map[int]*spec.Case // by the ID in Regions
}

// NewProblem starts one whose constants may be so wide, relative to their size or to 1.
func (p Parts) NewProblem(widest float64) *Problem {
	return &Problem{parts: p, widest: widest, errors: make([]float64, len(p.Static.Outputs)), given: map[int]*spec.Case{}}
}

// Add adds a region, given the ranges of the constants in it. It refuses if one is too wide.
func (p *Problem) Add(region spec.Region, constants spec.Box) (added bool) {
	for i, lo := range constants.Lower {
		if !((constants.Upper[i]-lo)/max(1, math.Abs(lo)) <= p.widest) {
			return false
		}
	}
	n := p.parts.Dynamic.Inputs
	box := spec.Box{Lower: make([]float64, 0, n), Upper: make([]float64, 0, n)}
	for _, i := range p.parts.varying {
		box.Lower = append(box.Lower, region.Lower[i])
		box.Upper = append(box.Upper, region.Upper[i])
	}
	for i, lo := range constants.Lower {
		middle, reach := ball(lo, constants.Upper[i])
		box.Lower = append(box.Lower, middle)
		box.Upper = append(box.Upper, middle)
		p.errors[i] = max(p.errors[i], reach)
	}
	var cases []*spec.Case
	for _, c := range region.Cases {
		id := c.ID
		if p.given[id] != nil {
			id = -len(p.given)
		}
		cases, p.given[id] = append(cases, &spec.Case{Goal: c.Goal, Box: box, ID: id}), c
	}
	p.Regions = append(p.Regions, spec.Of(cases)...)
	return true
}

// ball covers a range. One that holds 0 is centred there, since numbers next to 0 are slow to multiply.
func ball(lo, hi float64) (middle, reach float64) {
	if lo > 0 || hi < 0 {
		middle = lo/2 + hi/2
	}
	return middle, max(hi-middle, middle-lo) * (1 + 0x1p-51)
}

// Graph is the dynamic part, with the errors of the constants.
func (p *Problem) Graph() *graph.Graph {
	g := &graph.Graph{Inputs: p.parts.Dynamic.Inputs}
	inputs := graph.Span(0, g.Inputs)
	varying, constants := inputs[:len(p.parts.varying)], inputs[len(p.parts.varying):]
	inexact := graph.Sum([]float64{1}, constants)
	inexact.BiasErr = p.errors
	g.Outputs = g.Include(p.parts.Dynamic, slices.Concat(varying, g.Add(inexact)))
	return g
}

// Whole gives the number in the whole graph of each value of Graph, or -1 for one that it lacks.
func (p *Problem) Whole() (values []graph.Value) {
	for _, i := range p.parts.varying {
		values = append(values, graph.Value(i))
	}
	return slices.Concat(values, slices.Repeat([]graph.Value{-1}, len(p.errors)), p.parts.constants, p.parts.whole)
}

// Restore returns a case and a point of the dynamic part as the whole graph has them.
func (p *Problem) Restore(c *spec.Case, point []float64) (*spec.Case, []float64) {
	given := p.given[c.ID]
	return given, p.spread(point, given.Lower)
}

// Back returns pieces of the regions as the whole graph has them.
func (p *Problem) Back(pieces []spec.Region) (regions []spec.Region) {
	for _, piece := range pieces {
		whole := p.given[piece.Cases[0].ID].Box
		box := spec.Box{Lower: p.spread(piece.Lower, whole.Lower), Upper: p.spread(piece.Upper, whole.Upper)}
		var cases []*spec.Case
		for _, c := range piece.Cases {
			cases = append(cases, &spec.Case{Goal: c.Goal, Box: box, ID: p.given[c.ID].ID})
		}
		regions = append(regions, spec.Of(cases)...)
	}
	return regions
}

// spread is a copy of a whole point, with its varying inputs taken from a point of the dynamic part.
func (p *Problem) spread(point, whole []float64) []float64 {
	whole = slices.Clone(whole)
	for at, i := range p.parts.varying {
		whole[i] = point[at]
	}
	return whole
}
