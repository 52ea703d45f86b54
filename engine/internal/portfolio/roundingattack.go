package portfolio

import (
	"context"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/rounding"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
)

// plainlyWide reports whether the attack's best point, if there is one, is far beyond the reach of rounding.
func (d *decision) plainlyWide(best *attack.Point) bool {
	return best != nil && !d.given.Given[best.Case.ID].Impossible && d.judge.Probe(best.Case, best.X) > witness.Nearby
}

// mayHideCounterexample reports whether a rounding attack is due. Under an allowance, one comes only once all else has failed.
func (p *problem) mayHideCounterexample() bool { return p.allowance == nil && !p.attacked }

func (p *problem) attackRounding(ctx context.Context) { p.roundingAttack(ctx, p.Open, true) }

// roundingAttack searches some regions for a counterexample that is due to rounding, or to a runtime's rewrite. It
// searches for longer if rounding has blocked a proof.
func (p *problem) roundingAttack(ctx context.Context, regions []spec.Region, blocked bool) {
	rounds := p.Arithmetic != run.Real && (len(p.given.Roundings) > 0 || p.judge.Opaque != "")
	if !rounds || p.Optimizing || len(regions) == 0 || ctx.Err() != nil {
		return
	}
	leave := p.Visit(ctx, run.StageRoundingAttack, spec.Count(regions))
	if p.large {
		rounding.Attack(ctx, p.judge, unplannedAttack[float64](p.decision), spec.Cases(p.given.Regions), firstUnplanned, false)
	} else if p.plannable(p.graph) {
		a, cases, opening := p.plannedAttack(ctx, regions, p.judge.Try)
		if a == nil {
			return
		}
		rounding.Attack(ctx, p.judge, a, cases, opening, blocked)
	}
	if p.judge.Witness() == nil {
		leave()
	}
}

// plannedAttack returns an attack on a plan of the problem, the cases of some regions on that plan, and the schedule
// of a first attack. The attack is nil if the context ends first.
func (p *problem) plannedAttack(ctx context.Context, regions []spec.Region, judge attack.Judge) (*attack.Attack[float32], []*spec.Case, attack.Schedule) {
	compiled, _, err := plan.Compile[float32](ctx, p.simplify(ctx).Graph)
	if err != nil {
		return nil, nil, attack.Schedule{}
	}
	compiled.Sets = support.Lay(p.given.Sets, compiled.Inputs)
	a := attack.New(compiled, judge)
	a.Seed = p.Seed
	return a, spec.Cases(spec.Shifted(regions, compiled.Layers[compiled.Top()].Start)), solver.Opening(compiled.Full)
}
