package portfolio

import (
	"context"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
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

// on returns the same run for other regions.
func (r *run) on(regions []spec.Region) *run {
	other, task := *r, *r.task
	task.Regions = regions
	other.task = &task
	return &other
}

// decideAny is decideBounded for regions that may be unbounded.
func (r *run) decideAny(ctx context.Context) Outcome {
	if !slices.ContainsFunc(r.task.Regions, isUnbounded) {
		return r.decideBounded(ctx)
	}
	var bounded, open []spec.Region
	for _, region := range r.task.Regions {
		if !r.Certifying {
			region = moved(region, fixUnread(r.task.Graph, region.Box, r.read(region.Cases)))
		}
		if isUnbounded(region) {
			open = append(open, region)
		} else {
			bounded = append(bounded, region)
		}
	}
	if open == nil {
		return r.on(bounded).decideBounded(ctx)
	}

	r.sample(ctx, open, briefly/8)
	inReals := open
	if !r.Certifying {
		inReals = r.everywhere(ctx, open)
	}
	r.sample(ctx, inReals, min(r.Horizon/16, longestTry))
	outcome := r.on(bounded).decideBounded(ctx)
	switch {
	case len(inReals) > 0:
		outcome.Reason = r.lacks(inReals[0].Box)
	case r.Arithmetic == Real, r.Arithmetic == Declared:
		return Outcome{Open: outcome.Open, Proved: Real, Reason: outcome.Reason}
	case r.Arithmetic == Either && r.on(open).everywhereAsRun(ctx):
		return Outcome{Open: outcome.Open, Proved: Statistical, Reason: outcome.Reason}
	default:
		outcome.Reason = "an input has no finite bounds, and for large values a runtime may overflow or round by too much. " + realsProveIt
	}
	outcome.Open = append(outcome.Open, open...)
	return outcome
}

// everywhereAsRun reports whether the unbounded regions of a task are refuted with an allowance for
// rounding, for all the numbers of the input types.
func (r *run) everywhereAsRun(ctx context.Context) bool {
	task := r.task.AsRun()
	var typed []spec.Region
	for _, region := range task.Regions {
		typed = append(typed, moved(region, clipped(region.Box, func(i int) float64 { return task.Elements[i].Format().Largest() })))
	}
	covered, flaw := r.covering(ctx, task, typed, generous)
	return covered != nil && flaw == nil && len(covered.everywhere(ctx, task.Regions)) == 0
}

func (r *run) lacks(box spec.Box) string {
	input, upper, _ := box.Unbounded()
	name, side := fmt.Sprint(input), "lower"
	if r.task.InputName != nil {
		name = r.task.InputName(input)
	}
	if upper {
		side = "upper"
	}
	return fmt.Sprintf("input %s has no finite %s bound, and neither a proof nor a counterexample was found without one", name, side)
}

// moved returns the cases of a region in another box.
func moved(r spec.Region, box spec.Box) spec.Region {
	other := spec.Region{Box: box}
	for _, c := range r.Cases {
		copied := *c
		copied.Box = box
		other.Cases = append(other.Cases, &copied)
	}
	return other
}

// clipped gives each infinite end of a box a distance from 0, or from the other end if that is further out.
func clipped(box spec.Box, reach func(input int) float64) spec.Box {
	finite := spec.Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
	for i, lo := range box.Lower {
		nearest := min(max(0, lo), box.Upper[i])
		if math.IsInf(lo, 0) {
			finite.Lower[i] = nearest - reach(i)
		}
		if math.IsInf(box.Upper[i], 0) {
			finite.Upper[i] = nearest + reach(i)
		}
	}
	return finite
}

// read lists the values that some cases depend on. A goal may read fewer than its constraints do, but
// only the reals are sure to agree with that.
func (r *run) read(cases []*spec.Case) []graph.Value {
	read := readBy(r.task.Graph, cases)
	if r.Arithmetic == Real || r.Arithmetic == Declared {
		return read
	}
	for _, c := range cases {
		for _, constraint := range r.task.Given[c.ID].Constraints {
			for _, term := range constraint.Terms {
				read = append(read, r.task.Value(term.Var))
			}
		}
	}
	return read
}

// fixUnread makes the ranges finite of the inputs that some values do not depend on.
func fixUnread(g *graph.Graph, box spec.Box, read []graph.Value) spec.Box {
	needed := g.Needs(read)
	return clipped(box, func(i int) float64 {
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
func (r *run) sample(ctx context.Context, regions []spec.Region, each work.Amount) {
	for _, reach := range reaches {
		if len(regions) == 0 || ctx.Err() != nil {
			return
		}
		var parts []spec.Region
		for _, region := range regions {
			parts = append(parts, moved(region, clipped(region.Box, func(int) float64 { return reach })))
		}
		limited, cancel := work.WithLimit(ctx, each)
		refute[float32](limited, r, r.simplified(limited, r.task.Graph, spec.Hull(parts)), parts)
		cancel()
	}
}

// everywhere returns what it cannot refute of some unbounded regions.
func (r *run) everywhere(ctx context.Context, regions []spec.Region) (open []spec.Region) {
	ctx, cancel := work.WithLimit(ctx, min(r.Horizon/2, 10*longestTry))
	defer cancel()
	for _, region := range regions {
		if ctx.Err() != nil {
			open = append(open, region)
			continue
		}
		lo, hi := graph.Intervals(r.task.Graph, region.Lower, region.Upper)
		work.Of(ctx).Add(work.Amount(costOf(r.task.Graph).weights))
		beyond := func(a spec.Atom) bool {
			v := r.task.Outputs[a.Row]
			return max(a.Sign*lo[v], a.Sign*hi[v])+a.Offset < 0
		}
		cases := slices.DeleteFunc(slices.Clone(region.Cases), func(c *spec.Case) bool { return slices.ContainsFunc(c.Goal, beyond) })
		cases = r.afterSaturation(ctx, cases, lo, hi)
		cases = slices.DeleteFunc(cases, func(c *spec.Case) bool { return r.refutedLifted(ctx, c, lo, hi) })
		open = append(open, spec.Of(cases)...)
	}
	return open
}

// afterSaturation cuts the graph at each function that bounds an unbounded argument, and returns the
// cases that the rest of it does not refute. lo and hi enclose every value.
func (r *run) afterSaturation(ctx context.Context, cases []*spec.Case, lo, hi []float64) []*spec.Case {
	g := r.task.Graph
	wide := func(v graph.Value) bool { return math.IsInf(hi[v]-lo[v], 0) }
	cut, box := homogeneous.Cut(g, lo, hi, func(layer int) bool {
		l, ok := g.Layers[layer].(*graph.Apply)
		return ok && slices.ContainsFunc(l.In, wide) && !slices.ContainsFunc(graph.Span(g.Start(layer), l.Len()), wide)
	})
	region := moved(spec.Region{Cases: cases}, fixUnread(cut, box, readBy(cut, cases)))
	if len(cases) == 0 || isUnbounded(region) {
		return cases
	}
	ctx, cancel := work.WithLimit(ctx, min(r.Horizon/4, 5*longestTry))
	defer cancel()
	blind := *r
	blind.relay = func(*spec.Case, []float64) bool { cancel(); return false } // the cut has lost too much
	simple := r.simplified(ctx, cut, region.Box)
	simple.sets = spec.Sets{}
	open := idsOf(refute[float32](ctx, &blind, simple, []spec.Region{region}).open)
	return slices.DeleteFunc(cases, func(c *spec.Case) bool { return !open[c.ID] })
}

func idsOf(regions []spec.Region) map[int]bool {
	ids := map[int]bool{}
	for _, c := range spec.Cases(regions) {
		ids[c.ID] = true
	}
	return ids
}

// refutedLifted decides a case exactly on ever more of the graph's last layers.
func (r *run) refutedLifted(ctx context.Context, c *spec.Case, lo, hi []float64) bool {
	g := r.task.Graph
	for first := len(g.Layers) - 1; first >= 0 && ctx.Err() == nil; first-- {
		r.enter(stageExact, 1)
		cut, box := homogeneous.Cut(g, lo, hi, func(layer int) bool { return layer < first })
		if !exact.Suits(cut) {
			return false
		}
		lifted := homogeneous.Lift(cut, box, c.Goal)
		atoms := []exact.Atom{{Value: lifted.T, Strict: true}}
		for i, v := range lifted.Atoms {
			atoms = append(atoms, exact.Atom{Value: v, Strict: r.task.Given[c.ID].Strict[i]})
		}
		for _, v := range lifted.Limits {
			atoms = append(atoms, exact.Atom{Value: v})
		}
		outcome, point := exact.Decide(ctx, lifted.Graph, lifted.Box.Lower, lifted.Box.Upper, atoms)
		if first == 0 && point != nil {
			r.judge.Try(c, lifted.Lower(point))
		}
		if point == nil {
			return outcome == exact.Infeasible
		}
	}
	return false
}
