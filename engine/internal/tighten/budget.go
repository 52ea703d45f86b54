package tighten

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// Budget limits a sweep over a network that is too large to tighten everywhere at once.
type Budget struct {
	Work float64 // for each layer: the sum over batches of their views' Work
	// Weights says how much each row matters. Without them, a layer gets all or nothing.
	Weights []float64
}

// withinBudget keeps the pairs of goals with the most weight and the widest range.
func (t *Tightener[T]) withinBudget(ctx context.Context, goals []crown.Goal, k int, budget *Budget) []crown.Goal {
	view := t.Bounds.View[:k+1]
	if float64(view.Work()*len(goals))/lanes <= budget.Work {
		return goals
	}
	b := t.Space.Take(ctx)
	defer t.Space.Put(b)
	sample := goals[len(goals)/2:][:min(lanes, len(goals)/2)]
	n := int(budget.Work/float64(b.PassWork(view, sample)+1)) * lanes
	if n >= len(goals) {
		return goals
	}
	if budget.Weights == nil || n == 0 {
		return nil
	}
	priority := func(goal crown.Goal) float64 {
		row := goal[0].Row
		lo, hi := float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])
		if t.Space.Plan.Layers[k].Kind == plan.ReLU {
			return budget.Weights[row] * min(-lo, hi)
		}
		return budget.Weights[row] * (hi - lo)
	}
	priorities := make([]float64, len(goals))
	for i, goal := range goals {
		priorities[i] = priority(goal)
	}
	slices.Sort(priorities)
	least := priorities[len(goals)-n]
	goals = slices.DeleteFunc(goals, func(goal crown.Goal) bool { return priority(goal) < least })
	return goals[:min(n, len(goals))]
}
