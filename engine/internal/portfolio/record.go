package portfolio

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// onValues starts the record of a step that refutes the cases of some regions on a graph as it is, without a plan.
// It returns nil if they are not to be recorded.
func (p *problem) onValues(g *graph.Graph, regions []spec.Region, fragile bool) *record.RangeProof {
	if !p.Certifying || p.renumbered || slices.ContainsFunc(regions, func(r spec.Region) bool { return !r.Equal(p.given.Given[r.Cases[0].ID].Box) }) {
		return nil
	}
	return p.book.OnValues(record.Subject{Mode: p.mode, Query: p.query, Graph: g}, fragile)
}
