// Package relational finds twins, which are neurons with nearly equal arguments, and writes one of each pair as
// the other plus a difference. Twins may share a layer, or belong to two copies of a network. The copies may differ
// in their inputs, their weights, the order of their neurons, and in which neurons they have.
package relational

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// Close says that an input exceeds another, its base, by between Lower and Upper. No base has a base itself.
type Close struct {
	Input, Base  int
	Lower, Upper float64
}

// Rebased is a graph in which each close input has made way for its excess over its base. A thin
// diagonal of the old box is thus a whole box, which splitting and the attack can follow.
type Rebased struct {
	*graph.Graph
	close []Close
}

// Rebase returns g with the same outputs on the new inputs.
func Rebase(g *graph.Graph, pairs []Close) *Rebased {
	if len(pairs) == 0 {
		return &Rebased{Graph: g}
	}
	r := &Rebased{Graph: &graph.Graph{Inputs: g.Inputs}, close: pairs}
	var bases, excesses []graph.Value
	for _, c := range pairs {
		bases, excesses = append(bases, graph.Value(c.Base)), append(excesses, graph.Value(c.Input))
	}
	sums := r.Add(graph.Sum([]float64{1, 1}, bases, excesses))
	inputs := graph.Span(0, g.Inputs)
	for k, c := range pairs {
		inputs[c.Input] = sums[k]
	}
	r.Outputs = r.Include(g, inputs)
	return r
}

// Box is the new box for an old one. It lets a close input leave its old range by its excess.
func (r *Rebased) Box(old spec.Box) spec.Box {
	if len(r.close) == 0 {
		return old
	}
	box := spec.Box{Lower: slices.Clone(old.Lower), Upper: slices.Clone(old.Upper)}
	for _, c := range r.close {
		box.Lower[c.Input], box.Upper[c.Input] = c.Lower, c.Upper
	}
	return box
}
