package noise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// This is the one estimate of how far runtimes differ at a single point. The judge of witnesses measures its margins
// in Rounding, and so does network.Spread, for the commands that check and score the witnesses of any tool.

// Replay is the values of a graph at one point, by the plain evaluator.
type Replay struct {
	Graph  *graph.Graph
	Double []float64
	Single []float32
	// Scale is the result of ScaleOf for the graph's inputs.
	Scale float64
}

// ScaleOf is the rounding of the coarsest of some types, over that of float32. An integer counts as a float32.
func ScaleOf(types []graph.Element) float64 {
	unit := graph.Double.Unit()
	for _, e := range types {
		if unit = max(unit, e.Format().Unit()); e == graph.Integer {
			unit = max(unit, graph.Single.Unit())
		}
	}
	return unit / graph.Single.Unit()
}

// Seen is the difference between the two replays at a value, scaled to the types of the model.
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

// Stands reports whether the graph is its model at the point, however a runtime rounds. It is not where a
// runtime may refuse an index, or where a premise may fail.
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
