package instance

import (
	"context"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/cases"
)

// WithObjective returns the problem for engine.Optimize, with a term of the query's language as an expression in it.
// An error in the term cites name.
func (in *Instance) WithObjective(ctx context.Context, name, term string) (engine.Problem, engine.Linear, error) {
	query, expr, err := in.query.WithTerm(ctx, name, term)
	if err != nil {
		return engine.Problem{}, engine.Linear{}, err
	}
	built, objective, err := cases.BuildWithTerm(ctx, query, expr)
	problem := in.Problem()
	problem.Derived = built.Derived // the term only adds to them
	return problem, objective, err
}
