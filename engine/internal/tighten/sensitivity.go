package tighten

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/work"
)

const lanes = crown.Lanes

// sums is a vector that each worker adds to in a copy of its own, made when first needed.
type sums struct {
	length int
	parts  [][]float64
}

func newSums(workers, length int) sums { return sums{length, make([][]float64, workers)} }

func (s sums) part(worker int) []float64 {
	if s.parts[worker] == nil {
		s.parts[worker] = make([]float64, s.length)
	}
	return s.parts[worker]
}

func (s sums) at(i int) (sum float64) {
	for _, part := range s.parts {
		if part != nil {
			sum += part[i]
		}
	}
	return sum
}

// eachBatch shares out some goals of the layer top, and visits each batch once its lines are set.
func (t *Tightener[T]) eachBatch(ctx context.Context, top int, goals []crown.Goal, visit func(worker int, b *crown.Batch[T], group []crown.Goal)) {
	work.Of(ctx).Each(t.Space.Workers(ctx), (len(goals)+lanes-1)/lanes, func(worker, i int) {
		if !work.Proceed(ctx) {
			return
		}
		b := t.Space.Take(ctx)
		defer t.Space.Put(b)
		group := goals[i*lanes : min(len(goals), (i+1)*lanes)]
		b.Idle()
		for lane, goal := range group {
			b.Aim(lane, goal)
		}
		b.Load(t.Bounds, top)
		b.Start()
		visit(worker, b, group)
	})
}

// Weights sums the magnitudes of each row's coefficient in the bounds of some goals in the top layer.
func (t *Tightener[T]) Weights(ctx context.Context, goals []crown.Goal) []float64 {
	p := t.Space.Plan
	all := newSums(t.Space.Workers(ctx), p.Rows())
	t.eachBatch(ctx, p.Top(), goals, func(worker int, b *crown.Batch[T], group []crown.Goal) {
		b.Backward()
		weights := all.part(worker)
		for k, s := range b.View[:len(b.View)-1] {
			for _, row := range s.Unstable {
				for lane := range group {
					if w := b.Weight(k, row, lane); w < math.Inf(1) {
						weights[row] += w
					}
				}
			}
		}
	})
	weights := make([]float64, p.Rows())
	for row := range weights {
		weights[row] = all.at(row)
	}
	return weights
}

var sensitivitySteps = crown.Schedule{Steps: 4, Rate: 0.4, Decay: 0.8}

// Sensitivity says what branching on each side of each ReLU would gain for some goals in the top layer.
// It is indexed by side.
//
// A bound that falls lowers the goals directly, and also the bounds of later neurons, which lower
// the goals in turn. So the derivatives are passed down from the top, a layer at a time. Each is
// then multiplied by what that bound's own lines give away.
func (t *Tightener[T]) Sensitivity(ctx context.Context, goals []crown.Goal) []float64 {
	p := t.Space.Plan
	derivatives := newSums(t.Space.Workers(ctx), 2*p.Rows())
	sensitivity := make([]float64, 2*p.Rows())

	// passDown optimises a batch, and returns what each lane's lines give away.
	passDown := func(worker int, b *crown.Batch[T], weights *[lanes]float64) (lost [lanes]float64) {
		b.Optimize(ctx, sensitivitySteps, &[lanes]float64{})
		derivative := derivatives.part(worker)
		b.Sensitivities(func(lane int, row int32, ofLo, ofHi, gap float64) {
			derivative[2*row] += weights[lane] * ofLo
			derivative[2*row+1] += weights[lane] * ofHi
			lost[lane] += gap
		})
		return lost
	}
	t.eachBatch(ctx, p.Top(), goals, func(worker int, b *crown.Batch[T], _ []crown.Goal) {
		passDown(worker, b, (*[lanes]float64)(slices.Repeat([]float64{1}, lanes)))
	})
	for k := p.Top() - 1; k > 0; k-- {
		if p.Layers[k].Kind != plan.ReLU {
			continue
		}
		var sides []crown.Goal
		for _, goal := range t.goals(k) {
			at := side(goal[0])
			sensitivity[at] = derivatives.at(at)
			if sensitivity[at] != 0 {
				sides = append(sides, goal)
			}
		}
		t.eachBatch(ctx, k, sides, func(worker int, b *crown.Batch[T], group []crown.Goal) {
			var weights [lanes]float64
			for lane, goal := range group {
				weights[lane] = sensitivity[side(goal[0])]
			}
			lost := passDown(worker, b, &weights)
			for lane, goal := range group {
				sensitivity[side(goal[0])] *= lost[lane]
			}
		})
	}
	return sensitivity
}

// side numbers the lower and upper bound of each row.
func side(a crown.Atom) int {
	if a.Sign > 0 {
		return 2*int(a.Row) + 1
	}
	return 2 * int(a.Row)
}
