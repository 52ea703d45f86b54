package deepmip

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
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
}

// stop is a goal's back-substitution as it reaches a layer of ReLUs.
type stop struct {
	whole   Objective // the goal, bounded in terms of this layer's results and all earlier ones
	relaxed Objective // s·relu(z) - λ·z, over the cells
	charged float64   // what the lines charge for relaxed
}

// trace is a goal's whole back-substitution.
type trace struct {
	stops map[int]*stop
	upper float64
}

// Bound is a tighten.Bounder.
func (m *Method[T]) Bound(ctx context.Context, top int, goals []crown.Goal) []float64 {
	var uppers []float64
	for group := range slices.Chunk(goals, 16*lanes) { // limits the memory of the objectives
		traces := slices.Repeat([]trace{{upper: math.Inf(1)}}, len(group))
		m.Space.Each(ctx, (len(group)+lanes-1)/lanes, func(b *crown.Batch[T], i int) {
			mine := traces[i*lanes : min(len(group), (i+1)*lanes)]
			b.Idle()
			for lane := range mine {
				b.Aim(lane, group[i*lanes+lane])
			}
			b.Load(m.Bounds, top)
			b.Start()
			b.Optimize(ctx, tighten.Root, &[lanes]float64{})
			m.follow(b, mine)
		})
		uppers = append(uppers, m.solve(ctx, top, traces)...)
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

// follow repeats a batch's backward pass, and notes each lane's state at the layers that get a MIP.
func (m *Method[T]) follow(b *crown.Batch[T], traces []trace) {
	b.Backward()
	for lane := range traces {
		traces[lane] = trace{map[int]*stop{}, b.Upper[lane]}
	}
	top := len(b.View) - 1
	layers := m.layers(top)
	b.Begin()
	for k := top - 1; len(layers) > 0 && k >= layers[0]; k-- {
		if !slices.Contains(layers, k) {
			b.Relax(k)
			b.Substitute(k)
			continue
		}
		before, err := b.Charged()
		for lane, t := range traces {
			y := make([]float64, b.Plan.Layers[k].Start)
			for _, slice := range b.View[:k] {
				for _, row := range slice.Rows {
					y[row] = float64(b.V[int(row)*lanes+lane])
				}
			}
			t.stops[k] = &stop{
				whole:   Objective{ReLU: m.column(b, k, b.View[k].Rows, lane, 1), Y: y, Const: sumUp(before[lane], err[lane])},
				relaxed: Objective{ReLU: m.column(b, k, b.View[k].Unstable, lane, 1)},
			}
		}
		b.Relax(k)
		after, errAfter := b.Charged()
		for lane, t := range traces {
			t.stops[k].relaxed.Z, t.stops[k].charged = m.column(b, k, b.View[k].Unstable, lane, -1), -sumUp(before[lane], -after[lane], errAfter[lane], -err[lane])
		}
		b.Substitute(k)
	}
}

// column reads a lane's coefficients in some rows of layer k, as a vector over the layer's problem.
func (m *Method[T]) column(b *crown.Batch[T], k int, rows []int32, lane int, sign float64) []float64 {
	all := m.Bounds.View[k].Rows
	vector := make([]float64, len(all))
	for _, row := range rows {
		j, _ := slices.BinarySearch(all, row)
		vector[j] = sign * float64(b.V[int(row)*lanes+lane])
	}
	return vector
}

// solve goes down the layers. At each, the maximum of the whole expression is a candidate bound
// (the paper's ConcretizePartialMIP), and the least error of the lines comes off every later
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
			s.whole.Const = sumUp(s.whole.Const, -won[i])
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
