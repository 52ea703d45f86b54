package crown

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound"
)

// Pass makes a NodeBounder a bound.SweepBounder. What it hands to use lies in the matrices of a batch.
func (n *NodeBounder[T]) Pass(ctx context.Context, goals []Goal, o bound.PassOptions, use func(*bound.Passes[T])) {
	b := n.Space.Take(ctx)
	defer n.Space.Put(b)
	b.setGoals(goals)
	switch o.Lines {
	case bound.Optimized:
		b.load(n.Bounds, n.Top)
		b.initSlopes()
		b.optimize(ctx, o.Schedule, 0)
	case bound.Parallel:
		b.parallelPass(n.Bounds, n.Top)
	case bound.NoLines:
		b.exactPass(n.Bounds, n.Top)
	}
	cpu.Copy(b.view[0].Rows, b.coef, b.v)
	constants := b.constants()
	use(&bound.Passes[T]{Terms: b.listTerms(), Result: b.coef, Argument: b.v, Primal: b.primal, Constants: constants[:len(goals)]})
}

// parallelPass bounds goals in layer k with no cuts, and with the line below each ReLU parallel to its chord.
func (b *Batch[T]) parallelPass(bounds *Bounds[T], k int) {
	b.load(bounds, k)
	b.dropCuts()
	b.initSlopes()
	for j, s := range b.view[:k] {
		if b.plan.Layers[j].Kind == plan.ReLU {
			cpu.ReLUParallel(s.Unstable, b.alpha, b.lo, b.hi)
		}
	}
	b.backward()
}

// exactPass writes goals in layer k in terms of the inputs and the results of the unstable neurons.
func (b *Batch[T]) exactPass(bounds *Bounds[T], k int) {
	b.load(bounds, k)
	b.beginPass()
	for j := k - 1; j > 0; j-- {
		rows := b.view[j].Unstable
		cpu.Copy(rows, b.coef, b.v)
		cpu.Set(rows, b.v, 0)
		b.substitute(j)
	}
}

// listTerms lists the inputs and the unstable neurons in view. The lists are valid until the next call.
func (b *Batch[T]) listTerms() [][]bound.Term {
	for k, s := range b.view[:len(b.view)-1] {
		rows := s.Unstable
		if k == 0 {
			rows = s.Rows
		}
		b.terms[k] = b.terms[k][:0]
		for _, row := range rows {
			b.terms[k] = append(b.terms[k], bound.Term{Row: b.rows.Global(row), At: int(row) * Lanes})
		}
	}
	return b.terms[:len(b.view)-1]
}

// PassWork is the work of one backward pass over the part of a view that up to Lanes goals depend on.
func (w *Workspace[T]) PassWork(ctx context.Context, v plan.View, goals []Goal) int {
	b := w.Take(ctx)
	defer w.Put(b)
	b.setGoals(goals)
	b.narrowView(v)
	return b.view.Work()
}
