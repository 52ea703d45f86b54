package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// rounds tightens the hidden neurons again and again. First come DeepPoly's lines, then lines with
// one step and with several, each with a growing ration until every neuron has had them; then branching,
// with a growing number of nodes.
type rounds[T cpu.Float] struct {
	*tighten.Tightener[T]
	horizon work.Amount
	anchors bool // whether optimised lines come with anchored cuts

	kind   round       // of the next round
	ration float64     // likewise
	nodes  int         // likewise
	cost   work.Amount // expected of it
}

type round uint8

const (
	plainRound round = iota
	briefRound
	alphaRound
	branchingRound
)

func (r round) stage() string {
	return [...]string{stageDeepPoly, stageAlpha, stageAlpha, stageDeep}[r]
}

const (
	firstNodes  = 8
	mostNodes   = 1 << 24
	growth      = 4                     // of the ration, from one round to the next
	nodeGrowth  = 3                     // and of the nodes
	cheapRound  = 50 * work.Millisecond // after a brief round of less, branching is the better next step
	alphaPasses = 30                    // what a batch of optimised lines costs, in plain passes
	briefPasses = 4                     // and of briefly optimised ones
	lastRound   = 0.6                   // of the work left, if there is not enough for two more rounds
)

// newRounds goes on from the first sweep of a region.
func newRounds[T cpu.Float](b *bounded[T], horizon work.Amount) *rounds[T] {
	r := &rounds[T]{Tightener: b.tightener, horizon: horizon, ration: firstRation, nodes: firstNodes, cost: b.took}
	r.anchors = b.anchors && r.Crew.Plan.Has(plan.ReLU) && (r.Crew.Plan.Shallow() || !wide(r.Bounds.View))
	r.plan(b.swept, b.took)
	return r
}

// run does the next round, for the sake of some goals.
func (r *rounds[T]) run(ctx context.Context, goals []spec.Goal) {
	meter := r.Crew.Meter
	start := meter.Now()
	swept := true
	r.Anchored = r.anchors && r.kind > plainRound
	switch r.kind {
	case plainRound:
		swept = r.Sweep(ctx, r.DeepPoly(), &tighten.Budget{Work: r.ration, Weights: r.Weights(ctx, goals)})
	case briefRound:
		swept = r.Sweep(ctx, r.Brief(), &tighten.Budget{Work: r.ration / briefPasses, Weights: r.Weights(ctx, goals)})
	case alphaRound:
		swept = r.Sweep(ctx, r.Optimized(), &tighten.Budget{Work: r.ration / alphaPasses, Weights: r.Weights(ctx, goals)})
	case branchingRound:
		r.fit(r.horizon - start)
		r.Sweep(ctx, r.Branching(r.nodes, r.Sensitivity(ctx, goals)), nil)
	}
	r.plan(swept, meter.Since(start))
}

// fit shrinks the next round to the work that is left, since an unfinished round gains nothing.
// Past the horizon the machine has proved faster than expected, and there is no telling the end.
func (r *rounds[T]) fit(left work.Amount) {
	if left > 0 && left < 3*r.cost {
		r.nodes = max(1, int(lastRound*float64(r.nodes)*float64(left)/float64(r.cost)))
	}
}

// plan sets up the round after one that took that much, and did or did not reach every neuron.
func (r *rounds[T]) plan(swept bool, took work.Amount) {
	factor := float64(growth)
	r.ration *= growth
	switch {
	case r.kind == branchingRound:
		r.nodes = min(r.nodes*nodeGrowth, mostNodes)
		factor = nodeGrowth
	case swept && r.kind == briefRound && took < cheapRound:
		r.kind = branchingRound
	case swept:
		r.kind++
	}
	r.cost = max(took.Scaled(factor), r.cost.Scaled(1.5))
}
