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
	// Plain says that the sweep's bounds are DeepPoly's, which stay the same while the earlier layers do.
	Plain bool
}

// goalsWorthWork lists the goals of layer k. Under a budget it leaves out those that cannot be expected to pay.
func (t *Tightener[T]) goalsWorthWork(ctx context.Context, k int, budget *Budget) []crown.Goal {
	if budget == nil {
		return t.goals(k)
	}
	// The lines around a threshold say next to nothing, so the steps behind one are left to intervals.
	if l := &t.Space.Plan.Layers[k]; l.Gated && l.Kind == plan.Curve && l.F.Stepwise() {
		return nil
	}
	goals := t.goals(k)
	if budget.Weights != nil {
		goals = slices.DeleteFunc(goals, func(goal crown.Goal) bool { return budget.Weights[goal[0].Row] == 0 })
	}
	if budget.Plain && k == t.settled+1 {
		goals = slices.DeleteFunc(goals, func(goal crown.Goal) bool { return t.done[goal[0].Row] })
	}
	if budget.Plain && t.screen(ctx, k, goals) {
		goals = slices.DeleteFunc(goals, func(goal crown.Goal) bool { return !t.Bounds.Unstable(goal[0].Row) })
	}
	return goals
}

// notePlain notes that a plain sweep has bounded some goals of layer k, and whether it has left none out so far.
func (t *Tightener[T]) notePlain(k int, goals []crown.Goal, whole bool) {
	switch {
	case whole:
		t.settled, t.done = k, nil
	case k == t.settled+1:
		if t.done == nil {
			t.done = map[int32]bool{}
		}
		for _, goal := range goals {
			t.done[goal[0].Row] = true
		}
	}
}

// withinBudget keeps the pairs of goals with the most weight and the widest range.
func (t *Tightener[T]) withinBudget(ctx context.Context, goals []crown.Goal, k int, budget *Budget) []crown.Goal {
	view := t.Bounds.View[:k+1]
	if float64(view.Work()*len(goals))/lanes <= budget.Work {
		return goals
	}
	sample := goals[len(goals)/2:][:min(lanes, len(goals)/2)]
	n := int(budget.Work/float64(t.Space.PassWork(ctx, view, sample)+1)) * lanes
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
