package portfolio

import (
	"slices"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
)

// subject says what a proof for some regions on a graph is about. It reports false if the proof is not to be recorded.
//
// A certificate speaks only of the boxes that the query gives. Whatever refutes a case in a part of its box leaves it
// without a proof.
func (p *problem) subject(g *graph.Graph, regions []spec.Region) (s record.Subject, recorded bool) {
	if !p.Certifying || p.reduced {
		return s, false
	}
	fixed := false // whether an unbounded input has been fixed, as nothing reads it
	for _, r := range regions {
		given := p.given.Given[r.Cases[0].ID].Box
		if r.Equal(given) {
			continue
		}
		if fixed = true; !isUnbounded(spec.Region{Box: given}) || !r.Equal(fixUnread(p.given.Graph, given, p.read(r.Cases))) {
			p.lack("a case was refuted in several attempts, each on a part of its box")
			return s, false
		}
	}
	s = record.Subject{Mode: p.mode, Query: p.query, Graph: g}
	s.Rewritten = fixed || p.gathered || p.simple != nil && p.simple.rewritten
	if p.allowance != nil {
		s.Allowance = p.allowance.Assumed
	}
	return s, true
}

// recordIfConstant records the proof of a case if the atom that refutes it has lost all its terms, as in y - y > 0.
func (s *estimator) recordIfConstant(c *spec.Case, a spec.Atom) {
	if !s.Certifying {
		return
	}
	g, regions := s.query.Graph, spec.Of([]*spec.Case{c})
	k := g.LayerOf(g.Outputs[a.Row])
	hasTerm := func(e graph.Entry) bool { return g.Start(k)+graph.Value(e.Row) == g.Outputs[a.Row] && e.W != 0 }
	if sums, ok := g.Layers[k].(*graph.Affine); !ok || len(sums.Blocks) > 0 || slices.ContainsFunc(sums.Entries, hasTerm) {
		return
	}
	if proof := s.inReals(s.query, regions).onValues(g, regions, true); proof != nil {
		proof.Refute([]int{c.ID}, (*record.Writer).Intervals)
	}
}

// onValues starts the record of a step that refutes the cases of some regions on a graph as it is, without a plan.
// It returns nil if they are not to be recorded.
func (p *problem) onValues(g *graph.Graph, regions []spec.Region, fragile bool) *record.RangeProof {
	if s, recorded := p.subject(g, regions); recorded {
		return p.book.OnValues(s, fragile)
	}
	return nil
}
