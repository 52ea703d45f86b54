package portfolio

import (
	"context"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/presolve/prepare"
)

// A runtime may compute a model in a way that the loader does not know of. These functions look for that
// at a few points, and then for a counterexample that it makes.

// Compare runs a problem in the runtime, and returns a discrepancy that none of its tasks explains, or nil.
// There is a judge for each function that the models are known to compute.
func Compare(ctx context.Context, judges []*witness.Judge) *witness.Discrepancy {
	const fewPoints, morePoints, quickToReplay = 2, 8, 1 << 18 // weights
	task, random := judges[0].Task, rand.New(rand.NewPCG(1, 2))
	count := fewPoints
	if costOf(task.Graph).weights <= quickToReplay {
		count = morePoints
	}
	for n := 0; n < count && len(task.Regions) > 0 && ctx.Err() == nil; n++ {
		region := task.Regions[random.IntN(len(task.Regions))]
		if len(region.Cases) == 0 {
			region = task.Regions[0]
		}
		point := randomPoint(random, clipped(region.Box, func(int) float64 { return 1 }), n%2 == 1)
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

// Hunt hands the judge the points at which a task comes nearest to a violation, and others at random.
func Hunt(ctx context.Context, task *prepare.Task, j *witness.Judge, s Settings) {
	s.Certifying = false
	r := &run{Settings: s, reporter: newReporter(s), task: task, judge: j}
	if len(task.Regions) == 0 || task.Len() > largeValues {
		return
	}
	var regions []spec.Region
	for _, region := range task.Regions {
		regions = append(regions, moved(region, clipped(region.Box, func(int) float64 { return 1 })))
	}
	r.hunt(ctx, r.simplified(ctx, task.Graph, spec.Hull(regions)).graph, regions, true)
}
