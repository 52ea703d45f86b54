package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/reduce"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// target is the search for one case on cut-down networks, which grow until one leaves room for a proof.
type target[T cpu.Float] struct {
	of     *spec.Case
	lines  *reduce.Relaxation[T]
	crew   *crown.Crew[T] // of the whole network
	limits *bab.Limits
	most   int // live ReLUs

	// The present cut.
	live     int
	network  *reduce.Network[T]
	search   *attempt[T] // nil if no cut can close the case
	making   work.Amount
	examined bool
}

var (
	cutRoot  = crown.Schedule{Steps: 20, Rate: 0.4, Decay: 0.88}
	cutChild = crown.Schedule{Steps: 3, Rate: 0.25, Decay: 0.9}
)

const (
	firstLive = 64
	// A pass over a cut takes up to its terms times its live ReLUs, and that many more for the rest.
	// Half the terms are usually dropped.
	liveOverhead = 24
	// Cuts are used if the first is sure to be wideEnough times cheaper than the whole network, and
	// grow while they are sure to be stillCheaper times so.
	wideEnough, stillCheaper = 3, 1.5
	// roomWanted is by how much an attack on a cut should miss, as a share of its first bound.
	roomWanted = 0.1
	floorSteps = 30 // of that attack
)

// workPerTerm is the work of a pass over a view, for each of its inputs and unstable neurons.
func workPerTerm(v plan.View) float64 {
	terms := 1
	for _, s := range v {
		terms += len(s.Unstable)
	}
	return float64(v.Work()) / float64(terms)
}

func wide(v plan.View) bool { return workPerTerm(v) >= wideEnough*(firstLive+liveOverhead) }

func mostLive(v plan.View) int { return max(int(workPerTerm(v)/stillCheaper)-liveOverhead, firstLive) }

func (t *target[T]) hopeless() bool { return t.search == nil }

func (t *target[T]) refuted() bool { return t.search != nil && len(t.search.trees) == 0 }

func (t *target[T]) spent() work.Amount { return t.search.spent }

// cut starts again, with that many live ReLUs.
func (t *target[T]) cut(ctx context.Context, live int) {
	t.search = nil
	t.examined = false
	start := t.crew.Meter.Now()
	t.most = min(t.most, t.lines.Len())
	t.live = min(live, t.most)
	t.network = t.lines.Reduce(ctx, t.crew, t.live)
	if t.network == nil {
		return
	}
	n := &bab.Neurons[T]{
		Crew: t.network.Crew, Bounds: t.network.Bounds, Limits: t.limits,
		Top: t.network.Crew.Plan.Top(), Root: cutRoot, Child: cutChild,
	}
	t.search = newAttempt(ctx, n, []*spec.Case{t.network.Case})
	t.search.dropClosed()
	t.making = t.crew.Meter.Since(start)
}

// advance searches for about that much work. A cut that outlasts twice its making is examined.
func (t *target[T]) advance(ctx context.Context, amount work.Amount) {
	if !t.examined {
		amount = min(amount, 2*t.making)
	}
	t.search.grow(ctx, amount)
	t.search.dropClosed()
	switch {
	case t.refuted() || ctx.Err() != nil:
	case t.search.trees[0].Open() == 0:
		t.widen(ctx)
	case !t.examined && t.spent() >= 2*t.making:
		t.examine(ctx)
	}
}

// examine attacks the cut. No search on it gets below what the attack reaches.
func (t *target[T]) examine(ctx context.Context) {
	t.examined = true
	cases := []*spec.Case{t.network.Case}
	a := attack.New(t.network.Crew.Plan, 1, t.crew.Meter, func(*spec.Case, []float64) bool { return false })
	a.Restarts(ctx, cases, floorSteps, 0)
	room := a.Miss(cases) / t.lines.Upper()
	if room <= reduce.Loss || room < roomWanted && t.live < t.most {
		t.widen(ctx)
	}
}

// widen gives the cut up, for one with more live ReLUs if that is allowed.
func (t *target[T]) widen(ctx context.Context) {
	t.search = nil
	if t.live < t.most {
		t.cut(ctx, 2*t.live)
	}
}
