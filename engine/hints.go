package engine

import (
	"context"
	"fmt"
	"math"
	"slices"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
)

// tryHints moves each of some points into each region's box, and hands it to the judge if it seems to meet a case there.
func (v *verification) tryHints(ctx context.Context, hints [][]float64) error {
	query := v.readings[0].query
	for i, hint := range hints {
		if len(hint) != query.Inputs || slices.ContainsFunc(hint, func(x float64) bool { return !(math.Abs(x) < inf) }) {
			return fmt.Errorf("hint %d must have a finite number for each of the %d inputs", i, query.Inputs)
		}
	}
	if len(hints) == 0 {
		return nil
	}
	j := v.judge(ctx, v.readings[0], func() {})
	point, x := eval.NewPoint[float64](j.Network()), make([]float64, query.Inputs)
	fails := func(a spec.Atom) bool { return point.Value(a) < 0 }
	for _, hint := range hints {
		for _, region := range query.Regions {
			for i := range x {
				x[i] = min(max(hint[i], region.Lower[i]), region.Upper[i])
			}
			if point.Move(ctx, x); hasEnded(ctx) {
				return nil
			}
			for _, c := range region.Cases {
				if !slices.ContainsFunc(c.Goal, fails) && j.Try(c, x) {
					v.witness, v.progress = j.Witness(), run.Progress{Stage: run.StageHints, Gap: inf}
					return nil
				}
			}
		}
	}
	return nil
}
