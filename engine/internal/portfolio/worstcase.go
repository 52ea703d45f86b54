package portfolio

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/team"
)

// A proof for the worst case of rounding is the same cascade on a graph with more errors.

// forMachines accepts only a machine proof. Where there can be none, it still looks for a counterexample.
func (r *run) forMachines(ctx context.Context) Outcome {
	task := r.task.Literal()
	box := spec.Hull(task.Regions)
	m, err := task.Machine()
	if err != nil {
		r.unrecorded().inReals(ctx, r.task.Regions, false)
		return Outcome{Open: task.Regions, Reason: "a machine proof needs " + err.Error()}
	}
	if r.mayOverflow(ctx, m, box) {
		r.unrecorded().inReals(ctx, r.task.Regions, true)
		return Outcome{Open: task.Regions, Reason: "a machine proof needs to rule out overflow, and the bounds cannot"}
	}
	open := r.byDifferences(ctx, task, m, task.Regions)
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

// worstCase is what came of trying a machine proof where that costs next to nothing.
type worstCase struct {
	open      []spec.Region
	tried     bool
	overflows bool // whether intervals leave room for an overflow, so that the closed cases hold only without one
}

// ifCheap proves what it can of a task for machines, if that is as easy as a proof in the reals. That takes
// errors that are small, and that keep no rewrite from being made.
func (r *run) ifCheap(ctx context.Context, task *prepare.Task) worstCase {
	untried := worstCase{open: task.Regions}
	if r.Method != Auto || task.Peeled || !costOf(task.Graph).modest() {
		return untried
	}
	m, err := task.Machine()
	if err != nil || costOf(m).weightErr > freeError || r.copies(ctx, task, task.Graph, task.Regions) != nil {
		return untried
	}
	box := spec.Hull(task.Regions)
	var simple, enclosing subject
	team.Each(r.Threads, 2, func(_, job int) {
		if job == 0 {
			simple = r.simplified(ctx, task.Graph, box)
		} else {
			enclosing = r.simplifiedMachine(ctx, task, m, box)
		}
	})
	if got, want := costOf(enclosing.graph), costOf(simple.graph); got.neurons > want.neurons || got.weights > want.weights+want.weights/16 {
		return untried
	}
	enclosing = r.againstReal(enclosing, simple)
	// Many regions are much alike. If the worst case fails on a sample, another pass over all would follow anyway.
	if sample := cpu.Lanes; len(task.Regions) > 8*sample && !r.Certifying {
		if len(refute[float32](ctx, r, enclosing, task.Regions[:sample]).open) > sample/4 {
			return untried
		}
	}
	open := refute[float32](ctx, r, enclosing, task.Regions).open
	if ctx.Err() != nil && len(open) > 0 {
		return worstCase{open: open, tried: true}
	}
	return worstCase{open: open, tried: true, overflows: machine.Overflows(m, box.Lower, box.Upper)}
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
func atOutputs(g, m *graph.Graph, box spec.Box) *graph.Graph {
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
