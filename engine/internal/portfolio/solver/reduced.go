package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
)

// Once every neuron has had a bound, most of a large network's ReLUs are known to be stable. The region's open cases
// then go to a new solver on the reduced network, which has the same inputs and outputs and none of those ReLUs.

// weightBytes is the memory of a weight, in a graph and in its plan together.
const weightBytes = 16

func (s *solver[T]) source(r *root[T]) reduce.Source[T] {
	var outputs []int32
	for _, c := range r.open {
		for _, a := range c.Goal {
			outputs = append(outputs, a.Row)
		}
	}
	slices.Sort(outputs)
	return reduce.Source[T]{Space: s.space, Bounds: r.tightener.Bounds, Inputs: s.Graph.Inputs, Outputs: slices.Compact(outputs)}
}

// worthReducing reports whether a reduced network would be much cheaper to search, and cheap to make beside the
// root bounds. Its errors are fixed, and so would block a search on inputs, whose own errors shrink with its boxes.
func (s *solver[T]) worthReducing(r *root[T]) bool {
	if s.reducedAfter > 0 || s.plan.Has(plan.Product) || s.fewInputs(r.tightener.Bounds) {
		return false
	}
	weights, passWork := s.source(r).Estimate()
	affordable := s.ReductionGain*reduce.WeightWork*float64(weights) <= float64(r.took) && weightBytes*int64(weights) < s.Memory/4
	return affordable && s.ReductionGain*float64(passWork) <= float64(r.tightener.Bounds.View.Work())
}

// refuteReduced refutes what it can of a region's cases on its reduced network.
func (s *solver[T]) refuteReduced(ctx context.Context, r *root[T]) Remainder {
	s.Enter(run.StageReduce, len(r.open))
	p := s.Problem
	p.OnRanges, p.reducedAfter = nil, r.took+1
	source := s.source(r)
	if g := source.Reduce(ctx); g != nil {
		p.Graph, p.Book = g, nil
		if ranges := source.Bounds.Proof; ranges != nil && p.Origin.Part == nil {
			recorded := ranges.Reduce(g, source.Neurons())
			defer recorded.Close()
			p.Book, p.Origin = recorded.Book, recorded.Subject
		}
	}
	left := Refute[T](ctx, s.Run, p, spec.Shifted(spec.Of(r.open), -s.firstOutput()))
	left.Open = spec.Shifted(left.Open, s.firstOutput())
	return left
}
