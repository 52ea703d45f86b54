package instance

import (
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// Failure is a comparison of outputs that a counterexample meets, and so a part of the property that it violates.
type Failure struct {
	Line    int    `json:"line"` // on which its assertion starts
	Formula string `json:"formula"`
}

// mostFailures keeps the list short enough to read.
const mostFailures = 100

// Failures lists the comparisons of outputs through which a counterexample meets the query. Of a disjunction, only the
// alternatives that hold count.
func (in *Instance) Failures(inputs, outputs []float64) (failures []Failure) {
	point := &eval.Point{Inputs: inputs, Outputs: outputs}
	// An input may be just outside a range that holds no number of its type.
	point.Excuse = func(comparison vnnlib.Expr, miss float64) bool {
		return miss <= inputTolerance && !eval.Mentions(comparison, vnnlib.Output)
	}
	var visit func(formula vnnlib.Expr, holds bool)
	visit = func(formula vnnlib.Expr, holds bool) {
		if len(failures) == mostFailures || !eval.Mentions(formula, vnnlib.Output) || point.Holds(formula) != holds {
			return
		}
		switch op := formula.Op(); {
		case op == vnnlib.And, op == vnnlib.Or, op == vnnlib.Not:
			for arg := range formula.Args() {
				visit(arg, holds != (op == vnnlib.Not))
			}
		case holds:
			failures = append(failures, Failure{formula.Line(), shorten(formula.String())})
		default:
			failures = append(failures, Failure{formula.Line(), "(not " + shorten(formula.String()) + ")"})
		}
	}
	for assertion := range in.query.Assertions() {
		visit(assertion, true)
	}
	return failures
}
