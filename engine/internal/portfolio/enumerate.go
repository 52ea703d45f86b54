package portfolio

import (
	"context"
	"maps"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/enumerate"
	"deepmip/engine/internal/work"
)

// hasFloors reports whether the graph may round an input down.
func (p *problem) hasFloors() bool {
	return slices.ContainsFunc(p.graph.Layers, func(layer graph.Layer) bool {
		l, ok := layer.(*graph.Apply)
		return ok && (l.F.Kind == relax.Floor || l.F.Kind == relax.Trunc)
	})
}

// enumerate refutes the whole points of each region one by one. It leaves the regions that are not made of such
// points, and the points that it could not refute. It works in float64 from the start, since a point has nothing to
// lose but rounding.
func (p *problem) enumerate(ctx context.Context) {
	s := p.simplify(ctx)
	uses := sync.OnceValue(func() []int32 { uses, _ := s.Graph.Uses(); return uses })
	var open, listable, suspects []spec.Region
	for _, region := range p.Open {
		if p.listable(region.Box, s.Whole, uses) {
			listable = append(listable, region)
		} else {
			open = append(open, region)
		}
	}
	if len(listable) == 0 {
		return
	}
	compiled, rowOf, err := plan.Compile[float64](ctx, s.Graph)
	if err != nil {
		return
	}
	batches := make([]*enumerate.Batch, max(1, min(p.Threads, int(p.Memory/enumerate.Footprint(compiled)))))
	for i := range batches {
		batches[i] = enumerate.NewBatch(compiled, work.Of(ctx))
	}
	for _, region := range listable {
		p.Enter(run.StageEnumeration, len(region.Cases))
		cases := spec.Cases(spec.Shifted([]spec.Region{region}, compiled.Layers[compiled.Top()].Start))
		grid := enumerate.NewGrid(compiled, region.Box, s.Whole)
		boxes, listed := grid.Refute(ctx, batches, cases, p.judge.Try)
		if !listed {
			open = append(open, region)
			continue
		}
		reached := sync.OnceValue(func() noise.Known {
			lo, hi := enumerate.Ranges(batches)
			return solver.Known(s.Graph, rowOf, lo, hi)
		})
		// The checker has no allowance, so it may refute the suspects too. Nothing else could record them.
		if proof := p.onValues(s.Graph, []spec.Region{region}, len(boxes) > 0); proof != nil {
			proof.Refute(slices.Sorted(maps.Keys(spec.IDs([]spec.Region{region}))), grid.Record)
			if known := reached(); len(boxes) == 0 {
				proof.Reaches = func(v int) (lo, hi float64) { return known(graph.Value(v)).Lo, known(graph.Value(v)).Hi }
			}
		}
		left := make([]spec.Region, len(boxes))
		for i, box := range boxes {
			left[i] = region.In(box)
		}
		if suspects = append(suspects, left...); p.evidence != nil && s.numbers != nil {
			p.evidence.note(ctx, region.Box, s.original(reached()), left...)
		}
	}
	if p.evidence != nil && p.evidence.generous { // a stricter guess is the quicker way
		p.postponed = append(p.postponed, suspects...)
	} else {
		open = append(open, suspects...)
	}
	p.Open = open
}

// listable reports whether only whole inputs vary in a box, and give it a suitable number of points.
func (p *problem) listable(box spec.Box, whole []bool, uses func() []int32) bool {
	for i, lo := range box.Lower {
		if !whole[i] && !simplify.Fixed(lo, box.Upper[i]) {
			return false
		}
	}
	count := 1.0
	for i, lo := range box.Lower {
		if whole[i] && uses()[i] > 0 {
			count *= math.Floor(box.Upper[i]) - math.Floor(lo) + 1
		}
	}
	return 1 < count && count <= float64(p.MostPoints)
}
