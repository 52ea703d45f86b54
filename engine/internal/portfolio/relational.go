package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/relational"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/work"
)

const (
	// nearlyEqual is how far two copies' weights may be apart, relative to their size.
	nearlyEqual = 0.02
	// mostMatched is the weights of a graph in which copies are looked for, with each convolution unrolled.
	mostMatched = 5e7
)

// copies is two copies of a network whose weights are nearly equal.
type copies struct {
	closeness *prepare.Closeness
	rebased   *relational.Rebased
	matching  *relational.Matching
}

func (p *problem) mayHaveCopies() bool {
	return !p.noCopies && p.query.MayRepeat() && costOf(p.graph).weights <= mostMatched
}

// copies finds two copies of a network in the graph, or returns nil.
func (p *problem) copies(ctx context.Context) *copies {
	closeness := p.query.Close(p.Open)
	rebased := relational.Rebase(p.graph, closeness.Pairs)
	matching := relational.Match(ctx, rebased)
	if matching == nil || matching.Apart > nearlyEqual {
		return nil
	}
	return &copies{closeness, rebased, matching}
}

// boundDifferences writes the second of two copies of a network as the first plus a difference at each neuron.
// That cannot decide everything, so it gets a part of the work.
func (p *problem) boundDifferences(ctx context.Context) {
	found := p.copies(ctx)
	if found == nil {
		return
	}
	regions := found.closeness.Regions(found.rebased, p.Open)
	enclosing := p.differences(ctx, found.matching, regions)
	if enclosing == nil {
		return
	}

	limit := min(60*work.Second, p.Horizon/4)
	switch {
	case len(found.closeness.Pairs) > 0: // no other search can follow a thin diagonal
		limit = min(10*limit, p.Horizon/4*3)
	case inputsRead(enclosing) <= p.FewInputs: // splitting them soon makes the plain bounds as good
		limit = min(limit, p.Briefly/4)
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	judge := func(c *spec.Case, point []float64) bool { return p.judge.Try(c, found.closeness.Restore(c, point)) }
	left := spec.IDs(p.refuteReduced(ctx, solver.Problem{Graph: enclosing, Sets: p.query.Sets, Judge: judge}, regions).Open)
	p.Open = spec.Without(p.Open, func(c *spec.Case) bool { return !left[c.ID] })
}

// differences returns a simplified graph that encloses a matched one in some regions, or nil. Where
// it helps, a first such graph bounds how far the neurons of the copies are apart.
func (p *problem) differences(ctx context.Context, m *relational.Matching, regions []spec.Region) *graph.Graph {
	box := spec.Hull(regions)
	known := relational.Known{Size: graph.Sizes(graph.Intervals(m.Graph, box.Lower, box.Upper))}
	d := m.Differences(known)
	if d == nil {
		return nil
	}
	known.Extreme = d.Linear && !slices.ContainsFunc(spec.Cases(regions), func(c *spec.Case) bool { return len(c.Goal) > 1 })
	if len(d.Gaps) > 0 && (known.Extreme || d.Smooth) {
		known.Reach = p.reaches(ctx, d, box, m.Len())
		if closer := m.Differences(known); closer != nil {
			d = closer
		}
	}
	return simplify.Graph(ctx, d.Graph, box.Lower, box.Upper)
}

// reaches bounds how far each of the n values of a matched graph is from its partner, as far as that is of use.
func (p *problem) reaches(ctx context.Context, d *relational.Differences, box spec.Box, n int) []float64 {
	gaps := d.Rewritten()
	gaps.Outputs = gaps.Add(graph.Sum([]float64{1}, d.Gaps))
	reach := slices.Repeat([]float64{inf}, n)
	for i, gap := range solver.Enclose(ctx, p.Auxiliary(), simplify.Graph(ctx, gaps, box.Lower, box.Upper), nil, []spec.Box{box}) {
		reach[d.Arguments[i]] = max(-gap.Lower, gap.Upper)
	}
	return reach
}

// inputsRead counts the inputs that a graph's outputs depend on.
func inputsRead(g *graph.Graph) int {
	uses, _ := g.Uses()
	n := 0
	for _, count := range uses[:g.Inputs] {
		if count > 0 {
			n++
		}
	}
	return n
}
