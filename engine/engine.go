// Package engine decides whether some input to a neural network meets a set of constraints.
//
// Unsat is a statement about real arithmetic on the stored weights: every bound behind it allows
// for rounding. Sat comes with an input that was replayed on the network as loaded.
package engine

import (
	"context"
	"slices"

	"deepmip/engine/internal/attack"
	"deepmip/engine/internal/exact"
	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/kernel"
	"deepmip/engine/internal/plan"
	"deepmip/engine/internal/simplify"
)

// Verify decides p. When ctx ends it returns promptly with the verdict Timeout and no error.
// An error means that the problem or the options are malformed, or that the solver is missing.
func Verify(ctx context.Context, p Problem, opts Options) (Result, error) {
	s, err := newSession(opts)
	if err != nil {
		return Result{}, err
	}
	j, err := join(p)
	if err != nil {
		return Result{}, err
	}
	g, err := newGoals(j, p.Regions)
	if err != nil {
		return Result{}, err
	}
	searching, stop := context.WithCancel(ctx)
	defer stop()
	s.judge = &judge{goals: g, accept: p.Accept, found: stop}
	open := s.decide(searching, g)

	result := Result{Progress: s.progress()}
	switch w := s.judge.witness(); {
	case w != nil:
		result.Verdict, result.Inputs, result.Outputs = Sat, w.inputs, w.outputs
	case len(open) == 0:
		result.Verdict, result.Open, result.Gap = Unsat, 0, 0
	case ctx.Err() != nil:
		result.Verdict = Timeout
	}
	return result, nil
}

// decide returns the cases that it could not refute. It works in float32, and hands on to float64
// and then to rational arithmetic what rounding kept it from deciding.
func (s *session) decide(ctx context.Context, g *goals) [][]*attack.Case {
	open := s.byDifferences(ctx, g)
	if len(open) == 0 || ctx.Err() != nil {
		return open
	}
	lower, upper := hull(open)
	simple := g.Graph
	if s.Method == Auto { // the other methods relax the ReLUs as given
		simple = simplify.Untwin(ctx, simple)
	}
	simple = simplify.Graph(ctx, simple, lower, upper)
	single, err := planFor[float32](ctx, g, simple)
	if err != nil {
		return open
	}
	whole := wholeInputs(simple, single.Inputs, lower, upper)

	open, rounding := newCascade(s, single, whole).run(ctx, open)
	if rounding && ctx.Err() == nil {
		s.exact = s.Method == Auto && exact.Suits(g.Graph)
		open = s.exactly(ctx, g, open, briefly)
		if double, err := planFor[float64](ctx, g, simple); err == nil {
			open, _ = newCascade(s, double, whole).run(ctx, open)
		}
		open = s.exactly(ctx, g, open, 0)
	}
	return open
}

// planFor plans a graph that has the goals' outputs, and moves the goals to its rows.
func planFor[T kernel.Float](ctx context.Context, g *goals, of *graph.Graph) (*plan.Plan[T], error) {
	p, _, err := plan.Compile[T](ctx, of)
	if err != nil {
		return nil, err
	}
	first := p.Layers[p.Top()].Start
	for _, c := range g.boxes {
		for i := range c.Goal {
			c.Goal[i].Row += first - g.first
		}
	}
	g.first = first
	return p, nil
}

// hull is the least box around the boxes of some regions.
func hull(regions [][]*attack.Case) (lower, upper []float64) {
	lower, upper = slices.Clone(regions[0][0].Lower), slices.Clone(regions[0][0].Upper)
	for _, cases := range regions[1:] {
		for i := range lower {
			lower[i], upper[i] = min(lower[i], cases[0].Lower[i]), max(upper[i], cases[0].Upper[i])
		}
	}
	return lower, upper
}
