package portfolio

import (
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

// onValues starts the record of a step that refutes the cases of some regions on a graph as it is, without a plan.
// It returns nil if they are not to be recorded.
func (p *problem) onValues(g *graph.Graph, regions []spec.Region, fragile bool) *record.RangeProof {
	if s, recorded := p.subject(g, regions); recorded {
		return p.book.OnValues(s, fragile)
	}
	return nil
}
