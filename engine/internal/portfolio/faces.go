package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/homogeneous"
	"deepmip/engine/internal/work"
)

// A stability condition such as ‖f(x)‖ > ‖x‖ has no margin at the origin, and no box around the origin
// can be refuted. But if the network has no biases, a counterexample stays one when it is scaled up.
// So one of them lies on a face of the box, where there is a margin.

const mostFaces = 256

func (p *problem) mayBeHomogeneous() bool {
	return p.mode == claim.Real && slices.ContainsFunc(spec.Cases(p.Open), p.excludesOrigin)
}

// refuteOnFaces drops the cases that scale, and that it refutes on the faces of their given box.
func (p *problem) refuteOnFaces(ctx context.Context) {
	ctx, cancel := work.WithLimit(ctx, min(p.Horizon/2, 60*work.Second))
	defer cancel()
	degrees := homogeneous.Degrees(p.graph)
	shrinks := func(a spec.Atom) bool { return !(degrees[a.Row] > 0) || a.Offset > 0 }
	refuted := map[int]bool{} // by the ID, for each case tried
	p.Open = spec.Without(p.Open, func(c *spec.Case) bool {
		if _, tried := refuted[c.ID]; !tried {
			refuted[c.ID] = p.excludesOrigin(c) && !slices.ContainsFunc(c.Goal, shrinks) && p.refutedOnFaces(ctx, c)
		}
		return refuted[c.ID]
	})
}

// excludesOrigin reports whether a case needs an output to be strictly beyond 0.
func (p *problem) excludesOrigin(c *spec.Case) bool {
	for i, a := range c.Goal {
		if a.Offset == 0 && p.query.Given[c.ID].Strict[i] {
			return true
		}
	}
	return false
}

func (p *problem) refutedOnFaces(ctx context.Context, c *spec.Case) bool {
	// The box is the query's, for which the graph was simplified. A search may have narrowed that of the case.
	whole := slices.IndexFunc(p.query.Regions, func(region spec.Region) bool {
		return slices.ContainsFunc(region.Cases, func(other *spec.Case) bool { return other.ID == c.ID })
	})
	needed := p.query.Needs(readBy(p.query.Graph, []*spec.Case{c}))
	if 2*len(slices.DeleteFunc(slices.Clone(needed[:p.query.Inputs]), func(n bool) bool { return !n })) > mostFaces {
		return false
	}
	var faces []spec.Region
	for _, face := range homogeneous.Faces(p.query.Regions[whole].Box, needed) {
		faces = append(faces, spec.Region{Cases: []*spec.Case{c}}.In(face))
	}
	simple := p.simplify(ctx)
	withoutSets := solver.Problem{Graph: simple.Graph, Whole: simple.Whole, Judge: simple.Judge, ExactFollows: true} // a ray leaves the sets first
	refuted := len(faces) > 0 && len(p.refuteReduced(ctx, withoutSets, faces).Open) == 0
	if refuted {
		p.lack("there is no rule yet for scaling a claim that has no margin at the origin")
	}
	return refuted
}
