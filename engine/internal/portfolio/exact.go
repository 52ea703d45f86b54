package portfolio

import (
	"context"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/search/exact"
	"deepmip/engine/internal/work"
)

// suitsRationals reports whether the graph is small and piecewise linear. A machine graph has no ties to decide.
// In an optimisation the gap keeps the threshold clear of them, so there it is only the last resort of a proof in the reals.
func (p *problem) suitsRationals() bool {
	worthwhile := !p.Optimizing || p.phase == rational && p.allowance == nil
	return p.mode == claim.Real && worthwhile && exact.Suits(p.graph)
}

func (p *problem) decideExactlyIfQuick(ctx context.Context) {
	ctx, cancel := work.WithLimit(ctx, p.Briefly)
	defer cancel()
	p.decideExactly(ctx)
}

// decideExactly decides the cases in rational arithmetic, and hands the judge any point that meets one.
func (p *problem) decideExactly(ctx context.Context) {
	p.Enter(run.StageExact, spec.Count(p.Open))
	p.Open = spec.Without(p.Open, func(c *spec.Case) bool { return ctx.Err() == nil && p.refutedExactly(ctx, c) })
}

func (p *problem) refutedExactly(ctx context.Context, c *spec.Case) bool {
	layer := &graph.Affine{}
	for i, a := range c.Goal {
		layer.Bias = append(layer.Bias, a.Constant())
		layer.Entries = append(layer.Entries, graph.Entry{Row: int32(i), Col: p.query.Outputs[a.Row], W: a.Sign})
	}
	sums := p.query.Rewritten()
	var atoms []exact.Atom
	for i, v := range sums.Add(layer) {
		atoms = append(atoms, exact.Atom{Value: v, Strict: p.query.Given[c.ID].Strict[i]})
	}
	var steps *record.Writer
	proof := p.onValues(p.query.Graph, spec.Of([]*spec.Case{c}), true) // the checker's ranges are float64s
	if proof != nil {
		steps = &record.Writer{Layout: proof.Layout}
	}
	outcome, point := exact.Prove(ctx, steps, sums, c.Lower, c.Upper, atoms)
	switch {
	case outcome == exact.Feasible:
		p.judge.Try(c, point)
	case outcome == exact.Infeasible && proof != nil:
		proof.Refute([]int{c.ID}, func(w *record.Writer) { w.Steps(steps.Bytes) })
	}
	return outcome == exact.Infeasible
}
