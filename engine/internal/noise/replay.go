package noise

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/backend/affine"
	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// This file estimates how far runtimes differ at a single point. Both the judge and network.Spread measure margins in
// Spread.Rounding, so verify, check and score agree on which witnesses are too thin to trust.

// Replay is the values of a graph at one point, computed once in float64 and once in float32.
type Replay struct {
	*eval.Network
	Double []float64
	Single []float32
	// Scale is the result of ScaleOf for the graph's inputs.
	Scale float64
}

// ScaleOf returns the unit roundoff of the coarsest of some types, divided by that of float32. An integer counts as a
// float32.
func ScaleOf(types []graph.Element) float64 {
	unit := graph.Double.Unit()
	for _, e := range types {
		if unit = max(unit, e.Format().Unit()); e == graph.Integer {
			unit = max(unit, graph.Single.Unit())
		}
	}
	return unit / graph.Single.Unit()
}

// Seen is the rounding that the replays show at a value: their difference, scaled from float32 to the model's types.
func (r *Replay) Seen(v graph.Value) float64 {
	single, double := float64(r.Single[v]), r.Double[v]
	if single == double {
		return 0
	}
	seen := math.Abs(single - double)
	if r.Scale < 1 && !(seen < inf) { // float32 cannot follow this float64 network
		seen = math.Abs(double)
	}
	return r.Scale * (seen + graph.Single.Unit()*math.Abs(double))
}

// Spread is a replay with the noise of each value.
type Spread struct {
	*Replay
	Jumps     bool      // whether a step is within reach of the rounding
	variances []float64 // +Inf where a runtime may overflow
	own       []float64 // the part of each variance that the value's own rounding adds
}

// Correlate allows for noise that several terms of a sum share. It simulates all the roundings with a few random draws,
// and raises each variance to what those show. Each draw takes a pass, so it is meant only for margins that are not
// plainly wide.
func (s *Spread) Correlate(task *work.Task) {
	const rounds = 2
	g, sampler := s.Graph, newSampler(s.Network)
	drawn := make([]float64, g.Len())
	for sampler.seed = range rounds {
		for i := range g.Layers {
			task.Add(work.Amount(valueWork * g.Layers[i].Len()))
			sampler.follow(task, i, func(v graph.Value) float64 { return s.Double[v] })
			for v := g.Start(i); v < g.Start(i+1); v++ {
				if sampler.round(v, math.Sqrt(s.own[v])); !(sampler.variance(v) < inf) || s.variances[v] == 0 {
					sampler.absorb(v)
				}
				drawn[v] += sampler.variance(v) / rounds
			}
		}
	}
	for v, variance := range drawn {
		s.variances[v] = max(s.variances[v], variance)
	}
}

// Along returns the standard deviation of a weighted sum of values, allowing for the noise that they share. The graph
// must have no step functions. A rounding moves the sum in proportion to the gradient at its value, so one backward
// pass computes what the draws of Correlate only estimate. The result is not finite if the gradient overflows float32.
func (s *Spread) Along(task *work.Task, terms []graph.Entry) float64 {
	slopes := eval.PointAt(s.Network, s.Single).GradientOf(task, terms)
	variances := make([]float64, len(slopes)/affine.Part+1)
	task.InParts(len(slopes), affine.Part, func(from, to int) {
		variance := 0.0
		for v := from; v < to; v++ {
			variance += square(float64(slopes[v])) * s.own[v]
		}
		variances[from/affine.Part] = variance
	})
	return math.Sqrt(floats.Sum(variances))
}

// Deviation is the standard deviation of a value, if all roundings are independent.
func (s *Spread) Deviation(v graph.Value) float64 { return math.Sqrt(s.variances[v]) }

// Rounding is the unit in which a margin at a value is measured. It is the deviation, or what the replays show if that
// is more, as it is where the noise is correlated. It is +Inf if nothing is known.
func (s *Spread) Rounding(v graph.Value) float64 {
	if rounding := max(s.Deviation(v), s.Seen(v)); !math.IsNaN(rounding) {
		return rounding
	}
	return inf
}

// Stands reports whether the graph computes what its model does at the point, however a runtime rounds. It may not
// where a runtime could refuse an index, or where a premise could fail.
func (s *Spread) Stands() bool {
	noisy := func(guard graph.Guard) bool { return s.variances[guard.Value] != 0 }
	return s.Graph.KeepsGuards(s.Double) && !slices.ContainsFunc(s.Graph.Guards, noisy) && s.KeepsPremises()
}

// KeepsPremises reports whether the premises of the graph hold at the point, however a runtime rounds.
func (s *Spread) KeepsPremises() bool {
	return !slices.ContainsFunc(s.Graph.Premises, func(p graph.Premise) bool {
		x, reach := s.Double[p.Value], Sigmas*s.Deviation(p.Value)
		return !(p.Lower <= x-reach && x+reach <= p.Upper)
	})
}
