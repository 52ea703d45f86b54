package solver

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// Interval is a closed range of real numbers.
type Interval struct{ Lower, Upper float64 }

// Everything is the range of a value about which nothing is known.
var Everything = Interval{-inf, inf}

// Enclose bounds the outputs of g, and then the arguments of some of its activations, over one or
// more boxes. When ctx ends it returns the bounds reached so far, which are valid.
func Enclose(ctx context.Context, r run.Run, g *graph.Graph, activations []graph.Value, boxes []spec.Box) []Interval {
	ctx, s := newSolver[float64](ctx, r, Problem{Graph: g}, true)
	if s == nil {
		return slices.Repeat([]Interval{Everything}, len(g.Outputs)+len(activations))
	}
	rows := slices.Clone(s.plan.Full[s.plan.Top()].Rows)
	for _, v := range activations {
		rows = append(rows, s.rowOf[v])
	}
	return union(ctx, boxes, func(box spec.Box) []Interval { return s.enclose(ctx, box, rows) })
}

// enclose bounds some rows over one box. A negative row is a neuron that no output depends on.
func (s *solver[T]) enclose(ctx context.Context, box spec.Box, rows []int32) []Interval {
	t := s.tightener(box)
	t.All = true
	for row := range t.Bounds.Keep {
		t.Bounds.Keep[row] = true
	}
	stages := s.stages(t)
	if s.Method == run.Auto {
		stages = append(stages, stage{run.StageBranching, t.Branching(s.Budget, nil)})
	}
	for _, stage := range stages {
		s.Report(stage.name, 0, inf)
		t.Coupled = stage.name == run.StagePRIMA
		limited, cancel := work.WithLimit(ctx, s.enclosingLimit(stage.name))
		t.Sweep(limited, stage.bound, nil)
		cancel()
		if unstable, _ := unstableReLUs(s.plan, t.Bounds.View); unstable == 0 && !s.plan.Curved() && !s.plan.Has(plan.Curve) {
			break // the network is linear here, so the bounds are exact
		}
	}
	ranges := slices.Repeat([]Interval{Everything}, len(rows))
	for i, row := range rows {
		if row >= 0 {
			ranges[i] = Interval{float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])}
		}
	}
	return ranges
}

// enclosingLimit is the most work for a stage of Enclose. With Auto the outputs are optimised afterwards, which does
// far more for them than branching on every neuron would.
func (s *solver[T]) enclosingLimit(stage string) work.Amount {
	switch {
	case s.Method != run.Auto || s.TightNeurons || stage == run.StageDeepPoly:
		return work.Never
	case stage == run.StageBranching:
		return min(s.Horizon/8, s.Briefly)
	}
	return s.Horizon / 4
}

// QuickRanges bounds the values of a graph over a box by DeepPoly, within the budget of a first sweep. It returns
// nil if the context ends before there is a plan.
func QuickRanges(ctx context.Context, r run.Run, p Problem, box spec.Box) noise.Known {
	ctx, s := newSolver[float32](ctx, r, p, false)
	if s == nil {
		return nil
	}
	t := s.tightener(box)
	t.Sweep(ctx, t.DeepPoly(), &tighten.Budget{Work: s.FirstBudget, Plain: true})
	return Known(s.Graph, s.rowOf, t.Bounds.Lo, t.Bounds.Hi)
}

// Known reads the ranges of the sums of a graph from those of the rows of its plan. An empty range says nothing.
func Known[T cpu.Float](g *graph.Graph, rowOf []int32, lo, hi []T) noise.Known {
	rows := slices.Clone(rowOf)
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok { // only the row of a function has its argument tightened
			for k, row := range rowOf[g.Start(i):g.Start(i+1)] {
				if row >= 0 {
					rows[l.In[k]] = row
				}
			}
		}
	}
	return func(v graph.Value) noise.Interval {
		if v == simplify.Unknown || rows[v] < 0 || !(float64(lo[rows[v]]) <= float64(hi[rows[v]])) {
			return noise.Interval{Lo: -inf, Hi: inf}
		}
		return noise.Interval{Lo: float64(lo[rows[v]]), Hi: float64(hi[rows[v]])}
	}
}
