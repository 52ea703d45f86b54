package cascade

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"deepmip/engine/internal/goal"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/machine"
	"deepmip/engine/internal/team"
)

// Arithmetic is what a proof must hold for; engine.Arithmetic describes each.
type Arithmetic uint8

// The kinds of arithmetic.
const (
	Either Arithmetic = iota
	Real
	Machine
)

// decide is the choice of arithmetic. A machine proof is the same cascade on a graph with more errors.
func (r *run) decide(ctx context.Context) Outcome {
	switch {
	case len(r.task.Regions) == 0:
		return Outcome{Proved: Machine}
	case r.Arithmetic == Real:
		return Outcome{Open: r.overReals(ctx), Proved: Real}
	case !r.task.Rounds() && (r.Arithmetic == Either || !r.task.Typed):
		return Outcome{Open: r.overReals(ctx), Proved: Machine}
	case r.Arithmetic == Machine:
		return r.forMachines(ctx)
	}
	return r.eitherWay(ctx)
}

func (r *run) overReals(ctx context.Context) []goal.Region {
	open, _ := r.byDifferences(ctx, r.task, r.task.Graph, r.task.Regions)
	if len(open) == 0 || ctx.Err() != nil {
		return open
	}
	simple := r.simplified(ctx, r.task.Graph, goal.Hull(open))
	open = r.byPoints(ctx, simple, open)
	return r.escalate(ctx, simple, refute[float32](ctx, r, r.againstDouble(simple), open))
}

// forMachines accepts only a machine proof. Where there can be none, it still looks for a counterexample.
func (r *run) forMachines(ctx context.Context) Outcome {
	task := r.task.Literal()
	box := goal.Hull(task.Regions)
	m, err := task.Machine()
	if err != nil {
		r.eitherWay(ctx)
		return Outcome{Open: task.Regions, Reason: "a machine proof needs " + err.Error()}
	}
	if r.mayOverflow(ctx, m, box) {
		r.eitherWay(ctx)
		return Outcome{Open: task.Regions, Reason: "a machine proof needs to rule out overflow, and the bounds cannot"}
	}
	open, _ := r.byDifferences(ctx, task, m, task.Regions)
	if gathered := atOutputs(task.Graph, m, box); gathered != nil && !r.Certifying {
		m = gathered
	}
	simple := r.simplifiedMachine(ctx, task, m, box)
	left := refute[float32](ctx, r, r.againstDouble(simple), open)
	if !left.rounding {
		return Outcome{Open: left.open, Proved: Machine}
	}
	r.hunt(ctx, simple.graph, left.open, true)
	open = refute[float64](ctx, r, simple, left.open).open
	return Outcome{Open: open, Proved: Machine, Reason: cmp.Or(r.judge.Doubt(), "the margin is within what a runtime may round")}
}

// eitherWay proves for machines if that costs next to nothing. What it proves only over the reals, it
// also searches for a counterexample that rounding makes.
func (r *run) eitherWay(ctx context.Context) Outcome {
	open, paired := r.byDifferences(ctx, r.task, r.task.Graph, r.task.Regions)
	box := goal.Hull(r.task.Regions)
	simple, m, enclosing := r.bothSimplified(ctx, box, paired)
	unsearched := r.task.Regions
	if m != nil {
		open = refute[float32](ctx, r, r.againstReal(enclosing, simple), open).open
		if ctx.Err() != nil && len(open) > 0 {
			return Outcome{Open: open}
		}
		if !machine.Overflows(m, box.Lower, box.Upper) {
			if len(open) == 0 {
				return Outcome{Proved: Machine}
			}
			r.hunt(ctx, simple.graph, open, true)
			unsearched = nil
		}
	}
	if r.judge.Witness() != nil {
		return Outcome{Open: r.task.Regions}
	}
	open = r.byPoints(ctx, simple, open)
	left := refute[float32](ctx, r, r.againstDouble(simple), open)
	if left.rounding && unsearched != nil {
		r.hunt(ctx, simple.graph, left.open, true)
	}
	if open = r.escalate(ctx, simple, left); len(open) > 0 {
		return Outcome{Open: open}
	}
	if unsearched != nil && !r.plainlyWide(left.peak) {
		r.hunt(ctx, simple.graph, unsearched, false)
	}
	if ctx.Err() != nil || r.judge.Unrefereed() {
		return Outcome{Open: r.task.Regions}
	}
	return Outcome{Proved: Real}
}

