package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
)

// A piece with no kink left to split is a linear program. Gradient steps only approach its optimum,
// so the simplex method finds the multipliers instead. They go back into an ordinary backward pass,
// which is what certifies the bound, and the maximiser goes to the judge.

// limit is the constraint sign·(z - at) >= 0 on a cell.
type limit struct {
	row      int32
	sign, at float64
}

// settle bounds a piece that cannot be split, or returns +Inf.
func (s *Neurons[T]) settle(ctx context.Context, b *crown.Batch[T], piece branch) float64 {
	goal := piece.owner.Goal
	b.Idle()
	b.Aim(0, goal)
	b.Load(s.Bounds, s.Top)
	s.confine(b, 0, lanes, piece.cuts)
	if s.follows() {
		if upper := b.Follow(s.Bounds)[0]; upper < 0 {
			return upper
		}
	}
	var limits []limit
	for k, slice := range b.View[:s.Top] {
		switch kind := b.Plan.Layers[k].Kind; {
		case kind == plan.ReLU, kind == plan.Curve && (b.Plan.Layers[k].F.Kind == relax.Piecewise || level(b, k)):
			for _, row := range slice.Unstable {
				at := int(row) * lanes
				limits = append(limits, limit{row, 1, float64(b.Lo[at])}, limit{row, -1, float64(b.Hi[at])})
			}
		case kind == plan.Product && scales(b, k):
		case kind == plan.Curve, kind == plan.Product:
			if len(slice.Rows) > 0 {
				return math.Inf(1)
			}
		}
	}
	n := len(b.Plan.Inputs)
	lo, hi := make([]float64, n), make([]float64, n)
	for row := range n {
		lo[row], hi[row] = float64(s.Bounds.Lo[row]), float64(s.Bounds.Hi[row])
	}
	a, c := s.linearise(b, goal, limits, lo, hi)

	var x, y []float64
	if len(goal) == 1 {
		var status lp.Status
		x, y, _, status = lp.Maximize(ctx, a[:n], a[n:], c[1:], lo, hi)
		if status == lp.Stopped {
			return math.Inf(1)
		}
		if y = append([]float64{1}, y...); status == lp.Infeasible {
			y[0] = 0
		}
	} else {
		var ok bool
		if x, y, _, ok = lp.Deepest(ctx, a, c, lo, hi); !ok {
			return math.Inf(1)
		}
	}

	b.Idle()
	b.Aim(0, goal)
	b.Start()
	copy(b.Mix[0], y)
	for i, l := range limits {
		b.Delta[int(l.row)*lanes] += T(l.sign * y[len(goal)+i])
	}
	b.Backward()
	s.notePass(b, 0, piece)
	switch upper := b.Upper[0]; {
	case upper < 0 && slices.Max(y[:len(goal)]) == 0:
		return math.Inf(-1) // the limits alone cannot be met
	case upper < 0:
		return upper
	case x != nil && s.Attack != nil:
		s.Attack.Offer(piece.owner.Case, s.inside(ctx, x, a, c, lo, hi))
	}
	if len(goal) > 1 || x == nil {
		return math.Inf(1) // a mixture that sums to less than 1 only shows the sign
	}
	return b.Upper[0]
}

// linearise writes the atoms of a goal, and then the limits, as a·x + c. A multiplier of ±1 on one
// cell makes a backward pass return that cell's limit.
func (s *Neurons[T]) linearise(b *crown.Batch[T], goal crown.Goal, limits []limit, lo, hi []float64) (a, c []float64) {
	n, m := len(lo), len(goal)+len(limits)
	a, c = make([]float64, m*n), make([]float64, m)
	for first := 0; first < m; first += lanes {
		b.Idle()
		b.Start()
		for i := first; i < min(m, first+lanes); i++ {
			if i < len(goal) {
				b.Aim(i-first, goal[i:i+1])
			} else {
				l := limits[i-len(goal)]
				b.Delta[int(l.row)*lanes+i-first] = T(l.sign)
			}
		}
		b.Backward()
		for i := first; i < min(m, first+lanes); i++ {
			c[i] = b.Peak[i-first] - b.Allowance[i-first]
			for _, row := range b.View[0].Rows {
				slope := float64(b.V[int(row)*lanes+i-first])
				a[i*n+int(row)], c[i] = slope, c[i]-max(slope*lo[row], slope*hi[row])
			}
		}
	}
	return a, c
}
