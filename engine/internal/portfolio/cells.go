package portfolio

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/bound/cells"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

// A graph that reads its inputs only through steps is searched by the cells between their jumps. That search works on
// the graph before presolve, whose thresholds are still exact, and needs no plan.

// mostStuckCells is how many nodes may be stuck before the search on cells gives up.
const mostStuckCells = 64

// mayHaveCells leaves out derivatives if the checker could not follow a first proof, as it cannot where slopes cancel at a kink.
func (p *problem) mayHaveCells() bool {
	return len(p.query.Sets.Inputs()) == 0 && p.suitsCells(p.graph) && (!p.RulesOnly || !p.given.Differentiates)
}

func (d *decision) suitsCells(g *graph.Graph) bool {
	stepwise := func(layer graph.Layer) bool {
		l, ok := layer.(*graph.Apply)
		return ok && l.F.Stepwise()
	}
	return slices.ContainsFunc(g.Layers, stepwise) && costOf(g).weights <= d.CellWeights
}

// onCells writes a graph as tables for a box, or returns nil.
func (d *decision) onCells(ctx context.Context, g *graph.Graph, box spec.Box) *cells.Network {
	return cells.New(ctx, g, box, cells.Options{Fixed: simplify.Fixed, TailWeights: d.TailWeights, Memory: d.Memory / 2, Recording: d.Certifying})
}

// searchCells refutes what it can of the open cases. Where most of the graph is not trees the later steps may be
// faster, and so they run beside it.
func (p *problem) searchCells(ctx context.Context) {
	regions := p.Open
	network := p.onCells(ctx, p.graph, spec.Hull(regions))
	switch {
	case network == nil:
	case !network.MostlyTrees():
		refuted := false
		p.besideLaterSteps(ctx, func(ctx context.Context) bool {
			refuted = len(p.refuteOnCells(ctx, network, regions)) == 0
			return refuted
		})
		if refuted {
			p.Open = nil
		}
	case p.evidence != nil && p.evidence.generous: // for what is left, a stricter guess is the quicker way
		p.Open, p.postponed = nil, append(p.postponed, p.refuteOnCells(ctx, network, regions)...)
	default:
		p.Open = p.refuteOnCells(ctx, network, regions)
	}
}

// refuteOnCells returns what the search leaves of some regions.
func (p *problem) refuteOnCells(ctx context.Context, network *cells.Network, regions []spec.Region) []spec.Region {
	var goals []*cells.Goal
	var layout *record.Layout
	proof := p.onValues(p.graph, regions, true)
	if proof != nil {
		layout = proof.Layout
	}
	for _, c := range spec.Cases(regions) {
		try := func(x []float64, _ float64) { p.judge.Try(c, x) }
		goals = append(goals, &cells.Goal{Case: c, Strict: p.query.Given[c.ID].Strict, Try: try, Layout: layout})
	}
	search, task := bab.NewCells(network, goals, p.Limits), work.Of(ctx)
	searching, stop := p.Concession.Until(ctx)
	defer stop()
	for start := task.Spent(); search.Open() > 0 && len(search.Stuck()) <= mostStuckCells && work.Proceed(searching); {
		p.Report(run.StageCells, len(goals), search.Upper()-risen(goals[0].Goal))
		search.Branch(searching, task.Spent()+min(task.Since(start)/4+p.ShortestSlice, p.Briefly*work.Amount(task.Cores())))
	}
	if proof != nil {
		network.Record(proof, goals)
	}
	if p.evidence != nil && ctx.Err() == nil {
		p.evidence.note(ctx, spec.Hull(regions), func(v graph.Value) noise.Interval {
			lo, hi := network.Range(v)
			return noise.Interval{Lo: lo, Hi: hi}
		})
	}
	if p.Concession.Closes(regions, max(search.Upper(), 0)) {
		return nil
	}
	return leftOfCells(network, search, regions)
}

