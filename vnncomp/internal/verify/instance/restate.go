package instance

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// The certificate of a bound refutes a query that is the user's own, with one more assertion: that the bound fails. Numbers are
// written as the program prints them, so the certified bound is the printed one.

// RestatedOpening is how each of these queries begins.
const RestatedOpening = "; deepmip wrote this query for a certificate. "

// Beyond returns the query that asks for an input at which a term does better than the proved end of its optimum. It is empty
// if there is no such end.
func (in *Instance) Beyond(term string, objective engine.Objective, optimum engine.Optimum) string {
	bound, comparison, claim := objective.ProvedEnd(optimum), ">", "at most"
	if objective.Minimize {
		comparison, claim = "<", "at least"
	}
	switch {
	case optimum.Status == engine.Infeasible:
		return RestatedOpening + "It is unsat, so there is no optimum.\n" + in.query.Text()
	case math.IsInf(bound, 0):
		return ""
	case strings.Contains(term, ";"): // a comment ends with its line
		term += "\n"
	}
	return fmt.Sprintf("%sIt is unsat, so the term in its last assertion is %s %v.\n%s\n(assert (%s %s %v))\n",
		RestatedOpening, claim, bound, in.query.Text(), comparison, term, bound)
}

// Outside returns the query that asks for an input which meets the constraints on inputs, and takes some output out of its
// interval. It is empty if every end is infinite.
func (in *Instance) Outside(outputs []engine.Interval) string {
	var failures strings.Builder
	for i, known := range outputs {
		if !math.IsInf(known.Lower, 0) {
			fmt.Fprintf(&failures, "  (< %s %v)\n", in.OutputName(i), known.Lower)
		}
		if !math.IsInf(known.Upper, 0) {
			fmt.Fprintf(&failures, "  (> %s %v)\n", in.OutputName(i), known.Upper)
		}
	}
	if failures.Len() == 0 {
		return ""
	}
	region := in.query.Rewritten(func(e vnnlib.Expr) (string, bool) {
		if !eval.Mentions(e, vnnlib.Output) {
			return "", false
		}
		return in.ofInputs(e, false), true
	})
	return fmt.Sprintf("%sIt is unsat, so each output keeps within the bounds in its last assertion.\n%s\n(assert (or\n%s))\n",
		RestatedOpening, region, &failures)
}

// ofInputs writes a formula, or its negation, as if each constraint on outputs in it were met. It is empty if that always holds.
func (in *Instance) ofInputs(e vnnlib.Expr, negated bool) string {
	op, args := e.Op(), slices.Collect(e.Args())
	switch {
	case !eval.Mentions(e, vnnlib.Output) && negated:
		return "(not " + e.String() + ")"
	case !eval.Mentions(e, vnnlib.Output), in.isFeed(e) && !negated:
		return e.String()
	case op == vnnlib.Not:
		return in.ofInputs(args[0], !negated)
	case op != vnnlib.And && op != vnnlib.Or:
		return ""
	}
	connective := vnnlib.Or
	if (op == vnnlib.And) != negated {
		connective = vnnlib.And
	}
	var parts []string
	for _, arg := range args {
		if part := in.ofInputs(arg, negated); part != "" {
			parts = append(parts, part)
		} else if connective == vnnlib.Or {
			return ""
		}
	}
	if len(parts) < 2 {
		return strings.Join(parts, "")
	}
	return fmt.Sprintf("(%v %s)", connective, strings.Join(parts, " "))
}

// isFeed reports whether a formula is the equality that makes an input of one network the output of another.
func (in *Instance) isFeed(e vnnlib.Expr) bool {
	if e.Op() != vnnlib.Equal {
		return false
	}
	input, output := e.Sides()
	if input.Op() == vnnlib.Output {
		input, output = output, input
	}
	return input.Op() == vnnlib.Input && output.Op() == vnnlib.Output &&
		slices.Contains(in.problem.Feeds, engine.Feed{Output: output.Index(), Input: input.Index()})
}

// Restated returns the problem of another query with the same declarations. An error in its text cites name.
func (in *Instance) Restated(ctx context.Context, name, text string) (engine.Problem, error) {
	query, err := vnnlib.Parse(ctx, name, text)
	if err != nil {
		return engine.Problem{}, err
	}
	other := &Instance{query: query}
	if other.problem, err = cases.Build(ctx, query); err != nil {
		return engine.Problem{}, err
	}
	other.problem.Networks, other.problem.Typed = slices.Clone(in.problem.Networks[:len(query.Networks)]), in.problem.Typed
	if len(query.Free) > 0 {
		other.addFreeVariables()
		other.problem.Runtime = nil
	}
	return other.Problem(), nil
}
