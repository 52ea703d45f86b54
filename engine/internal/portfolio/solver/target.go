package solver

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/internal/work"
)

// target is the search for one case on reduced networks, which grow until one leaves room for a proof.
type target[T cpu.Float] struct {
	of         *spec.Case
	relaxation *reduce.Relaxation[T]
	space      *crown.Workspace[T] // of the whole network
	limits     *bab.Limits
	most       int // ReLUs that may be kept

	// The present reduced network.
	kept     int
	network  *reduce.Network[T]
	trees    *trees[T] // nil if no reduced network can close the case
	building work.Amount
	attacked bool
}

var (
	reducedRoot  = crown.Schedule{Steps: 20, Rate: 0.4, Decay: 0.88}
	reducedChild = crown.Schedule{Steps: 3, Rate: 0.25, Decay: 0.9}
)

const (
	// A pass over a reduced network takes up to its terms times its ReLUs, and that many more for the rest.
	// Half the terms are usually dropped.
	keptOverhead = 24
	// A reduced network may grow while it is sure to be that many times cheaper than the whole.
	stillCheaper = 1.5
	// roomWanted is by how much an attack on a reduced network should miss, as a share of its root bound.
	roomWanted  = 0.1
	attackSteps = 30
)

// workPerTerm is the work of a pass over a view, for each of its inputs and unstable neurons.
func workPerTerm(v plan.View) float64 {
	terms := 1
	for _, s := range v {
		terms += len(s.Unstable)
	}
	return float64(v.Work()) / float64(terms)
}

// mostlyStable reports whether so much of a pass goes to stable neurons that a reduced network pays. A ResNet's
// nodes are 30 times cheaper without them.
func mostlyStable(t tuning.Tuning, v plan.View) bool {
	return workPerTerm(v) >= t.ReductionGain*float64(t.FirstKept+keptOverhead)
}

func mostKept(v plan.View) int { return int(workPerTerm(v)/stillCheaper) - keptOverhead }

func (t *target[T]) hopeless() bool { return t.trees == nil }

func (t *target[T]) refuted() bool { return t.trees != nil && len(t.trees.trees) == 0 }

// build starts again, on a network that keeps that many ReLUs.
func (t *target[T]) build(ctx context.Context, kept int) {
	t.trees = nil
	t.attacked = false
	start := work.Of(ctx).Spent()
	t.most = min(t.most, t.relaxation.Len())
	t.kept = min(kept, t.most)
	t.network = t.relaxation.Reduce(ctx, t.space, t.kept)
	if t.network == nil {
		return
	}
	bounder := &crown.NodeBounder[T]{Space: t.network.Space, Bounds: t.network.Bounds, Top: t.network.Space.Plan.Top()}
	n := &bab.Neurons{Limits: t.limits, Root: reducedRoot, Child: reducedChild}
	t.trees = newTrees(ctx, n, bounder, []*spec.Case{t.network.Case})
	t.trees.dropClosed()
	t.building = work.Of(ctx).Since(start)
}

// advance searches for about that much work. A network whose search outlasts twice its building is attacked.
func (t *target[T]) advance(ctx context.Context, amount work.Amount) {
	if !t.attacked {
		amount = min(amount, 2*t.building)
	}
	t.trees.branch(ctx, amount)
	t.trees.dropClosed()
	switch {
	case t.refuted() || ctx.Err() != nil:
	case t.trees.trees[0].Open() == 0:
		t.widen(ctx)
	case !t.attacked && t.trees.spent >= 2*t.building:
		t.attack(ctx)
	}
}

// attack finds out whether the network leaves room for a proof. No search on it gets below what the attack reaches.
func (t *target[T]) attack(ctx context.Context) {
	t.attacked = true
	cases := []*spec.Case{t.network.Case}
	a := attack.New(t.network.Space.Plan, func(*spec.Case, []float64) bool { return false })
	a.Run(ctx, cases, attack.Opening(attackSteps), 1)
	room := a.Miss(cases) / t.relaxation.Upper()
	if room <= reduce.Loss || room < roomWanted && t.kept < t.most {
		t.widen(ctx)
	}
}

// widen gives the network up, for one with more ReLUs if that is allowed.
func (t *target[T]) widen(ctx context.Context) {
	t.trees = nil
	if t.kept < t.most {
		t.build(ctx, 2*t.kept)
	}
}
