package portfolio

import (
	"context"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/presolve/prepare"
)

// A runtime may compute a model in a way that the loader does not know of. These functions look for that
// at a few points, and then for a counterexample that it makes.

// Compare runs a problem in the runtime, and returns a discrepancy that none of its queries explains, or nil.
// There is a judge for each function that the models are known to compute.
func Compare(ctx context.Context, judges []*witness.Judge) *witness.Discrepancy {
	const fewPoints, morePoints, quickToReplay = 2, 8, 1 << 18 // weights
	query, random := judges[0].Query, rand.New(rand.NewPCG(1, 2))
	count := fewPoints
	if costOf(query.Graph).weights <= quickToReplay {
		count = morePoints
	}
	for n := 0; n < count && len(query.Regions) > 0 && ctx.Err() == nil; n++ {
		region := query.Regions[random.IntN(len(query.Regions))]
		if len(region.Cases) == 0 {
			region = query.Regions[0]
		}
		point := region.Finite(1).RandomPoint(random, n%2 == 1)
		var first *witness.Discrepancy
		agrees := func(j *witness.Judge) bool {
			d := j.Compare(region.Cases[0], point)
			if first == nil {
				first = d
			}
			return d == nil
		}
		if !slices.ContainsFunc(judges, agrees) {
			return first
		}
	}
	return nil
}

// AttackRounding hands the judge the points at which a query comes nearest to a violation, and others at random.
func AttackRounding(ctx context.Context, query *prepare.Query, j *witness.Judge, s run.Settings) {
	s.Certifying = false
	d := &decision{Run: run.New(ctx, s), given: query, judge: j}
	if len(query.Regions) == 0 || query.Len() > d.LargeValues {
		return
	}
	var regions []spec.Region
	for _, region := range query.Regions {
		regions = append(regions, region.In(region.Finite(1)))
	}
	d.inReals(query.On(regions), regions).roundingAttack(ctx, regions, true)
}
