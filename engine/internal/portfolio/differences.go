package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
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

// copies finds those in g, which is a task's graph or its machine graph. It returns nil if there are none.
func (r *run) copies(ctx context.Context, task *prepare.Task, g *graph.Graph, regions []spec.Region) *copies {
	if r.Method != Auto || r.Certifying || len(regions) == 0 || !task.MayRepeat() || costOf(g).weights > mostMatched {
		return nil
	}
	closeness := task.Close(regions)
	rebased := relational.Rebase(g, closeness.Pairs)
	matching := relational.Match(ctx, rebased)
	if matching == nil || matching.Apart > nearlyEqual {
		return nil
	}
	return &copies{closeness, rebased, matching}
}

// byDifferences returns what is left of some regions after bounding the differences between two copies
// of a network in g. That cannot decide everything, so it gets a part of the work.
func (r *run) byDifferences(ctx context.Context, task *prepare.Task, g *graph.Graph, regions []spec.Region) (open []spec.Region) {
	found := r.copies(ctx, task, g, regions)
	if found == nil {
		return regions
	}
	closeness, rebased, matching := found.closeness, found.rebased, found.matching
	moved := closeness.Regions(rebased, regions)
	enclosing := r.differences(ctx, matching, moved)
	if enclosing == nil {
		return regions
	}

	limit := min(60*work.Second, r.Horizon/4)
	switch {
	case len(closeness.Pairs) > 0: // no other search can follow a thin diagonal
		limit = min(10*limit, r.Horizon/4*3)
	case inputsRead(enclosing) <= fewInputs: // splitting them soon makes the plain bounds as good
		limit = min(limit, briefly/4)
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	onExcesses := *r
	onExcesses.relay = func(c *spec.Case, point []float64) bool { return r.try(c, closeness.Restore(c, point)) }
	left := idsOf(refute[float32](ctx, &onExcesses, subject{graph: enclosing, sets: task.Sets}, moved).open)
	for _, region := range regions {
		open = append(open, spec.Of(slices.DeleteFunc(slices.Clone(region.Cases), func(c *spec.Case) bool { return !left[c.ID] }))...)
	}
	return open
}

// differences returns a simplified graph that encloses a matched one in some regions, or nil. Where
// it helps, a first such graph bounds how far the neurons of the copies are apart.
func (r *run) differences(ctx context.Context, m *relational.Matching, regions []spec.Region) *graph.Graph {
	box := spec.Hull(regions)
	lo, hi := graph.Intervals(m.Graph, box.Lower, box.Upper)
	known := relational.Known{Size: make([]float64, len(lo))}
	for v := range lo {
		known.Size[v] = max(-lo[v], hi[v])
	}
	d := m.Differences(known)
	if d == nil {
		return nil
	}
	known.Extreme = d.Linear && !slices.ContainsFunc(spec.Cases(regions), func(c *spec.Case) bool { return len(c.Goal) > 1 })
	if len(d.Gaps) > 0 && (known.Extreme || d.Smooth) {
		known.Reach = r.reaches(ctx, d, box, m.Len())
		if closer := m.Differences(known); closer != nil {
			d = closer
		}
	}
	return simplify.Graph(ctx, d.Graph, box.Lower, box.Upper)
}

// reaches bounds how far each of the n values of a matched graph is from its partner, as far as that is of use.
func (r *run) reaches(ctx context.Context, d *relational.Differences, box spec.Box, n int) []float64 {
	gaps := d.Rewritten()
	gaps.Outputs = gaps.Add(graph.Sum([]float64{1}, d.Gaps))
	plain := Settings{Method: DeepPoly, Threads: r.Threads, Memory: r.Memory}
	reach := slices.Repeat([]float64{inf}, n)
	for i, gap := range Enclose(ctx, simplify.Graph(ctx, gaps, box.Lower, box.Upper), nil, []spec.Box{box}, plain) {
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
