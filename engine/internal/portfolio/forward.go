package portfolio

import (
	"context"

	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/presolve/simplify"
	"deepmip/engine/internal/work"
)

const (
	// reducedBytes is about what a weight of a reduced network takes on its way through simplification and the plan.
	reducedBytes = 48
	// A region gets up to mostPasses forward passes, whose residuals are each that many times smaller.
	mostPasses, sharper = 3, 8
)

func (p *problem) isLarge() bool { return p.large }

// boundForward encloses each region by a forward pass, and hands what that leaves open to the pipeline, on the
// reduced network. Only a plan has relaxations for functions that are not piecewise linear, so a graph that has both is left to it.
func (p *problem) boundForward(ctx context.Context) {
	passCtx := work.Narrow(ctx, p.coresForPass())
	net, err := forward.New(passCtx, p.graph)
	if err != nil || !net.Piecewise() && p.plannable(p.graph) {
		return
	}
	p.lack("the forward pass on a very large graph has no rule")
	var open []spec.Region
	for _, r := range p.Open {
		cases, reduced := p.enclose(passCtx, net.NewZonotope(passCtx), r)
		if reduced != nil {
			cases = p.refuteOnReduced(ctx, reduced, spec.Region{Box: r.Box, Cases: cases})
		}
		open = append(open, spec.Of(cases)...)
	}
	p.Open = open
}

func (p *problem) coresForPass() int {
	cores := p.Threads
	for cores > 1 && forward.Footprint(p.graph, cores) > p.Memory {
		cores--
	}
	return cores
}

// enclose returns the cases of a region that forward passes leave open, and a reduced network for them if there is one.
//
// If many inputs vary, the first pass has only intervals. That is all that a network needs which was trained with them.
// The next has the widest residuals that the margin seems to allow. A pass that they have kept from a proof is
// followed by one with far smaller ones.
func (p *problem) enclose(ctx context.Context, zonotope *forward.Zonotope, r spec.Region) (open []*spec.Case, reduced *graph.Graph) {
	spare := max(p.Memory-forward.Footprint(p.graph, p.coresForPass()), p.Memory/4)
	few, tolerance := varying(r.Box) <= p.ZonotopeInputs, 0.0
	if few {
		tolerance = p.Tolerance
	}
	open = r.Cases
	finished := false
	for range mostPasses {
		stage := run.StageZonotopes
		if tolerance == 0 {
			stage = run.StageIntervals
		}
		p.Enter(stage, len(open))
		limits := forward.Limits{Generators: few, Memory: spare, Tolerance: tolerance, Cases: open, Persist: few || !p.plannable(p.graph)}
		if finished = zonotope.Enclose(ctx, r.Box, limits); finished {
			var gap float64
			open, gap = zonotope.Refute(ctx, open)
			p.Report(stage, len(open), gap)
		}
		if !finished && tolerance > 0 {
			break
		}
		if tolerance = p.Tolerance; finished {
			blur := zonotope.Blur(open)
			if !(blur > 0) {
				break
			}
			tolerance = min(tolerance, blur/sharper)
		}
	}
	if finished && len(open) > 0 && p.Method == run.Auto {
		reduced = zonotope.Reduced(int(spare / reducedBytes))
	}
	if finished && p.evidence != nil && (len(open) == 0 || reduced != nil) {
		ranges := zonotope.Ranges()
		p.evidence.note(ctx, r.Box, func(v graph.Value) noise.Interval {
			lo, hi := ranges(v)
			return noise.Interval{Lo: lo, Hi: hi}
		})
	}
	return open, reduced
}

// refuteOnReduced returns the cases of a region that stay open on a reduced network. The residuals of that network may
// be too wide for any proof, so half of the work is kept for the whole graph, if there can be a plan of it.
func (p *problem) refuteOnReduced(ctx context.Context, reduced *graph.Graph, r spec.Region) []*spec.Case {
	if p.plannable(p.graph) {
		limited, cancel := work.WithLimit(ctx, min(p.Horizon/2, max(work.Of(ctx).Spent()*8, p.Briefly)))
		defer cancel()
		ctx = limited
	}
	simple := solver.Problem{Graph: simplify.Graph(ctx, reduced, r.Lower, r.Upper), Sets: p.query.Sets, Judge: p.judge.Try}
	left := spec.IDs(p.refuteReduced(ctx, simple, []spec.Region{r}).Open)
	return spec.Cases(spec.Without([]spec.Region{r}, func(c *spec.Case) bool { return !left[c.ID] }))
}
