package tighten

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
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

// Weights sums the magnitudes of each row's coefficient in the bounds of some goals in the top layer. Only
// a row that the goals do not depend on has the weight 0.
func (t *Tightener[T]) Weights(ctx context.Context, goals []crown.Goal) []float64 {
	p := t.Space.Plan
	all := newSums(work.Of(ctx).Cores(), p.Rows())
	bound.EachPass(ctx, t.bounder(ctx, p.Top(), len(goals)), goals, bound.PassOptions{}, func(worker, _ int, passes *bound.Passes[T]) {
		t.addWeights(all.part(worker), passes)
	})
	weights := make([]float64, p.Rows())
	const least = 1e-100
	for row, needed := range t.dependencies(goals) {
		if needed {
			weights[row] = max(all.at(row), least)
		}
	}
	return weights
}

// addWeights adds to the weight of each term the larger magnitude of the coefficients of its result and its argument.
func (t *Tightener[T]) addWeights(weights []float64, p *bound.Passes[T]) {
	for k, terms := range p.Terms {
		relu := t.Space.Plan.Layers[k].Kind == plan.ReLU
		for _, term := range terms {
			for at := term.At; at < term.At+len(p.Constants); at++ {
				w := math.Abs(float64(p.Argument[at]))
				if relu {
					w = max(w, math.Abs(float64(p.Result[at])))
				}
				if w < math.Inf(1) {
					weights[term.Row] += w
				}
			}
		}
	}
}

// dependencies marks the rows that some goals depend on. A step function that is constant depends on nothing.
func (t *Tightener[T]) dependencies(goals []crown.Goal) []bool {
	marks := make([]bool, t.Space.Plan.Rows())
	for _, goal := range goals {
		for _, a := range goal {
			marks[a.Row] = true
		}
	}
	for k, s := range slices.Backward(t.Bounds.View) {
		for _, row := range s.Unstable {
			marks[row] = marks[row] && !t.constant(k, row)
		}
		for _, b := range s.Blocks {
			if slices.ContainsFunc(b.Outs, func(out cpu.Tap) bool { return marks[out.Row] }) {
				for _, in := range b.Ins {
					marks[in.Row] = true
				}
			}
		}
		for _, e := range s.Entries {
			marks[e.A] = marks[e.A] || marks[e.Row]
		}
		for _, e := range s.Products {
			marks[e.A], marks[e.B] = marks[e.A] || marks[e.Row], marks[e.B] || marks[e.Row]
		}
	}
	return marks
}

var sensitivitySteps = crown.Schedule{Steps: 4, Rate: 0.4, Decay: 0.8}

// Sensitivity says what branching on each side of each ReLU would gain for some goals in the top layer.
// It is indexed by side.
//
// A bound that falls lowers the goals directly, and also the bounds of later neurons, which lower
// the goals in turn. So the derivatives are passed down from the top, a layer at a time. Each is
// then multiplied by what that bound's own relaxation gives away.
func (t *Tightener[T]) Sensitivity(ctx context.Context, goals []crown.Goal) []float64 {
	p := t.Space.Plan
	derivatives := newSums(work.Of(ctx).Cores(), 2*p.Rows())
	sensitivity := make([]float64, 2*p.Rows())

	// passDown adds up the derivatives of some weighted goals, and returns what the chords add to the bound of each.
	passDown := func(top int, goals []crown.Goal, weights []float64) []float64 {
		lost, o := make([]float64, len(goals)), bound.PassOptions{Schedule: sensitivitySteps}
		bound.EachPass(ctx, t.bounder(ctx, top, len(goals)), goals, o, func(worker, first int, passes *bound.Passes[T]) {
			t.addChords(derivatives.part(worker), lost[first:], weights[first:], passes)
		})
		return lost
	}
	passDown(p.Top(), goals, slices.Repeat([]float64{1}, len(goals)))
	for k := p.Top() - 1; k > 0; k-- {
		if p.Layers[k].Kind != plan.ReLU {
			continue
		}
		var sides []crown.Goal
		var weights []float64
		for _, goal := range t.goals(k) {
			at := side(goal[0])
			sensitivity[at] = derivatives.at(at)
			if sensitivity[at] != 0 {
				sides, weights = append(sides, goal), append(weights, sensitivity[at])
			}
		}
		for i, lost := range passDown(k, sides, weights) {
			sensitivity[side(sides[i][0])] *= lost
		}
	}
	return sensitivity
}

// addChords looks at each ReLU that a goal bounds by its chord. To the derivative of either end of its range it adds how
// fast that bound falls as the end moves in, times the goal's weight. To lost it adds what the chord adds to the bound.
func (t *Tightener[T]) addChords(derivatives, lost, weights []float64, p *bound.Passes[T]) {
	for k, terms := range p.Terms {
		if t.Space.Plan.Layers[k].Kind != plan.ReLU {
			continue
		}
		for _, term := range terms {
			l, u := float64(t.Bounds.Lo[term.Row]), float64(t.Bounds.Hi[term.Row])
			for goal := range p.Constants {
				c, w := float64(p.Result[term.At+goal]), u-l
				if !(c > 0 && l < 0 && u > 0 && c*w < math.Inf(1)) {
					continue
				}
				// The point is drawn towards the kink, where other branches will lie.
				z := 0.7 * min(max(float64(p.Primal[term.At+goal]), l), u)
				derivatives[2*term.Row] += weights[goal] * (c * u * (u - z) / (w * w))
				derivatives[2*term.Row+1] += weights[goal] * (c * -l * (z - l) / (w * w))
				lost[goal] += c * (u*(z-l)/w - max(z, 0))
			}
		}
	}
}

// side numbers the lower and upper bound of each row.
func side(a crown.Atom) int {
	if a.Sign > 0 {
		return 2*int(a.Row) + 1
	}
	return 2 * int(a.Row)
}
