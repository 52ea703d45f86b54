package deepmip

import (
	"context"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/tighten"
)

const lanes = crown.Lanes

// Method bounds goals by DeepMIP, or by MiniMIP, which solves only the first layer.
//
// The MIPs change constants and never coefficients. So one backward pass collects all of them, and
// each layer's are then solved together, as objectives over the same ReLUs.
type Method[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Solver Solver
	Nodes  int
	Deep   bool
	// Cases, unless nil, has the ID of each goal's case. Those that are refuted are then entered in the certificate, which
	// has a rule only for the solver Ideal.
	Cases []int
}

// stop is a goal's back-substitution as it reaches a layer of ReLUs.
type stop struct {
	whole   Objective // the goal, bounded in terms of this layer's results and all earlier ones
	relaxed Objective // s·relu(z) - λ·z, over the unstable ReLUs
	charged float64   // what their relaxations add to the bound for relaxed
	terms   []term    // what Ideal has made of the whole
}

// trace is a goal's whole back-substitution.
type trace struct {
	stops map[int]*stop
	upper float64
	pass  record.Pass
}

// Bound returns an upper bound on each goal in the layer top. It may stop tightening a bound once that is below 0.
func (m *Method[T]) Bound(ctx context.Context, top int, goals []crown.Goal) []float64 {
	var uppers []float64
	layers := m.layers(top)
	for group := range slices.Chunk(goals, 16*lanes) { // limits the memory of the objectives
		traces := slices.Repeat([]trace{{upper: math.Inf(1)}}, len(group))
		batches := slices.Collect(slices.Chunk(group, lanes))
		m.Space.Each(ctx, len(batches), func(b *crown.Batch[T], i int) {
			for n, t := range b.Trace(ctx, m.Bounds, top, batches[i], &tighten.Root, layers) {
				traces[i*lanes+n] = newTrace(t)
			}
		})
		for i, upper := range m.solve(ctx, top, traces) {
			if m.Cases != nil && upper < 0 {
				m.record(m.Cases[len(uppers)], traces[i], layers)
			}
			uppers = append(uppers, upper)
		}
	}
	return uppers
}

// layers lists the ReLU layers below top that get a MIP, the first layer first.
func (m *Method[T]) layers(top int) (list []int) {
	for k := range top {
		if m.Space.Plan.Layers[k].Kind == plan.ReLU && len(m.Bounds.View[k].Unstable) > 0 && (m.Deep || list == nil) {
			list = append(list, k)
		}
	}
	return list
}

// newTrace turns the stages of a back-substitution into objectives. It takes over their vectors.
func newTrace(t crown.Trace) trace {
	stops := make(map[int]*stop, len(t.Stages))
	for k, s := range t.Stages {
		floats.Scale(-1, s.UnstableArguments)
		stops[k] = &stop{
			whole:   Objective{ReLU: s.Results, Y: s.Earlier, Const: sumUp(s.Before.Sum, s.Before.Err)},
			relaxed: Objective{ReLU: s.UnstableResults, Z: s.UnstableArguments},
			charged: -sumUp(s.Before.Sum, -s.After.Sum, s.After.Err, -s.Before.Err),
		}
	}
	return trace{stops, t.Upper, t.Pass}
}

// solve goes down the layers. At each, the maximum of the whole expression is a candidate bound
// (the paper's ConcretizePartialMIP), and the least error of the relaxations comes off every later
// candidate (BoundError). At the first layer the candidate is the direct encoding, and ends it.
func (m *Method[T]) solve(ctx context.Context, top int, traces []trace) []float64 {
	best, won := make([]float64, len(traces)), make([]float64, len(traces))
	for i, t := range traces {
		best[i] = t.upper
	}
	layers := m.layers(top)
	for _, k := range slices.Backward(layers) {
		if ctx.Err() != nil {
			break
		}
		problem := layerProblem(m.Space.Plan, m.Bounds, k)
		solve := func(objective func(i int, s *stop) Objective, use func(i int, s *stop, upper float64)) {
			var open []int
			problem.Objectives = nil
			for i, t := range traces {
				if best[i] >= 0 && t.upper < math.Inf(1) {
					open, problem.Objectives = append(open, i), append(problem.Objectives, objective(i, t.stops[k]))
				}
			}
			if len(open) > 0 {
				for n, upper := range m.Solver(ctx, problem, m.Nodes) {
					use(open[n], traces[open[n]].stops[k], upper)
				}
			}
		}
		solve(func(i int, s *stop) Objective {
			s.whole.Const, s.whole.terms = sumUp(s.whole.Const, -won[i]), &s.terms
			return s.whole
		}, func(i int, _ *stop, upper float64) { best[i] = min(best[i], upper) })
		if k == layers[0] {
			break
		}
		solve(func(i int, s *stop) Objective { // the rest of the bound, so that below 0 is enough
			s.relaxed.Const = sumUp(traces[i].upper, -won[i], -s.charged)
			return s.relaxed
		}, func(i int, _ *stop, upper float64) {
			best[i], won[i] = min(best[i], upper), max(won[i], -sumUp(upper, -traces[i].upper))
		})
	}
	return best
}
