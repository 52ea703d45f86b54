package portfolio

import (
	"context"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/search/sat"
	"deepmip/engine/internal/search/sat/solve"
	"deepmip/engine/internal/work"
)

const stageFormula = "the SAT solver"

// asFormulas decides a task whose cases are all in effect propositional. A formula only relaxes its
// case, so the solver leaves a quarter of the work to the searches.
func (r *run) asFormulas(ctx context.Context) (outcome Outcome, decided bool) {
	if r.Method != Auto || len(r.task.Regions) == 0 || r.easierAsBoxes() || !sat.Suits(r.task.Graph) {
		return Outcome{}, false
	}
	limited, cancel := work.WithLimit(ctx, r.Horizon.Scaled(0.75))
	defer cancel()
	regions := r.task.Regions
	undecided := Outcome{Open: regions}

	// The gap between false and true dwarfs any rounding, so the machine graph seldom costs more.
	if r.Arithmetic != Real {
		literal := r.task.Literal()
		box := spec.Hull(literal.Regions)
		m, err := literal.Machine()
		if err == nil && r.refutedAsFormulas(limited, literal, m) && !machine.Overflows(m, box.Lower, box.Upper) {
			return Outcome{Proved: Machine}, true
		}
	}
	if r.Arithmetic == Machine || !r.refutedAsFormulas(limited, r.task, r.task.Graph) {
		return undecided, ctx.Err() != nil
	}
	if r.Arithmetic == Either {
		covered, flaw := r.unrecorded().covering(ctx, r.task.AsRun(), regions, tight)
		if flaw == nil && covered != nil && covered.refutedAsFormulas(limited, covered.task, covered.task.Graph) {
			return Outcome{Proved: Statistical, flawless: true}, true
		}
		undecided.Reason = onlyInReals(flaw)
	}
	r.hunt(ctx, r.task.Graph, regions, true)
	if r.Arithmetic == Either || ctx.Err() != nil || r.judge.Unrefereed() {
		return undecided, true
	}
	return Outcome{Proved: Real}, true
}

// easierAsBoxes reports whether so few inputs vary that halving them costs less than reading the network as a formula.
func (r *run) easierAsBoxes() bool {
	const quickToRead = 1 << 16 // weights
	box := spec.Hull(r.task.Regions)
	varying := 0
	for i, lo := range box.Lower {
		if !simplify.Fixed(lo, box.Upper[i]) {
			varying++
		}
	}
	return varying <= someInputs && costOf(r.task.Graph).weights > quickToRead
}

// refutedAsFormulas reports whether the SAT solver refutes every case. It hands the judge each model,
// and stops at the first case that has no formula.
func (r *run) refutedAsFormulas(ctx context.Context, task *prepare.Task, g *graph.Graph) bool {
	regions, all := task.Regions, true
	for _, region := range regions {
		if ctx.Err() != nil {
			return false
		}
		network := sat.Read(g, region.Box)
		if network == nil {
			return false
		}
		for _, c := range region.Cases {
			t := network.Translate(c.Goal)
			if t == nil || ctx.Err() != nil {
				return false
			}
			r.enter(stageFormula, spec.Count(regions))
			if r.Certifying {
				all = r.certifiedAsFormula(ctx, task, g, c, t) && all
				continue
			}
			answer := solve.Formula(ctx, &t.Formula)
			if answer.Model != nil {
				r.judge.Try(c, t.Point(answer.Model))
			}
			all = all && answer.Refuted
		}
	}
	return all
}
