package crown

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/lp"
	"deepmip/engine/internal/model/relax"
)

// A node with no neuron left to split is a linear program. Gradient steps only approach its optimum, so the
// simplex method finds the multipliers instead. It need not be trusted: the multipliers go into an ordinary
// backward pass, which gives the bound, and the maximiser goes to the attacker.

// rangeEnd is the constraint that keeps a neuron's argument above (1) or below (-1) an end of its range.
type rangeEnd struct {
	row  int32
	sign float64
}

// leafLP is the linear program of a leaf. Its rows are a·x + c, for x between lo and hi: first the atoms of the
// goal, and then the constraints, which must be at least 0.
type leafLP struct{ a, c, lo, hi []float64 }

// BoundLeaf lowers the bound of an open node in which another bounder has found nothing to split.
func (n *NodeBounder[T]) BoundLeaf(ctx context.Context, leaf *bound.Node) {
	b := n.Space.Take(ctx)
	defer n.Space.Put(b)
	leaf.Upper = min(leaf.Upper, (&nodeWorker[T]{n, b}).solveLP(ctx, leaf))
}

// solveLP bounds a node that cannot be split, or returns +Inf.
func (w *nodeWorker[T]) solveLP(ctx context.Context, n *bound.Node) float64 {
	b, goal := w.b, n.Goal
	w.loadAlone(n)
	if w.hasSteps() {
		upper := b.propagateIntervals(w.Bounds)[0]
		if w.recordIntervals(0, n.Proof, upper); upper < 0 {
			return upper
		}
	}
	ends, linear := b.rangeEnds()
	if !linear || ctx.Err() != nil { // writing the program takes long where there are many inputs
		return inf
	}
	program := w.linearise(goal, ends)
	if goal.Rises() && w.Attacker != nil && w.offerBest(ctx, n, program) {
		program = w.linearise(goal, ends)
	}
	x, y, solved := program.solve(ctx, len(goal))
	if !solved {
		return inf
	}

	b.clearGoals()
	b.setGoal(0, goal)
	b.initSlopes()
	copy(b.mix[0], y)
	for i, end := range ends {
		b.beta[int(end.row)*Lanes] += T(end.sign * y[len(goal)+i])
	}
	b.backward()
	w.recordPass(0, n)
	switch upper := b.upper[0]; {
	case upper < 0 && slices.Max(y[:len(goal)]) == 0:
		return -inf // the constraints alone cannot be met
	case upper < 0:
		return upper
	case x != nil && w.Attacker != nil:
		if w.hasSteps() {
			x = program.interior(ctx, x)
		}
		w.Attacker.Offer(n.Case, x)
	}
	if len(goal) > 1 || x == nil {
		return inf // weights that sum to less than 1 show only the sign of the goal
	}
	return b.upper[0]
}

// rangeEnds lists the constraints of the first lane, and reports whether the network is linear within them.
func (b *Batch[T]) rangeEnds() (ends []rangeEnd, linear bool) {
	for k, s := range b.view[:len(b.view)-1] {
		switch l := &b.plan.Layers[k]; {
		case l.Kind == plan.ReLU, l.Kind == plan.Curve && (l.F.Kind == relax.Piecewise || b.allConstant(k)):
			for _, row := range s.Unstable {
				ends = append(ends, rangeEnd{row, 1}, rangeEnd{row, -1})
			}
		case l.Kind == plan.Product && b.onlyScales(k):
		case (l.Kind == plan.Curve || l.Kind == plan.Product) && len(s.Rows) > 0:
			return nil, false
		}
	}
	return ends, true
}

// allConstant reports whether every function of layer k is constant in the first lane.
func (b *Batch[T]) allConstant(k int) bool {
	for _, row := range b.view[k].Rows {
		if at := int(row) * Lanes; !isConstant(b.plan.Layers[k].F, float64(b.lo[at]), float64(b.hi[at])) {
			return false
		}
	}
	return true
}

// onlyScales reports whether each product of layer k has a factor that is as good as fixed in the first lane.
func (b *Batch[T]) onlyScales(k int) bool {
	fixed := func(row int32) bool {
		lo, hi := b.lo[int(row)*Lanes], b.hi[int(row)*Lanes]
		return float64(hi-lo) <= 1e-4*float64(max(-lo, hi))+1e3*plan.Tiny[T]()
	}
	return !slices.ContainsFunc(b.view[k].Products, func(e cpu.Link) bool { return !fixed(e.A) && !fixed(e.B) })
}

// linearise writes the program's rows in terms of the inputs. With no goal and a multiplier of ±1 on one
// neuron, a backward pass returns the constraint on that neuron.
func (w *nodeWorker[T]) linearise(goal Goal, ends []rangeEnd) leafLP {
	b := w.b
	n, m := len(b.plan.Inputs), len(goal)+len(ends)
	p := leafLP{a: make([]float64, m*n), c: make([]float64, m), lo: make([]float64, n), hi: make([]float64, n)}
	for row := range n {
		p.lo[row], p.hi[row] = float64(w.Bounds.Lo[row]), float64(w.Bounds.Hi[row])
	}
	for first := 0; first < m; first += Lanes {
		b.clearGoals()
		b.initSlopes()
		for i := first; i < min(m, first+Lanes); i++ {
			if i < len(goal) {
				b.setGoal(i-first, goal[i:i+1])
			} else {
				end := ends[i-len(goal)]
				b.beta[int(end.row)*Lanes+i-first] = T(end.sign)
			}
		}
		b.backward()
		for i := first; i < min(m, first+Lanes); i++ {
			p.c[i] = b.peak[i-first] - b.rounding[i-first]
			for _, row := range b.view[0].Rows {
				slope := float64(b.v[int(row)*Lanes+i-first])
				p.a[i*n+int(row)] = slope
				p.c[i] -= max(slope*p.lo[row], slope*p.hi[row])
			}
		}
	}
	return p
}

// solve returns a maximiser, which may be nil, and a multiplier for each row. The goal has that many atoms.
func (p leafLP) solve(ctx context.Context, atoms int) (x, y []float64, solved bool) {
	if atoms > 1 {
		x, y, _, solved = lp.Deepest(ctx, p.a, p.c, p.lo, p.hi)
		return x, y, solved
	}
	n := len(p.lo)
	x, y, _, status := lp.Maximize(ctx, p.a[:n], p.a[n:], p.c[1:], p.lo, p.hi)
	y = append([]float64{1}, y...)
	if status == lp.Infeasible {
		y[0] = 0
	}
	return x, y, status != lp.Stopped
}

// interior is for step functions, where the maximiser x lies on the jumps and so may be on the wrong side of
// them. It returns the point at which all the rows are at least 0 by the largest share of their range.
func (p leafLP) interior(ctx context.Context, x []float64) []float64 {
	var slopes, constants []float64
	for i, constant := range p.c {
		row, reach, least := p.a[i*len(p.lo):][:len(p.lo)], 0.0, constant
		for d, slope := range row {
			reach += math.Abs(slope) * (p.hi[d] - p.lo[d])
			least += min(slope*p.lo[d], slope*p.hi[d])
		}
		if least >= 0 || reach == 0 { // it cannot fail, or cannot be helped
			continue
		}
		for _, slope := range row {
			slopes = append(slopes, slope/reach)
		}
		constants = append(constants, constant/reach)
	}
	if len(constants) == 0 {
		return x
	}
	if deepest, _, _, ok := lp.Deepest(ctx, slopes, constants, p.lo, p.hi); ok && deepest != nil {
		return deepest
	}
	return x
}
