package portfolio

import (
	"context"
	"slices"

	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
	"deepmip/engine/internal/search/exact"
)

// Confirm reports whether a point is sure to meet a case in the reals, with the networks defined there.
// Intervals settle nearly every point. In a deep network they grow too wide, and DeepPoly or linear forms take
// their place. A tie that float64 cannot show is left to rational arithmetic.
func Confirm(ctx context.Context, task *prepare.Task, c prepare.Given, x []float64, s Settings) bool {
	g, point := task.Slacks(c.Constraints), spec.Box{Lower: x, Upper: x}
	analysis := noise.Analyse(noise.Subject{Graph: g, Defined: task.Values[prepare.Output], Real: true})
	holds := func(known noise.Known) bool {
		pass, err := analysis.Over(ctx, point, known, 1)
		if err != nil || pass.Flaw != nil {
			return false
		}
		for i, v := range g.Outputs {
			if least := pass.Range(v).Lo; !(least > 0 || least == 0 && !c.Constraints[i].Strict) {
				return false
			}
		}
		return true
	}
	if holds(nil) {
		return true
	}
	if exact.Suits(g) && len(g.Premises) == 0 {
		atoms := make([]exact.Atom, len(g.Outputs))
		for i, v := range g.Outputs {
			atoms[i] = exact.Atom{Value: v, Strict: c.Constraints[i].Strict}
		}
		if outcome, _ := exact.Decide(ctx, g, x, x, atoms); outcome != exact.Undecided {
			return outcome == exact.Feasible
		}
	}
	return holds(rangesAt(ctx, g, point, s))
}

// rangesAt encloses the outputs of a graph in a tiny box, without the growth of intervals.
func rangesAt(ctx context.Context, g *graph.Graph, box spec.Box, s Settings) noise.Known {
	ranges := slices.Repeat([]Interval{everything}, len(g.Outputs))
	if g.Len() <= largeValues {
		plain := Settings{Method: DeepPoly, Threads: 1, Memory: s.Memory}
		ranges = Enclose(ctx, g, nil, []spec.Box{box}, plain)
	} else if net, err := forward.New(ctx, g, s.Threads); err == nil && net.Piecewise() {
		forms := net.Forms(net.NewPoint())
		for i := 0; i < len(ranges) && (i > 0 || forms.Enclose(ctx, box)); i++ {
			ranges[i].Lower, ranges[i].Upper = forms.Range(g.Outputs[i])
		}
	}
	return func(v graph.Value) noise.Interval {
		r := everything
		if i := slices.Index(g.Outputs, v); i >= 0 {
			r = ranges[i]
		}
		return noise.Interval{Lo: r.Lower, Hi: r.Upper}
	}
}
