// Package portfolio decides a prepared task. arithmetic.go chooses what to prove and decide.go the
// precision, cascade.go is the method in one precision, and table.go says which searches suit which structure.
package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/search/exact"
	"deepmip/engine/internal/work"
)

// Outcome is where Decide ended. Any counterexample is with the judge.
type Outcome struct {
	Open     []spec.Region // what is not refuted
	Proved   Arithmetic    // Real, Statistical or Machine, if nothing is open
	Reason   string        // why something is open, if that is known
	Progress Progress
	Book     *record.Book // the proofs of the cases, if the settings ask for them

	flawless bool // whether the proof has shown that the networks are defined all over the regions
}

// run is what the steps of one call share.
type run struct {
	Settings
	*reporter
	task  *prepare.Task
	judge *witness.Judge // nil when there is nothing to attack
	book  *record.Book   // nil unless Certifying
	// renumbered says that the task's graph has values that the graph as loaded lacks.
	renumbered bool
	// evidence, if set, collects the ranges that the bounds come across.
	evidence *evidence
	// rounding, if set, is the allowance that the outputs of the task carry.
	rounding *bab.Rounding
	// relay, if set, stands in for try on a graph that has other inputs than the task's.
	relay func(c *spec.Case, point []float64) bool
}

// briefly is how much a step gets when a more general one is still to come.
const briefly = 200 * work.Millisecond

// Decide refutes what it can of a task, and hands the judge every point that seems to meet a case.
// The context must carry a work meter.
func Decide(ctx context.Context, task *prepare.Task, j *witness.Judge, s Settings) Outcome {
	r := &run{Settings: s, reporter: newReporter(s), task: task, judge: j}
	if s.Certifying {
		r.book = record.NewBook()
	}
	outcome := r.ifDefined(ctx, r.decideAny(ctx))
	outcome.Progress = r.progress()
	outcome.Book = r.book
	return outcome
}

// decideBounded decides a task whose boxes are finite.
func (r *run) decideBounded(ctx context.Context) Outcome {
	if outcome, decided := r.atSize(ctx); decided {
		return outcome
	}
	if outcome, decided := r.asFormulas(ctx); decided {
		return outcome
	}
	return r.decide(ctx)
}

// try hands the judge a point of the graph that is being searched.
func (r *run) try(c *spec.Case, point []float64) bool {
	if r.relay != nil {
		return r.relay(c, point)
	}
	return r.judge.Try(c, point)
}

// escalate hands on to float64, and then to rational arithmetic, what rounding kept float32 from
// deciding over the reals.
func (r *run) escalate(ctx context.Context, simple subject, left remainder) []spec.Region {
	if !left.rounding || ctx.Err() != nil {
		return left.open
	}

	simple.exact = r.Method == Auto && exact.Suits(r.task.Graph)
	open := r.onFaces(ctx, simple, left.open)
	if simple.exact && !r.Certifying {
		open = r.exactly(ctx, open, briefly)
	}
	open = refute[float64](ctx, r, simple, open).open
	if simple.exact {
		open = r.exactly(ctx, open, work.Never)
	}
	return open
}

// subject is a graph to refute goals on. Its outputs are the task's, or enclose them.
type subject struct {
	graph  *graph.Graph
	whole  []bool          // marks the inputs that matter only through their floor; may be nil
	exact  bool            // whether rational arithmetic takes over what float64 leaves
	origin *record.Subject // what it was simplified from, if its proofs are to be recorded
	sets   spec.Sets       // on its inputs
	rival  *rival          // may be nil
	// numbers, unless nil, finds the values of the task's graph in it.
	numbers  simplify.Numbers
	rounding *bab.Rounding // as in run, but on its own inputs
}

// simplified is a graph of the task, rewritten to be cheaper in a box.
func (r *run) simplified(ctx context.Context, g *graph.Graph, box spec.Box) subject {
	var s subject
	numbers := simplify.Numbers(simplify.Same)
	switch {
	case r.Certifying:
		s = r.checkable(ctx, g, box)
	case r.Method == Auto:
		var simple *graph.Graph
		simple, numbers = simplify.Undisguised(ctx, g, box.Lower, box.Upper)
		s = r.subjectOf(simple, box)
	default: // the other methods relax the ReLUs as given
		s = r.subjectOf(simplify.Graph(ctx, g, box.Lower, box.Upper), box)
	}
	if g == r.task.Graph {
		s.numbers, s.rounding = numbers, r.rounding
	}
	return s
}

func (r *run) subjectOf(simple *graph.Graph, box spec.Box) subject {
	whole := prepare.WholeInputs(simple, box)
	for _, i := range r.task.Sets.Inputs() { // a set tells the points between two whole numbers apart
		whole[i] = false
	}
	return subject{graph: simple, whole: whole, sets: r.task.Sets}
}

// remainder is what a step did not refute.
type remainder struct {
	open     []spec.Region
	rounding bool         // whether more precision might close some of it
	peak     *attack.Peak // where the attack came nearest; may be nil
}

func (a *remainder) add(b remainder) {
	a.open = append(a.open, b.open...)
	a.rounding = a.rounding || b.rounding && len(b.open) > 0
}

// refute runs the cascade on a subject in the precision T.
func refute[T cpu.Float](ctx context.Context, r *run, s subject, regions []spec.Region) remainder {
	left, rest := inParts[T](ctx, r, s, regions)
	if len(rest) == len(regions) {
		return refuteWhole[T](ctx, r, s, regions)
	}
	left.add(refuteWhole[T](ctx, r, s, rest))
	return left
}

// refuteWhole is refute with one plan for all the regions.
func refuteWhole[T cpu.Float](ctx context.Context, r *run, s subject, regions []spec.Region) remainder {
	if len(regions) == 0 {
		return remainder{}
	}
	p, rowOf, err := plan.Compile[T](ctx, s.graph)
	if err != nil {
		return remainder{open: regions}
	}
	p.Sets = support.Lay(s.sets, p.Inputs)
	p.SplitFactors = r.Method == Auto && r.HiGHS == nil && !r.Certifying && p.Has(plan.Product)
	first := p.Layers[p.Top()].Start
	c := newCascade(ctx, r, s, p)
	c.crew.Layout = layoutFor(r, s, p, rowOf, regions)
	if r.evidence != nil && s.numbers != nil {
		c.finished = func(box spec.Box, b *crown.Bounds[T]) { r.evidence.note(ctx, box, knownFrom(s, rowOf, b.Lo, b.Hi)) }
	}
	left := c.run(ctx, spec.Shifted(regions, first))
	left.peak = c.attacker.attack.Highest()
	left.open = spec.Shifted(left.open, -first)
	return left
}
