package solver

import (
	"cmp"
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// trees is a search on neurons from one state of the hidden ranges, with a tree for each open case.
type trees[T cpu.Float] struct {
	*bab.Neurons
	*crown.NodeBounder[T]
	trees       []*bab.Tree
	root, worst float64 // the largest bound at first, and now
	spent       work.Amount
	farUntil    work.Amount // what it had spent when a bound was last well above its own rounding
	// The state when the search last went on after a round.
	resumedAt    work.Amount
	resumedWorst float64
}

func newTrees[T cpu.Float](ctx context.Context, n *bab.Neurons, bounder *crown.NodeBounder[T], cases []*spec.Case) *trees[T] {
	a := &trees[T]{Neurons: n, NodeBounder: bounder}
	for _, c := range cases {
		if a.Bounds.RecordOutOfRange(c); !a.Bounds.Refutes(c.Goal) {
			a.trees = append(a.trees, &bab.Tree{Goal: c.Goal, Case: c})
		}
	}
	a.BoundRoots(ctx, a.trees, true)
	return a
}

func (a *trees[T]) branch(ctx context.Context, amount work.Amount) {
	start := work.Of(ctx).Spent()
	slices.SortStableFunc(a.trees, func(x, y *bab.Tree) int { return cmp.Compare(y.Upper(), x.Upper()) }) // a batch begins with the first
	a.Branch(ctx, a.trees, start+amount)
	a.spent += work.Of(ctx).Since(start)
}

// dropClosed forgets the trees that are closed, and returns the cases of the others.
func (a *trees[T]) dropClosed() (open []*spec.Case) {
	for _, t := range a.trees {
		if t.Proof != nil && t.Upper() < 0 {
			t.Proof.Refute(a.Bounds.Proof, t.Case.ID, 0)
		}
	}
	a.trees = slices.DeleteFunc(a.trees, func(t *bab.Tree) bool { return t.Upper() < 0 })
	a.worst = 0
	for _, t := range a.trees {
		open = append(open, t.Case)
		a.worst = max(a.worst, t.Upper())
	}
	return open
}

// resume goes on with tighter bounds, for some of its cases. It returns those still open.
func (a *trees[T]) resume(bounds *crown.Bounds[T], cases []*spec.Case) (open []*spec.Case) {
	a.Bounds = bounds
	a.trees = slices.DeleteFunc(a.trees, func(t *bab.Tree) bool { return !slices.Contains(cases, t.Case) })
	open = a.dropClosed()
	a.resumedAt = a.spent
	a.resumedWorst = a.worst
	return open
}

// beats reports whether a's roots alone are as good as all that an older search has reached.
func (a *trees[T]) beats(old *trees[T]) bool { return !(a.root > old.worst) }

// outlook guesses how much more work the search needs. Its bound falls by about the same amount
// each time that its nodes double, or by somewhat less.
func (a *trees[T]) outlook() float64 {
	doublings := math.Log2(2 + float64(a.Nodes())/float64(2*len(a.trees)))
	fall := (a.root - a.worst) / doublings
	if !(fall > 0) {
		return inf
	}
	return float64(a.spent) * (math.Exp2(1.5*a.worst/fall) - 1)
}
