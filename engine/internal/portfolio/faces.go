package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/homogeneous"
	"deepmip/engine/internal/work"
)

// A stability condition such as ‖f(x)‖ > ‖x‖ has no margin at the origin, and no box around the origin
// can be refuted. But if the network has no biases, a counterexample stays one when it is scaled up.
// So one of them lies on a face of the box, where there is a margin.

const mostFaces = 256

// onFaces returns the regions without the cases that scale, and that it refutes on the faces of their given box.
func (r *run) onFaces(ctx context.Context, simple subject, regions []spec.Region) (open []spec.Region) {
	if r.Method != Auto || r.Certifying || !slices.ContainsFunc(spec.Cases(regions), r.excludesOrigin) {
		return regions
	}
	ctx, cancel := work.WithLimit(ctx, min(r.Horizon/2, 60*work.Second))
	defer cancel()
	degrees := homogeneous.Degrees(r.task.Graph)
	shrinks := func(a spec.Atom) bool { return !(degrees[a.Row] > 0) || a.Offset > 0 }
	refuted := map[int]bool{} // by the ID, for each case tried
	closes := func(c *spec.Case) bool {
		if _, tried := refuted[c.ID]; !tried {
			refuted[c.ID] = r.excludesOrigin(c) && !slices.ContainsFunc(c.Goal, shrinks) && r.refutedOnFaces(ctx, simple, c)
		}
		return refuted[c.ID]
	}
	for _, region := range regions {
		open = append(open, spec.Of(slices.DeleteFunc(slices.Clone(region.Cases), closes))...)
	}
	return open
}

// excludesOrigin reports whether a case needs an output to be strictly beyond 0.
func (r *run) excludesOrigin(c *spec.Case) bool {
	for i, a := range c.Goal {
		if a.Offset == 0 && r.task.Given[c.ID].Strict[i] {
			return true
		}
	}
	return false
}

func (r *run) refutedOnFaces(ctx context.Context, simple subject, c *spec.Case) bool {
	// The box is the task's, for which the graph was simplified. A search may have narrowed that of the case.
	whole := slices.IndexFunc(r.task.Regions, func(region spec.Region) bool {
		return slices.ContainsFunc(region.Cases, func(other *spec.Case) bool { return other.ID == c.ID })
	})
	needed := r.task.Needs(readBy(r.task.Graph, []*spec.Case{c}))
	if 2*len(slices.DeleteFunc(slices.Clone(needed[:r.task.Inputs]), func(n bool) bool { return !n })) > mostFaces {
		return false
	}
	var faces []spec.Region
	for _, face := range homogeneous.Faces(r.task.Regions[whole].Box, needed) {
		faces = append(faces, moved(spec.Region{Cases: []*spec.Case{c}}, face))
	}
	simple.sets = spec.Sets{} // a ray leaves them first
	return len(faces) > 0 && len(refute[float32](ctx, r, simple, faces).open) == 0
}
