package engine

import (
	"context"
	"slices"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/portfolio"
	"deepmip/engine/internal/presolve/prepare"
)

// counterexamples fills in those of a result whose verdict is Sat. It looks for the worst one and for further ones
// if the options ask for that.
func (v *verification) counterexamples(ctx context.Context, opts Options, result *Result) error {
	j := v.judge(ctx, v.readings[0], func() {})
	found := []*witness.Witness{v.witness}
	if opts.Worst {
		o := v.newOptimization(v.settings, v.violations())
		o.first = func() (prepare.Place, []float64) { return j.Query.Given[v.witness.Case].Place, v.witness.Inputs }
		optimum, err := o.runUntilEnd(ctx)
		if err != nil {
			return err
		}
		result.Violation, result.Nodes = Interval{0, optimum.Upper}, result.Nodes+optimum.Nodes
		if optimum.Lower > 0 {
			for _, id := range j.Query.At(o.best.Place) {
				if worst := j.Examine(id, optimum.Inputs); worst != nil {
					found[0], result.Violation.Lower = worst, optimum.Lower
				}
			}
		}
	}
	if opts.Counterexamples > 1 {
		found = portfolio.MoreCounterexamples(ctx, j, found[0], opts.Counterexamples, v.settings)
	}
	for _, w := range found {
		at := j.Query.Given[w.Case].Place
		result.Counterexamples = append(result.Counterexamples, Counterexample{w.Inputs, w.Outputs, v.Regions[at.Region].Cases[at.Case]})
	}
	result.Inputs, result.Outputs = found[0].Inputs, found[0].Outputs
	return nil
}

// violations makes an objective of the room that each constraint on outputs has to spare. Those on inputs alone only
// say where the points lie. A case that has no others is violated by 0.
func (p Problem) violations() restatement {
	ofInputs := p.ofInputs()
	readsOutputs := func(t prepare.Term) bool {
		return !ofInputs(Linear{Terms: []Term{{t.Coef, Var{t.Var.Kind, t.Var.Index}}}})
	}
	return func(constraints []prepare.Constraint) []prepare.Constraint {
		constraints, marked := slices.Clone(constraints), false
		for i, c := range constraints {
			if slices.ContainsFunc(c.Terms, readsOutputs) {
				constraints[i].Objective, marked = new(c.Negated()), true
			}
		}
		if !marked {
			return maximizing(prepare.Linear{})(constraints)
		}
		return constraints
	}
}
