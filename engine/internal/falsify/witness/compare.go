package witness

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
)

// Discrepancy is an output at which the runtime is further from the replay than rounding explains.
type Discrepancy struct {
	Output        int
	Run, Replayed float64
}

// Compare runs the networks at a point of a case's box, in the runtime and in the plain evaluator. It
// returns nil if they agree, or if the runtime is absent or refuses the point.
func (j *Judge) Compare(c *spec.Case, point []float64) *Discrepancy {
	given := j.Query.Given[c.ID]
	entered, point := j.enter(given.Box, point)
	if point == nil {
		return nil
	}
	x, _, _ := j.typed(given.Stated, entered, point)
	if x == nil {
		return nil
	}
	_, run, err := j.runChained(x)
	if err != nil {
		return nil
	}
	g, outputs := j.Query.Graph, j.Query.Values[prepare.Output]
	double := evaluate[float64](j, x)
	if !keepsGuards(g, double) {
		return nil
	}
	var spread noise.Spread // these are found only if they are needed
	var single []float32
	differs := func(i int) bool {
		v := outputs[i]
		off := math.Abs(run[i]-double[v]) - 2*g.Rounding(max(g.LayerOf(v), 0)).Format.Spacing(double[v])
		if run[i] == double[v] || off <= 0 || math.IsNaN(double[v]) {
			return false
		}
		if spread.Variances == nil {
			single = graph.Eval[float32](g, x)
			spread = noise.SpreadOf(g, double, single, j.helpers())
		}
		rounding := math.Sqrt(spread.Variances[v])
		if seen := math.Abs(float64(single[v]) - double[v]); seen > rounding && seen < 16*rounding { // the noise is correlated
			rounding = seen
		}
		return !(off <= 2*Thin*rounding) && !math.IsInf(rounding, 1)
	}
	for i := range outputs {
		if differs(i) {
			return &Discrepancy{Output: i, Run: run[i], Replayed: double[outputs[i]]}
		}
	}
	return nil
}
