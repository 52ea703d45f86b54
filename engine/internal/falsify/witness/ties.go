package witness

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// tie gives each tied input of a point the number of its type that is nearest to its value. The graph does not read
// it, but a runtime does. It reports whether no value had to be rounded.
func (j *Judge) tie(x []float64) (exact bool) {
	if len(j.Query.Ties) == 0 {
		return true
	}
	exact = true
	values := slices.Clone(x)
	for _, t := range j.Query.Ties {
		values[t.Input] = sum(t.Linear, func(v prepare.Var) float64 { return values[v.Index] })
		x[t.Input] = representable(j.Query.Elements[t.Input], values[t.Input], t.Lower, t.Upper)
		exact = exact && x[t.Input] == values[t.Input]
	}
	for i, first := range j.Query.Values[prepare.Input] {
		x[i] = x[first]
	}
	return exact
}

// exactlyTied returns a nearby point with so few digits that no tied input has to be rounded, or nil. A
// counterexample there meets its equalities without any tolerance.
func (j *Judge) exactlyTied(c *spec.Case, point []float64) []float64 {
	if len(j.Query.Ties) == 0 {
		return nil
	}
	const digits = 10 // binary, of each range
	box, x := j.Query.Given[c.ID].Box, slices.Clone(point)
	for i, lo := range box.Lower {
		if width := box.Upper[i] - lo; width > 0 && !math.IsInf(width, 1) {
			step := math.Ldexp(1, math.Ilogb(width)-digits)
			x[i] = step * min(max(math.Round(x[i]/step), math.Ceil(lo/step)), math.Floor(box.Upper[i]/step))
		}
	}
	if !j.tie(slices.Clone(x)) {
		return nil
	}
	return x
}
