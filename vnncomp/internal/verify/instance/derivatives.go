package instance

import (
	"math"
	"slices"
	"sync"

	"deepmip/engine"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

func (in *Instance) differentiates() bool {
	return slices.ContainsFunc(in.problem.Derived, func(d engine.Derivation) bool { return d.Op == engine.Derivative })
}

// point gives the query's variables their values. No runtime gives derivatives, so the engine computes those when
// the first is asked for. They are NaN if it cannot.
func (in *Instance) point(inputs, outputs []float64) eval.Point {
	var once sync.Once
	var index map[vnnlib.Expr]int
	var values []float64
	var ranges []engine.Interval
	compute := func() {
		problem := engine.Problem{Networks: in.problem.Networks}
		var err error
		if problem.Derived, index, err = cases.Derivatives(in.query); err == nil {
			values, ranges, _ = problem.DerivedAt(inputs)
		}
	}
	return eval.Point{Inputs: inputs, Outputs: outputs, Derivative: func(e vnnlib.Expr) (value, lo, hi float64) {
		if once.Do(compute); values == nil {
			return math.NaN(), math.NaN(), math.NaN()
		}
		return values[index[e]], ranges[index[e]].Lower, ranges[index[e]].Upper
	}}
}
