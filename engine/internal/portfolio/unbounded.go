package portfolio

import (
	"context"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/homogeneous"
	"deepmip/engine/internal/search/exact"
	"deepmip/engine/internal/work"
)

// No line holds over an infinite range. So an input without bounds is fixed if no goal depends on it.
// Otherwise counterexamples are sought in ever larger boxes. A proof either starts after the functions
// that bound their results, or lifts the last layers into a box, where rational arithmetic decides them.

var reaches = [...]float64{1, 16, 256, 4096, 1 << 20} // of those boxes

const longestTry = 2 * work.Second

func isUnbounded(r spec.Region) bool {
	_, _, found := r.Unbounded()
	return found
}

// decideUnbounded is decide for a query with an unbounded region.
func (d *decision) decideUnbounded(ctx context.Context) Outcome {
	var bounded, open []spec.Region
	for _, region := range d.given.Regions {
		if region = region.In(fixUnread(d.given.Graph, region.Box, d.read(region.Cases))); isUnbounded(region) {
			open = append(open, region)
		} else {
			bounded = append(bounded, region)
		}
	}
	if open == nil {
		return d.on(bounded).decide(ctx)
	}

	d.sample(ctx, open, d.Briefly/8)
	inReals := d.everywhere(ctx, open)
	d.sample(ctx, inReals, min(d.Horizon/16, longestTry))
	outcome := d.on(bounded).decide(ctx)
	switch {
	case len(inReals) > 0:
		outcome.Reason = d.lacks(inReals[0].Box)
	case d.Arithmetic == run.Real, d.Arithmetic == run.Declared:
		return Outcome{Open: outcome.Open, Proved: run.Real, Reason: outcome.Reason}
	case d.Arithmetic == run.Either && d.on(open).everywhereAsRun(ctx):
		return Outcome{Open: outcome.Open, Proved: run.Statistical, Reason: outcome.Reason}
	default:
		outcome.Reason = "an input has no finite bounds, and for large values a runtime may overflow or round by too much. " + realsProveIt
	}
	outcome.Open = append(outcome.Open, open...)
	return outcome
}

// everywhereAsRun reports whether the unbounded regions of a query are refuted with an allowance for
// rounding, for all the numbers of the input types.
func (d *decision) everywhereAsRun(ctx context.Context) bool {
	query := d.given.AsRun()
	var typed []spec.Region
	for _, region := range query.Regions {
		typed = append(typed, region.In(region.Clipped(func(i int) float64 { return query.Elements[i].Format().Largest() })))
	}
	s := d.newEstimator(query, query.Noise())
	estimate := s.estimate(ctx, typed, generous)
	if estimate == nil || estimate.Hazard != nil {
		return false
	}
	covered := *d
	covered.given = query.Covered(s.analysis, estimate)
	return len(covered.everywhere(ctx, query.Regions)) == 0
}

func (d *decision) lacks(box spec.Box) string {
	input, upper, _ := box.Unbounded()
	name, side := fmt.Sprint(input), "lower"
	if d.given.InputName != nil {
		name = d.given.InputName(input)
	}
	if upper {
		side = "upper"
	}
	return fmt.Sprintf("input %s has no finite %s bound, and neither a proof nor a counterexample was found without one", name, side)
}

// read lists the values that some cases depend on. A goal may read fewer than its constraints do, but
// only the reals are sure to agree with that.
func (d *decision) read(cases []*spec.Case) []graph.Value {
	read := readBy(d.given.Graph, cases)
	if d.Arithmetic == run.Real || d.Arithmetic == run.Declared {
		return read
	}
	for _, c := range cases {
		for _, constraint := range d.given.Given[c.ID].Constraints {
			for _, term := range constraint.Terms {
				read = append(read, d.given.Value(term.Var))
			}
		}
	}
	return read
}

// fixUnread makes the ranges finite of the inputs that some values do not depend on.
func fixUnread(g *graph.Graph, box spec.Box, read []graph.Value) spec.Box {
	needed := g.Needs(read)
	return box.Clipped(func(i int) float64 {
		if needed[i] {
			return inf
		}
		return 0
	})
}

func readBy(g *graph.Graph, cases []*spec.Case) (read []graph.Value) {
	for _, c := range cases {
		for _, a := range c.Goal {
			read = append(read, g.Outputs[a.Row])
		}
	}
	return read
}

