package cases

import (
	"context"
	"fmt"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// BuildWithTerm is Build, and also translates one of the query's terms as it does the sides of a constraint.
func BuildWithTerm(ctx context.Context, query *vnnlib.Query, term vnnlib.Expr) (engine.Problem, engine.Linear, error) {
	b := &builder{ctx: ctx, query: query}
	if _, err := b.build(); err != nil {
		return engine.Problem{}, engine.Linear{}, err
	}
	var linear engine.Linear
	f, err := b.linearise(term)
	if err == nil {
		linear, err = f.linear(true)
	}
	if err != nil {
		return engine.Problem{}, engine.Linear{}, fmt.Errorf("the objective: %w", err)
	}
	return b.problem, linear, nil
}
