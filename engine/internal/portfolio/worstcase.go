package portfolio

import (
	"cmp"
	"context"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/work"
)

// A proof for the worst case of rounding is the pipeline on the machine graph, whose errors cover every runtime.

// forMachines accepts only a machine proof. Where there can be none, it still looks for a counterexample.
func (d *decision) forMachines(ctx context.Context) Outcome {
	query := d.given.Literal()
	box := spec.Hull(query.Regions)
	m, err := query.Machine()
	if err != nil {
		d.unrecorded().refuteAndAttack(ctx, d.given.Regions, false)
		return Outcome{Open: query.Regions, Reason: "a machine proof needs " + err.Error()}
	}
	if d.mayOverflow(ctx, m, box) {
		d.unrecorded().refuteAndAttack(ctx, d.given.Regions, true)
		return Outcome{Open: query.Regions, Reason: "a machine proof needs to rule out overflow, and the bounds cannot"}
	}
	p := d.onMachine(query, m, query.Regions)
	if gathered := atOutputs(query.Graph, m, box); gathered != nil && !d.RulesOnly && !query.MayRepeat() {
		p.graph, p.gathered = gathered, true
	}
	p.refute(ctx)
	outcome := Outcome{Open: p.Open, Proved: run.Machine}
	if p.Thin {
		outcome.Reason = cmp.Or(d.judge.WhyUnconfirmed(), "the margin is within what a runtime may round")
	}
	return outcome
}

// worstCase is what came of trying a machine proof where that costs next to nothing.
type worstCase struct {
	open      []spec.Region
	reals     *problem // the query in the reals, with what has been found out about its graph; may be nil
	tried     bool
	overflows bool // whether intervals leave room for an overflow, so that the closed cases hold only without one
}

// worstCaseIfCheap proves what it can of a query for machines, if that is as easy as a proof in the reals. That takes
// errors that are small, and that keep no rewrite from being made.
func (d *decision) worstCaseIfCheap(ctx context.Context, query *prepare.Query) worstCase {
	untried := worstCase{open: query.Regions}
	if d.Method != run.Auto || d.Room < d.WorstCaseRoom || d.large || query.Peeled {
		return untried
	}
	if c := costOf(query.Graph); c.steps || c.weights > d.WorstCaseWeights {
		return untried
	}
	m, err := query.Machine()
	reals := d.inReals(query, query.Regions)
	if err != nil || costOf(m).weightErr > d.WorstCaseError || !d.RulesOnly && reals.mayHaveCopies() && reals.copies(ctx) != nil {
		return untried
	}
	untried.reals, reals.noCopies = reals, true
	p := d.onMachine(query, m, query.Regions)
	p.noCopies = true
	work.Of(ctx).Each(2, 2, func(_, job int) { []*problem{reals, p}[job].simplify(ctx) })
	if got, want := costOf(p.simple.Graph), costOf(reals.simple.Graph); got.neurons > want.neurons || got.weights > want.weights+want.weights/16 {
		return untried
	}
	p.fallback = solver.InReals(d.Run, reals.simple.Problem)
	// Many regions are much alike. If the worst case fails on a sample, another pass over all would follow anyway.
	if sample := cpu.Lanes; len(query.Regions) > max(d.FewRegions, 1)*sample {
		trial := *p
		trial.Open = query.Regions[:sample]
		if trial.refuteIn(ctx, single); len(trial.Open) > sample/4 {
			return untried
		}
	}
	if p.refuteIn(ctx, single); ctx.Err() != nil && len(p.Open) > 0 {
		return worstCase{open: p.Open, tried: true}
	}
	box := spec.Hull(query.Regions)
	return worstCase{open: p.Open, reals: reals, tried: true, overflows: machine.Overflows(m, box.Lower, box.Upper)}
}

// refutedInWorstCase reports whether a brief machine proof closes some regions. Its errors are relative, so it
// may succeed where the margin is thin only among small values.
func (d *decision) refutedInWorstCase(ctx context.Context, open []spec.Region) bool {
	if costOf(d.given.Graph).weights > d.WorstCaseWeights {
		return false
	}
	query := d.given.Literal()
	m, err := query.Machine()
	if err != nil {
		return false
	}
	ctx, cancel := work.WithLimit(ctx, d.Briefly)
	defer cancel()
	open = restated(query, open)
	p := d.onMachine(query.On(open), m, open)
	p.attacked = true
	p.refuteIn(ctx, double)
	return len(p.Open) == 0 && !d.mayOverflow(ctx, m, spec.Hull(open))
}

// mayOverflow tries DeepPoly where intervals cannot rule out an overflow in a machine graph, as when
// they lose the sign of a variance.
func (d *decision) mayOverflow(ctx context.Context, m *graph.Graph, box spec.Box) bool {
	if overflows := machine.Overflows(m, box.Lower, box.Upper); !overflows || !d.plannable(m) {
		return overflows
	}
	var activations []graph.Value
	for i, layer := range m.Layers {
		if _, ok := layer.(*graph.Apply); ok {
			activations = append(activations, graph.Span(m.Start(i), layer.Len())...)
		}
	}
	known := graph.Arguments{}
	for i, bounds := range solver.Enclose(ctx, d.Auxiliary(), m, activations, []spec.Box{box})[len(m.Outputs):] {
		known[activations[i]] = [2]float64{bounds.Lower, bounds.Upper}
	}
	return machine.OverflowsGiven(m, box.Lower, box.Upper, known)
}

// atOutputs returns a network with one layer of ReLUs as it is, but for an error on each output that
// covers those of its machine graph m. That loses next to nothing, and leaves its structure exact for
// the rewrites. It returns nil for any other network.
func atOutputs(g, m *graph.Graph, box spec.Box) *graph.Graph {
	if !isShallow(g) {
		return nil
	}
	drift := machine.Drift(m, box.Lower, box.Upper)
	if slices.Contains(drift, inf) {
		return nil
	}
	return g.Widened(drift)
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
