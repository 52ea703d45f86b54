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
	// nearlyEqual is how far the weights of twins may be apart, relative to their size.
	nearlyEqual = 0.02
	// mostMatched is the weights of a graph in which copies are looked for, with each convolution unrolled.
	mostMatched = 5e7
)

// copies is the twins of a graph: neurons whose weights are nearly equal, as in two copies of a network.
type copies struct {
	closeness *prepare.Closeness
	rebased   *relational.Rebased
	matching  *relational.Matching
}

func (p *problem) mayHaveCopies() bool {
	if p.noCopies {
		return false
	}
	likely := p.query.MayRepeat() || relational.MayHaveTwins(p.graph, p.Open[0].Box)
	return likely && costOf(p.graph).weights <= mostMatched
}

// copies finds the twins of the graph, or returns nil.
func (p *problem) copies(ctx context.Context) *copies {
	closeness := p.query.Close(p.Open)
	rebased := relational.Rebase(p.graph, closeness.Pairs)
	box := rebased.Box(spec.Hull(p.Open))
	matching := relational.Match(ctx, rebased, box, relational.MayHaveTwins(p.graph, box))
	if matching == nil || matching.Apart > nearlyEqual {
		return nil
	}
	return &copies{closeness, rebased, matching}
}

// boundDifferences writes one of each two twins as the other plus a difference. That cannot decide everything, so
// it gets a part of the work.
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
	limit, few := min(60*work.Second, p.Horizon/4), inputsRead(enclosing) <= p.FewInputs
	switch {
	case len(found.closeness.Pairs) > 0: // no split can follow a thin diagonal
		limit, few = min(10*limit, p.Horizon/4*3), false
	case few: // splitting them soon makes the plain bounds as good
		limit = min(limit, 5*p.Briefly)
	}
	judge := func(c *spec.Case, point []float64) bool { return p.judge.Try(c, found.closeness.Restore(c, point)) }
	var left map[int]bool
	refute := func(ctx context.Context) (all bool) {
		ctx, cancel := work.WithLimit(ctx, limit)
		defer cancel()
		left = spec.IDs(p.refuteReduced(ctx, solver.Problem{Graph: enclosing, Sets: p.query.Sets, Judge: judge}, regions).Open)
		if len(left) < len(spec.IDs(regions)) {
			p.lack("there is no rule yet for the differences between nearly equal networks")
		}
		return len(left) == 0
	}
	// On a small graph, branch and cut may be ten times faster, or ten times slower. Twins within a layer may be
	// a small part of the graph.
	if few || 4*costOf(p.graph).neurons <= p.LPColumns || found.matching.Within {
		p.besideLaterSteps(ctx, refute)
	} else {
		refute(ctx)
	}
	if left != nil {
		p.Open = spec.Without(p.Open, func(c *spec.Case) bool { return !left[c.ID] })
	}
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
