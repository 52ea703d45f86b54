package tighten

import (
	"slices"

	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/plan"
)

// Ration limits a sweep over a network that is too large to tighten everywhere at once.
type Ration struct {
	Work float64 // for each layer: the sum over batches of their views' Work
	// Weights says how much each row matters. Without them, a layer gets all or nothing.
	Weights []float64
}

// afford keeps the pairs of goals with the most weight and the widest range.
func (t *Tightener[T]) afford(goals []backsub.Goal, k int, ration *Ration) []backsub.Goal {
	view := t.Bounds.View[:k+1]
	if float64(view.Work()*len(goals))/lanes <= ration.Work {
		return goals
	}
	b := t.Crew.Batch(0)
	b.Idle()
	for lane, goal := range goals[len(goals)/2:][:min(lanes, len(goals)/2)] {
		b.Aim(lane, goal)
	}
	b.Focus(view)
	n := int(ration.Work/float64(b.View.Work()+1)) * lanes
	if n >= len(goals) {
		return goals
	}
	if ration.Weights == nil || n == 0 {
		return nil
	}
	priority := func(goal backsub.Goal) float64 {
		row := goal[0].Row
		lo, hi := float64(t.Bounds.Lo[row]), float64(t.Bounds.Hi[row])
		if t.Crew.Plan.Layers[k].Kind == plan.ReLU {
			return ration.Weights[row] * min(-lo, hi)
		}
		return ration.Weights[row] * (hi - lo)
	}
	priorities := make([]float64, len(goals))
	for i, goal := range goals {
		priorities[i] = priority(goal)
	}
	slices.Sort(priorities)
	least := priorities[len(goals)-n]
	goals = slices.DeleteFunc(goals, func(goal backsub.Goal) bool { return priority(goal) < least })
	return goals[:min(n, len(goals))]
}