// bothSimplified simplifies the task's graph. It also returns the machine graph and its simplification,
// if proving on that is as easy. That takes errors that are small, and that keep no rewrite from being made.
func (r *run) bothSimplified(ctx context.Context, box goal.Box, paired bool) (simple subject, m *graph.Graph, enclosing subject) {
	if r.Method != Auto || r.task.Peeled || paired {
		return r.simplified(ctx, r.task.Graph, box), nil, subject{}
	}
	rounded := sync.OnceValues(func() (*graph.Graph, subject) { return r.slightlyRounded(ctx, box) })
	team.Each(r.Threads, 2, func(_, job int) {
		if job == 0 {
			simple = r.simplified(ctx, r.task.Graph, box)
		} else if r.Threads > 1 && costOf(r.task.Graph).modest() { // it is all but sure to be needed
			rounded()
		}
	})
	want := costOf(simple.graph)
	if !want.modest() {
		return simple, nil, subject{}
	}
	if m, enclosing = rounded(); m == nil {
		return simple, nil, subject{}
	}
	if got := costOf(enclosing.graph); got.neurons > want.neurons || got.weights > want.weights+want.weights/16 {
		return simple, nil, subject{}
	}
	return simple, m, enclosing
}

// slightlyRounded returns the machine graph and its simplification, or nil if its errors are not small.
func (r *run) slightlyRounded(ctx context.Context, box goal.Box) (*graph.Graph, subject) {
	m, err := r.task.Machine()
	if err != nil || costOf(m).weightErr > freeError {
		return nil, subject{}
	}
	return m, r.simplifiedMachine(ctx, r.task, m, box)
}

// Within these limits a machine proof took at most 4% more work, on each of 13 suites.
const (
	freeWeights = 1 << 22
	freeError   = 4e-4 // about 7,000 float32 terms on the way through the network
)

// cost describes the part of a graph that its outputs depend on.
type cost struct {
	weights, neurons int
	weightErr        float64 // summed over the layers
	steps            bool
}

// modest reports whether a machine proof may be free.
func (c cost) modest() bool { return !c.steps && c.weights <= freeWeights }

func costOf(g *graph.Graph) (c cost) {
	uses, live := g.Uses()
	for i, layer := range g.Layers {
		if !live[i] {
			continue
		}
		switch l := layer.(type) {
		case *graph.Affine:
			c.weights += l.Size()
			c.weightErr += l.WeightErr
			continue
		case *graph.Apply:
			c.steps = c.steps || l.F.Stepwise()
		}
		for _, n := range uses[g.Start(i):g.Start(i+1)] {
			c.neurons += min(int(n), 1)
		}
	}
	return c
}

// atOutputs returns a network with one layer of ReLUs as it is, but for an error on each output that
// covers those of its machine graph m. That loses next to nothing, and leaves its structure exact for
// the rewrites. It returns nil for any other network.
func atOutputs(g, m *graph.Graph, box goal.Box) *graph.Graph {
	if !isShallow(g) {
		return nil
	}
	drift := machine.Drift(m, box.Lower, box.Upper)
	if drift == nil || slices.Contains(drift, inf) {
		return nil
	}
	gathered := g.Rewritten()
	outputs := graph.Sum([]float64{1}, g.Outputs)
	outputs.BiasErr = drift
	gathered.Outputs = gathered.Add(outputs)
	return gathered
}

// isShallow reports whether a graph has one layer that is not affine.
func isShallow(g *graph.Graph) bool {
	n := 0
	for _, layer := range g.Layers {
		if _, affine := layer.(*graph.Affine); !affine {
			n++
		}
	}
	return n == 1
}