// sample looks for a counterexample in each finite box in turn, for some work each.
func (d *decision) sample(ctx context.Context, regions []spec.Region, each work.Amount) {
	for _, reach := range reaches {
		if len(regions) == 0 || ctx.Err() != nil {
			return
		}
		var parts []spec.Region
		for _, region := range regions {
			parts = append(parts, region.In(region.Finite(reach)))
		}
		limited, cancel := work.WithLimit(ctx, each)
		d.inReals(d.given.On(parts), parts).refuteIn(limited, single)
		cancel()
	}
}

// everywhere returns what it cannot refute of some unbounded regions.
func (d *decision) everywhere(ctx context.Context, regions []spec.Region) (open []spec.Region) {
	ctx, cancel := work.WithLimit(ctx, min(d.Horizon/2, 10*longestTry))
	defer cancel()
	for _, region := range regions {
		if ctx.Err() != nil {
			open = append(open, region)
			continue
		}
		lo, hi := graph.Intervals(d.given.Graph, region.Lower, region.Upper)
		work.Of(ctx).Add(work.Amount(costOf(d.given.Graph).weights))
		beyond := func(a spec.Atom) bool {
			v := d.given.Outputs[a.Row]
			return max(a.Sign*lo[v], a.Sign*hi[v])+a.Constant() < 0
		}
		cases := slices.DeleteFunc(slices.Clone(region.Cases), func(c *spec.Case) bool { return slices.ContainsFunc(c.Goal, beyond) })
		cases = d.everywhereOnCells(ctx, cases)
		d.lack("there is no rule yet for scaling inputs without bounds, or for leaving out the layers that read them")
		cases = d.afterSaturation(ctx, cases, lo, hi)
		cases = slices.DeleteFunc(cases, func(c *spec.Case) bool { return d.refutedLifted(ctx, c, lo, hi) })
		open = append(open, spec.Of(cases)...)
	}
	return open
}

// afterSaturation detaches the graph at each function that bounds an unbounded argument, and returns the
// cases that the rest of it does not refute. lo and hi enclose every value.
func (d *decision) afterSaturation(ctx context.Context, cases []*spec.Case, lo, hi []float64) []*spec.Case {
	g := d.given.Graph
	wide := func(v graph.Value) bool { return math.IsInf(hi[v]-lo[v], 0) }
	detached, box := homogeneous.Detach(g, lo, hi, func(layer int) bool {
		l, ok := g.Layers[layer].(*graph.Apply)
		return ok && slices.ContainsFunc(l.In, wide) && !slices.ContainsFunc(graph.Span(g.Start(layer), l.Len()), wide)
	})
	region := spec.Region{Cases: cases}.In(fixUnread(detached, box, readBy(detached, cases)))
	if len(cases) == 0 || isUnbounded(region) {
		return cases
	}
	ctx, cancel := work.WithLimit(ctx, min(d.Horizon/4, 5*longestTry))
	defer cancel()
	regions := []spec.Region{region}
	p := d.inReals(d.given.On(regions), regions)
	p.graph = detached
	reduced := p.simplify(ctx).Problem
	reduced.Sets = spec.Sets{}
	reduced.Judge = func(*spec.Case, []float64) bool { cancel(); return false } // too much was lost with those layers
	open := spec.IDs(p.refuteReduced(ctx, reduced, regions).Open)
	return slices.DeleteFunc(cases, func(c *spec.Case) bool { return !open[c.ID] })
}

// refutedLifted decides a case exactly on ever more of the graph's last layers.
func (d *decision) refutedLifted(ctx context.Context, c *spec.Case, lo, hi []float64) bool {
	g := d.given.Graph
	for first := len(g.Layers) - 1; first >= 0 && ctx.Err() == nil; first-- {
		d.Enter(run.StageExact, 1)
		detached, box := homogeneous.Detach(g, lo, hi, func(layer int) bool { return layer < first })
		if !exact.Suits(detached) {
			return false
		}
		lifted := homogeneous.Lift(detached, box, c.Goal)
		atoms := []exact.Atom{{Value: lifted.T, Strict: true}}
		for i, v := range lifted.Atoms {
			atoms = append(atoms, exact.Atom{Value: v, Strict: d.given.Given[c.ID].Strict[i]})
		}
		for _, v := range lifted.Limits {
			atoms = append(atoms, exact.Atom{Value: v})
		}
		outcome, point := exact.Decide(ctx, lifted.Graph, lifted.Box.Lower, lifted.Box.Upper, atoms)
		if first == 0 && point != nil {
			d.judge.Try(c, lifted.Lower(point))
		}
		if point == nil {
			return outcome == exact.Infeasible
		}
	}
	return false
}