// everywhereOnCells returns what the search leaves of some cases that have the same unbounded box. The outermost cells
// then reach to infinity.
func (d *decision) everywhereOnCells(ctx context.Context, cases []*spec.Case) []*spec.Case {
	p := d.inReals(d.given, spec.Of(cases))
	if d.Method != run.Auto || len(cases) == 0 || !p.mayHaveCells() {
		return cases
	}
	ctx, cancel := work.WithLimit(ctx, min(d.Horizon/4, 5*longestTry))
	defer cancel()
	network := d.onCells(ctx, p.graph, cases[0].Box)
	if network == nil {
		return cases
	}
	open := spec.IDs(p.refuteOnCells(ctx, network, p.Open))
	return slices.DeleteFunc(slices.Clone(cases), func(c *spec.Case) bool { return !open[c.ID] })
}

// risen is how far the level of a goal has risen, if it has one.
func risen(goal spec.Goal) (rise float64) {
	for _, a := range goal {
		rise = max(rise, a.Offset-a.Constant())
	}
	return rise
}

// leftOfCells is the boxes of the stuck nodes if nothing else is open, and otherwise the open cases of some regions.
func leftOfCells(network *cells.Network, search *bab.Cells, regions []spec.Region) (left []spec.Region) {
	if search.Open() > 0 {
		open := search.OpenCases()
		return spec.Without(regions, func(c *spec.Case) bool { return !open[c.ID] })
	}
	for _, x := range search.Stuck() {
		left = append(left, spec.Region{Cases: []*spec.Case{x.Case}}.In(network.Box(x)))
	}
	return left
}

// encloseByCells bounds the outputs of a graph over some boxes by a brief search, and then some other values by the
// extreme leaves of their tables. It returns nil if the graph cannot be written as tables.
func (d *decision) encloseByCells(ctx context.Context, g *graph.Graph, values []graph.Value, boxes []spec.Box) (ranges []solver.Interval) {
	if d.Method != run.Auto || !d.suitsCells(g) {
		return nil
	}
	regions := make([]spec.Region, len(boxes))
	for i, box := range boxes {
		regions[i].Box = box
	}
	network := d.onCells(ctx, g, spec.Hull(regions))
	if network == nil {
		return nil
	}
	for _, v := range slices.Concat(g.Outputs, values) {
		lo, hi := network.Range(v)
		ranges = append(ranges, solver.Interval{Lower: lo, Upper: hi})
	}
	budget := d.Briefly / work.Amount(len(g.Outputs))
	for row := range g.Outputs {
		r := &ranges[row]
		if math.IsInf(r.Upper-r.Lower, 0) {
			continue
		}
		r.Upper = min(r.Upper, d.maximiseOnCells(ctx, network, spec.Atom{Row: int32(row), Sign: 1, Offset: -r.Lower}, boxes, budget))
		r.Lower = max(r.Lower, -d.maximiseOnCells(ctx, network, spec.Atom{Row: int32(row), Sign: -1, Offset: r.Upper}, boxes, budget))
	}
	return ranges
}

// maximiseOnCells returns an upper bound on an atom without its offset. The atom's level follows the best point.
func (d *decision) maximiseOnCells(ctx context.Context, network *cells.Network, a spec.Atom, boxes []spec.Box, budget work.Amount) float64 {
	a.Level = spec.NewLevel(-a.Offset)
	try := func(_ []float64, value float64) { a.Level.Raise(value - a.Offset) }
	var goals []*cells.Goal
	for _, box := range boxes {
		goals = append(goals, &cells.Goal{Case: &spec.Case{Goal: spec.Goal{a}, Box: box}, Try: try})
	}
	search := bab.NewCells(network, goals, d.Limits)
	search.Branch(ctx, work.Of(ctx).Spent()+budget)
	return max(a.Level.Height(), math.Nextafter(search.Upper()-a.Offset, inf))
}
