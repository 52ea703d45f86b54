package portfolio

import (
	"context"

	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/search/sat"
	"deepmip/engine/internal/search/sat/solve"
	"deepmip/engine/internal/work"
)

// isPropositional reports whether the graph may compute a propositional formula, and is worth reading as one.
// If few inputs vary, halving them costs less than reading a large network.
func (p *problem) isPropositional() bool {
	easierAsBoxes := varying(spec.Hull(p.Open)) <= p.SplitInputs && costOf(p.graph).weights > p.FormulaWeights
	return !easierAsBoxes && sat.Suits(p.graph)
}

// solveFormulas drops the cases that the SAT solver refutes, and hands the judge each model that it finds. It stops
// at the first case that has no formula. A formula only relaxes its case, so a quarter of the time is left to the searches.
func (p *problem) solveFormulas(ctx context.Context) {
	ctx, cancel := work.WithLimit(ctx, p.Horizon.Scaled(0.75))
	defer cancel()
	refuted := map[*spec.Case]bool{}
	defer func() { p.Open = spec.Without(p.Open, func(c *spec.Case) bool { return refuted[c] }) }()
	for _, region := range p.Open {
		network := sat.Read(p.graph, region.Box)
		for _, c := range region.Cases {
			if network == nil || ctx.Err() != nil {
				return
			}
			t := network.Translate(c.Goal)
			if t == nil {
				return
			}
			p.Enter(run.StageSAT, spec.Count(p.Open))
			refuted[c] = p.solveFormula(ctx, c, t)
		}
	}
}

// solveFormula reports whether a case is refuted, with a record of that if one is asked for.
func (p *problem) solveFormula(ctx context.Context, c *spec.Case, t *sat.Translation) bool {
	formula, bits := &t.Formula, map[int]sat.Bit(nil)
	if p.Certifying {
		if formula, bits = t.OnInputs(); formula == nil {
			return false
		}
	}
	answer := solve.Formula(ctx, formula)
	if answer.Model != nil {
		p.judge.Try(c, t.Point(answer.Model))
	}
	if !answer.Refuted || !p.Certifying {
		return answer.Refuted
	}
	refutation := record.Trim(ctx, formula, answer.Lemmas)
	return refutation != nil && solver.RecordRefutation(ctx, p.Run, p.forSolver(ctx, spec.Of([]*spec.Case{c})), c, refutation, bits)
}
