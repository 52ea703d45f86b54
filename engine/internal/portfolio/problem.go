package portfolio

import (
	"cmp"
	"context"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
)

// problem is some cases to refute on a graph, and what the pipeline has left of them so far.
type problem struct {
	*decision
	solver.Remainder
	// query has the goals, and the regions that the graph is simplified for. It is nil in a reduced problem.
	query *prepare.Query
	// graph has outputs that enclose the query's. Its errors stand for the arithmetic that is to be covered.
	graph *graph.Graph
	mode  claim.Mode // that arithmetic, as a certificate names it

	allowance *bab.Rounding    // if set, the statistical allowance that the outputs carry
	evidence  *evidence        // if set, collects the ranges that justify that allowance
	fallback  *solver.Fallback // if set, what takes over from a search that is given up
	ceilings  *solver.Ceilings // if set, what a proof with a smaller allowance has reached
	// bare, if set, is the simplified graph without that allowance. It spares simplifying the graph again.
	bare     *simplified
	reduced  bool
	gathered bool // whether the errors of a machine graph have been gathered at the outputs
	noCopies bool // whether the graph is known not to hold two copies of a network
	attacked bool // whether a rounding attack is some other step's to make

	phase     phase
	later     []step           // the rows of the table that are still to come
	simple    *simplified      // nil until a step needs it
	tried     solver.Remainder // is open, and waits for the next phase
	postponed []spec.Region    // are open, but not worth any later step
}

// inReals is the problem of refuting some regions of a query on its own graph.
func (d *decision) inReals(query *prepare.Query, regions []spec.Region) *problem {
	return &problem{decision: d, Remainder: solver.Remainder{Open: regions}, query: query, graph: query.Graph, mode: claim.Real}
}

// onMachine is the problem of refuting some regions of a query on its machine graph.
func (d *decision) onMachine(query *prepare.Query, machine *graph.Graph, regions []spec.Region) *problem {
	p := d.inReals(query, regions)
	p.graph, p.mode = machine, claim.Machine
	if d.given.Typed && query != d.given {
		p.mode = claim.Typed
	}
	return p
}

// simplified is a problem's graph, rewritten to be cheaper in its regions.
type simplified struct {
	solver.Problem
	// numbers, unless nil, finds the values of the problem's graph in it.
	numbers simplify.Numbers
	// rewritten says that more has been done than to fold constants and merge affine layers.
	rewritten bool
}

// simplify presolves the graph, if that has not been done yet.
func (p *problem) simplify(ctx context.Context) *simplified {
	if p.simple != nil {
		return p.simple
	}
	box := spec.Hull(p.query.Regions)
	s := &simplified{numbers: simplify.Same}
	switch {
	case p.bare != nil:
		s.Graph, s.numbers, s.rewritten = p.bare.Graph.Widened(p.allowance.Assumed), p.bare.numbers, p.bare.rewritten
	case p.Method == run.Auto && !p.RulesOnly:
		s.Graph, s.numbers, s.rewritten = simplify.Undisguised(ctx, p.graph, box.Lower, box.Upper)
	default: // the other methods relax the ReLUs as given
		s.Graph = simplify.Graph(ctx, p.graph, box.Lower, box.Upper)
	}
	s.Sets, s.Whole = p.query.Sets, prepare.WholeInputs(s.Graph, box)
	for _, i := range s.Sets.Inputs() { // a set tells the points between two whole numbers apart
		s.Whole[i] = false
	}
	s.Judge, s.Allowance = p.judge.Try, p.allowance
	if p.Concession != nil {
		s.Ceilings = cmp.Or(p.ceilings, new(solver.Ceilings))
	}
	if p.evidence != nil && s.numbers != nil {
		s.OnRanges = func(ctx context.Context, box spec.Box, known noise.Known) {
			p.evidence.note(ctx, box, s.original(known))
		}
	}
	p.simple = s
	return s
}

// original turns ranges of the simplified graph into those of the problem's.
func (s *simplified) original(known noise.Known) noise.Known {
	return func(v graph.Value) noise.Interval { return known(s.numbers(v)) }
}

// forSolver is the problem as the solver takes it, for some regions.
func (p *problem) forSolver(ctx context.Context, regions []spec.Region) solver.Problem {
	simple := p.simplify(ctx).Problem
	simple.Fallback = p.fallback
	if s, recorded := p.subject(simple.Graph, regions); recorded {
		simple.Book, simple.Origin = p.book, s
	}
	return simple
}

// cost describes the part of a graph that its outputs depend on.
type cost struct {
	weights, neurons int
	weightErr        float64 // summed over the layers
	steps            bool    // whether there is a step function
}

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
