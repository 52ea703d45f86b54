package tighten

import (
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/backsub"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/team"
)

const lanes = backsub.Lanes

// Worth says what branching on each side of each ReLU would gain for some goals in the top layer.
// It is indexed by side.
//
// A bound that falls lowers the goals directly, and also the bounds of later neurons, which lower
// the goals in turn. So the derivatives are passed down from the top, a layer at a time. Each is
// then multiplied by what that bound's own lines give away.
func (t *Tightener[T]) Worth(ctx context.Context, goals []backsub.Goal) []float64 {
	p := t.Crew.Plan
	derivative, worth := make([]float64, 2*p.Rows()), make([]float64, 2*p.Rows())
	var mu sync.Mutex
	for k := p.Top(); k > 0; k-- {
		top := k == p.Top()
		if !top {
			goals = slices.DeleteFunc(t.goals(k), func(g backsub.Goal) bool {
				return p.Layers[k].Kind != plan.ReLU || derivative[side(g[0])] == 0
			})
		}
		team.Each(t.Crew.Size(), (len(goals)+lanes-1)/lanes, func(worker, i int) {
			if ctx.Err() != nil {
				return
			}
			b, group := t.Crew.Batch(worker), goals[i*lanes:min(len(goals), (i+1)*lanes)]
			b.Idle()
			var weights, lost [lanes]float64
			for lane, goal := range group {
				if b.Aim(lane, goal); top {
					weights[lane] = 1
				} else {
					weights[lane] = derivative[side(goal[0])]
				}
			}
			b.Load(t.Bounds, k)
			b.Start()
			b.Optimize(ctx, backsub.Schedule{Steps: 6, Rate: 0.4, Decay: 0.8}, &[lanes]float64{})
			mu.Lock()
			defer mu.Unlock()
			b.Sensitivities(func(lane int, row int32, ofLo, ofHi, gap float64) {
				derivative[2*row] += weights[lane] * ofLo
				derivative[2*row+1] += weights[lane] * ofHi
				lost[lane] += gap
			})
			for lane := 0; lane < len(group) && !top; lane++ {
				worth[side(group[lane][0])] = weights[lane] * lost[lane]
			}
		})
	}
	return worth
}

// side numbers the lower and upper bound of each row.
func side(a backsub.Atom) int {
	if a.Sign > 0 {
		return 2*int(a.Row) + 1
	}
	return 2 * int(a.Row)
}
