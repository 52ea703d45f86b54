package solver

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// rounds tightens the hidden neurons again and again. First come DeepPoly's lines, then lines with
// one step and with several, each with a growing budget until every neuron has had them; then branching,
// with a growing number of nodes.
type rounds[T cpu.Float] struct {
	*tighten.Tightener[T]
	left    func() work.Amount // that the run has time for
	anchors bool               // whether optimised lines come with anchored cuts
	// spread is how many times more cores there are than the smallest round of branching can use. A round that is that
	// much larger takes hardly longer.
	spread int

	kind   round       // of the next round
	budget float64     // likewise
	nodes  int         // likewise
	cost   work.Amount // expected of it
	spent  work.Amount // on all the sweeps so far
}

type round uint8

const (
	plainRound round = iota
	briefRound
	alphaRound
	branchingRound
)

func (r round) stage() string {
	return [...]string{run.StageDeepPoly, run.StageAlpha, run.StageAlpha, run.StageBranching}[r]
}

const (
	firstNodes      = 8
	mostNodes       = 1 << 24
	growth          = 4                     // of the budget, from one round to the next
	nodeGrowth      = 3                     // and of the nodes
	cheapRound      = 50 * work.Millisecond // after a brief round of less, branching is the better next step
	branchingFactor = 16                    // what that first round of branching costs, relative to the brief one
	alphaPasses     = 30                    // what a batch of optimised lines costs, in plain passes
	briefPasses     = 4                     // and of briefly optimised ones
	leastPasses     = 16                    // the least budget, in passes through the whole network
	lastRound       = 0.6                   // of the work left, if there is not enough for two more rounds
)

// newRounds goes on from the first sweep of a region.
func (s *solver[T]) newRounds(first *root[T]) *rounds[T] {
	r := &rounds[T]{Tightener: first.tightener, left: s.Left, budget: s.FirstBudget, cost: first.took}
	r.spread = max(1, s.Threads/s.SweepCores)
	r.nodes = firstNodes * r.spread
	r.anchors = s.plan.Has(plan.ReLU) && s.plan.Sets == nil
	r.plan(first.swept, first.took)
	r.budget = max(r.budget, leastPasses*float64(r.Bounds.View.Work()))
	return r
}

// run does the next round, for the sake of some goals.
func (r *rounds[T]) run(ctx context.Context, goals []spec.Goal) {
	start := work.Of(ctx).Spent()
	swept, kind, before := true, r.kind, r.size()
	r.Anchored = r.anchors && r.kind > plainRound
	switch r.kind {
	case plainRound:
		swept = r.Sweep(ctx, r.DeepPoly(), &tighten.Budget{Work: r.budget, Weights: r.Weights(ctx, goals), Plain: true})
	case briefRound:
		swept = r.Sweep(ctx, r.Brief(), &tighten.Budget{Work: r.budget / briefPasses, Weights: r.Weights(ctx, goals)})
	case alphaRound:
		swept = r.Sweep(ctx, r.Optimized(), &tighten.Budget{Work: r.budget / alphaPasses, Weights: r.Weights(ctx, goals)})
	case branchingRound:
		r.fit(r.left())
		r.Sweep(ctx, r.Branching(r.nodes, r.Sensitivity(ctx, goals)), nil)
	}
	r.plan(swept, work.Of(ctx).Since(start))
	if kind == briefRound && r.kind == branchingRound { // the first cutting planes can make most neurons stable
		r.cost = r.cost.Scaled(r.size() / before)
	}
}

// size is in proportion to the cost of bounding every unstable neuron.
func (r *rounds[T]) size() float64 {
	size, below := 1.0, 0
	for _, s := range r.Bounds.View[1:] {
		size += float64(len(s.Unstable) * below)
		below += s.Work()
	}
	return size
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
	r.budget *= growth
	r.spent += took
	switch {
	case r.kind == branchingRound:
		r.nodes = min(r.nodes*nodeGrowth, mostNodes)
		factor = nodeGrowth
	case swept && r.kind == briefRound && took < cheapRound:
		r.kind, factor = branchingRound, branchingFactor*float64(1+r.spread/3)
	case swept:
		r.kind++
	}
	r.cost = max(took.Scaled(factor), r.cost.Scaled(1.5))
}
