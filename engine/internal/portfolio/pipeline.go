package portfolio

import (
	"cmp"
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/work"
)

// The pipeline takes a problem through the steps of one table, in order, until no case is left open.
//
// Some steps are reductions. A reduction makes an easier problem, whose refutation would refute the given one,
// and hands it back to the pipeline. The other steps refute cases themselves.

// step is a row of the table.
type step struct {
	phase       phase
	applies     func(*problem) bool
	run         func(*problem, context.Context)
	needs       needs
	certificate certificate
}

// phase says which cases a step is for.
type phase uint8

const (
	single   phase = iota // all of them, mostly in float32
	double                // those that were left open for lack of precision
	rational              // those that float64 has left too
)

// needs lists the conditions that several steps have in common.
type needs uint8

const (
	auto     needs = 1 << iota // the method is Auto, since the others promise to do only what their names say
	original                   // the problem is not the result of a reduction
	planning                   // a plan of the graph fits the memory
)

// certificate says whether the checker can follow a step.
type certificate uint8

const (
	recorded   certificate = iota // it has rules for the step, or the step proves nothing
	skipped                       // it has none, so a run that is repeated for its certificate leaves the step to a slower one
	unrecorded                    // it has none, and no other step can do the same
)

// steps is the table.
func steps() []step {
	return []step{
		// Reduction: one forward pass bounds a very large graph, and leaves a network of only its unstable neurons.
		{single, (*problem).isLarge, (*problem).boundForward, original, skipped},
		// A network that only computes a propositional formula goes to a SAT solver.
		{single, (*problem).isPropositional, (*problem).solveFormulas, auto | original | planning, recorded},
		// Reduction: a claim about one network at two inputs becomes a claim about its derivative.
		{single, (*problem).hasTwoPoints, (*problem).applyMeanValue, auto | original | planning, unrecorded},
		// Reduction: two nearly equal networks become one network and their difference.
		{single, (*problem).mayHaveCopies, (*problem).boundDifferences, auto | original | planning, skipped},
		// Inputs that are whole numbers are enumerated.
		{single, (*problem).hasFloors, (*problem).enumerate, auto | original | planning, recorded},
		// Inputs that are read only through steps, as in trees, are searched by the cells between the jumps.
		{single, (*problem).mayHaveCells, (*problem).searchCells, auto | original, recorded},
		// The graph is simplified for the regions, and the later steps work on the result.
		{single, always, (*problem).presolve, original | planning, recorded},
		// Reduction: where many boxes fix most inputs, the rest of the graph is evaluated once for each box.
		{single, (*problem).hasManyBoxes, (*problem).evaluatePartially, auto | original | planning, recorded},
		// The attack, the root bounds, and branch and bound.
		{single, always, (*problem).solveInSingle, planning, recorded},

		// A thin margin may be a counterexample that only rounding makes.
		{double, (*problem).mayHideCounterexample, (*problem).attackRounding, original | planning, recorded},
		// Reduction: a condition that has no margin at the origin is refuted on the faces of its box.
		{double, (*problem).mayBeHomogeneous, (*problem).refuteOnFaces, auto | original | planning, skipped},
		// Rational arithmetic decides ties, and gets a brief turn first.
		{double, (*problem).suitsRationals, (*problem).decideExactlyIfQuick, auto | original | planning, recorded},
		// The last step of the first phase again, in float64.
		{double, always, (*problem).solveInDouble, planning, recorded},

		// Ties get the rest of the time.
		{rational, (*problem).suitsRationals, (*problem).decideExactly, auto | original | planning, recorded},
	}
}

func always(*problem) bool { return true }

// refute runs the whole pipeline. It leaves in p what is still open.
func (p *problem) refute(ctx context.Context) {
	if p.refuteIn(ctx, single); p.Thin {
		p.refuteIn(ctx, double)
		p.refuteIn(ctx, rational)
	}
	p.Add(solver.Remainder{Open: p.postponed, Thin: true})
}

// refuteIn runs the steps of one phase.
func (p *problem) refuteIn(ctx context.Context, phase phase) {
	p.phase, p.later = phase, steps()
	p.takeLaterSteps(ctx)
	p.Add(p.tried)
	p.tried = solver.Remainder{}
}

func (p *problem) takeLaterSteps(ctx context.Context) {
	for len(p.later) > 0 && len(p.Open) > 0 && ctx.Err() == nil {
		s := p.later[0]
		p.later = p.later[1:]
		if s.phase == p.phase && p.meets(s.needs) && (s.certificate != skipped || !p.RulesOnly) && s.applies(p) {
			s.run(p, ctx)
		}
	}
}

// besideLaterSteps races a step against the rest of its phase, with a short head start. The step reports whether it has
// refuted all the open cases, and must not change p. If the memory is too little for both, the step runs first.
func (p *problem) besideLaterSteps(ctx context.Context, step func(context.Context) (all bool)) {
	if AtOnce(p.graph, p.Memory) < 2 {
		step(ctx)
		return
	}
	defer func(whole *decision) { p.decision = whole }(p.decision)
	p.decision = p.halved()
	rest, won := *p, false
	first := func(ctx context.Context) bool {
		won = step(ctx)
		return won
	}
	second := func(ctx context.Context) bool {
		rest.takeLaterSteps(ctx)
		return len(rest.Open)+len(rest.tried.Open)+len(rest.postponed) == 0
	}
	work.Race(ctx, &work.Contestant{Share: 1, Run: first}, &work.Contestant{Share: 1, Delay: p.Briefly / 40, Run: second})
	if !won {
		*p = rest
	}
}

func (p *problem) meets(n needs) bool {
	return (n&auto == 0 || p.Method == run.Auto) && (n&original == 0 || !p.reduced) && (n&planning == 0 || p.plannable(p.graph))
}

// refuteReduced hands the result of a reduction to the pipeline, and returns what is left of its regions.
func (p *problem) refuteReduced(ctx context.Context, reduced solver.Problem, regions []spec.Region) solver.Remainder {
	sub := &problem{decision: p.decision, graph: reduced.Graph, simple: &simplified{Problem: reduced}, reduced: true}
	sub.Open = regions
	sub.refuteIn(ctx, p.phase)
	return sub.Remainder
}

func (p *problem) presolve(ctx context.Context) { p.simplify(ctx) }

func (p *problem) solveInSingle(ctx context.Context) { solveIn[float32](ctx, p) }

func (p *problem) solveInDouble(ctx context.Context) { solveIn[float64](ctx, p) }

// solveIn hands a problem to the solver.
func solveIn[T cpu.Float](ctx context.Context, p *problem) {
	simple := p.forSolver(ctx, p.Open)
	if !p.reduced {
		simple.ExactFollows = p.Method == run.Auto && p.suitsRationals()
		if c := costOf(simple.Graph); cpu.Single[T]() && simple.Fallback == nil && c.steps && c.weights <= p.WorstCaseWeights && !p.given.Differentiates {
			simple.Fallback = solver.InDouble(p.Run, simple)
		}
	}
	left := solver.Refute[T](ctx, p.Run, simple, p.Open)
	p.Open, p.Best = nil, cmp.Or(p.Best, left.Best)
	p.Add(left)
}
