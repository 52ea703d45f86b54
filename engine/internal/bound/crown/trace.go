package crown

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/cert/record"
)

// Trace is the back-substitution of one goal, with its state at some of the ReLU layers on the way.
type Trace struct {
	Upper  float64
	Stages map[int]Stage // by layer
	Pass   record.Pass   // if a certificate is being recorded, and the bound is finite
}

// Stage is a back-substitution as it passes a layer of ReLUs. A vector over that layer has an element for each
// row that the bounds' view has there.
type Stage struct {
	// On arrival, the goal is at most Before plus these multiples of the layer's results and of all earlier rows.
	Results, Earlier []float64
	// The relaxation replaces the results of the unstable ReLUs by their arguments, and the constant becomes After.
	UnstableResults, UnstableArguments []float64
	Before, After                      Constant
}

// Constant is a sum, with a bound on the rounding of the pass so far.
type Constant = bound.Constant

// Trace bounds up to Lanes goals in the layer top, and keeps their stages at some layers, which are in ascending
// order. The schedule optimises the slopes first. Without one they are all 0, as in the DeepMIP paper.
func (b *Batch[T]) Trace(ctx context.Context, bounds *Bounds[T], top int, goals []Goal, schedule *Schedule, layers []int) []Trace {
	b.begin(bounds, top, goals)
	if schedule != nil {
		b.optimize(ctx, *schedule, 0)
		b.restoreBest(inf)
	} else {
		for _, s := range b.view {
			cpu.Set(s.Unstable, b.alpha, 0)
		}
	}
	b.backward()
	traces := make([]Trace, len(goals))
	for lane := range traces {
		traces[lane] = Trace{Upper: b.upper[lane], Stages: map[int]Stage{}}
		if bounds.Proof != nil && b.upper[lane] < inf {
			traces[lane].Pass = b.recordedPass(lane, bounds.Snapshot, false)
		}
	}
	b.beginPass()
	for k := top - 1; len(layers) > 0 && k >= layers[0]; k-- {
		if slices.Contains(layers, k) {
			b.traceLayer(k, bounds.View[k].Rows, traces)
		} else {
			b.relax(k, false)
		}
		b.substitute(k)
	}
	return traces
}

// traceLayer relaxes layer k, whose vectors are over the rows given, and adds that stage to each lane's trace.
func (b *Batch[T]) traceLayer(k int, all []int32, traces []Trace) {
	vector := func(rows []int32, lane int) []float64 {
		v := make([]float64, len(all))
		for _, row := range rows {
			j, _ := slices.BinarySearch(all, b.rows.Global(row))
			v[j] = float64(b.v[int(row)*Lanes+lane])
		}
		return v
	}
	stages, before := make([]Stage, len(traces)), b.constants()
	for lane := range stages {
		earlier := make([]float64, b.plan.Layers[k].Start)
		for _, s := range b.view[:k] {
			for _, row := range s.Rows {
				earlier[b.rows.Global(row)] = float64(b.v[int(row)*Lanes+lane])
			}
		}
		stages[lane] = Stage{
			Results: vector(b.view[k].Rows, lane), Earlier: earlier,
			UnstableResults: vector(b.view[k].Unstable, lane), Before: before[lane],
		}
	}
	b.relax(k, false)
	after := b.constants()
	for lane, s := range stages {
		s.UnstableArguments, s.After = vector(b.view[k].Unstable, lane), after[lane]
		traces[lane].Stages[k] = s
	}
}

// constants returns each lane's constant, part of the way through a pass.
func (b *Batch[T]) constants() (c [Lanes]Constant) {
	b.sums.flush()
	for lane := range c {
		c[lane] = Constant{Sum: b.sums.total[lane], Err: b.sums.totalErr[lane]}
	}
	return c
}
