package portfolio

import (
	"context"
	"errors"
	"fmt"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound/forward"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/work"
)

// Simplifying and planning a very large graph takes seconds, and may not fit the memory. So it is first attacked and
// bounded as it was loaded, for one point or one box at a time. What that leaves goes on through the pipeline if a
// plan fits, and otherwise to the attack alone.

const (
	// A graph of up to alwaysFits values is planned whatever the memory.
	alwaysFits = 1 << 20
	// valueBytes is about what a value takes on its way through simplification and the plan to one worker's
	// batch. There are about two values to a row. It takes laneBytes where a forward pass runs in lanes, as it does
	// if few inputs vary, or where every neuron keeps a relaxation.
	valueBytes, laneBytes = 250, 1800
	// lastAttack is the work that the attack does alone where there is no deadline.
	lastAttack = 60 * work.Second
	// earlySteps is the length of the attack that runs beside the first steps of a proof.
	earlySteps = 8
)

// firstUnplanned goes from the centre, where a small box is all but linear, to a corner and one step further.
var firstUnplanned = attack.Schedule{Steps: 2, First: 0.5, Last: 0.12, Centred: true}

// plannable reports whether a plan of a graph fits the memory.
func (d *decision) plannable(g *graph.Graph) bool {
	return g.Len() <= d.PlannedValues && (g.Len() <= alwaysFits || d.planBytes(g) <= d.Memory)
}

// planBytes is about the memory that a search on a graph takes, on one core.
func (d *decision) planBytes(g *graph.Graph) int64 {
	if regions := d.given.Regions; len(regions) == 1 && varying(regions[0].Box) > d.OneBoxInputs {
		return int64(g.Len()) * valueBytes
	}
	return int64(g.Len()) * laneBytes
}

// CanEnclose returns an error, which matches errors.ErrUnsupported, if Enclose would not fit the memory.
func CanEnclose(g *graph.Graph, s run.Settings) error {
	need := int64(g.Len()) * 2 * laneBytes // it works in float64
	if g.Len() <= alwaysFits || need <= s.Memory {
		return nil
	}
	return fmt.Errorf("%s: %w", tooLarge(g, "a range for every neuron", need, s.Memory), errors.ErrUnsupported)
}

func tooLarge(g *graph.Graph, what string, need, have int64) string {
	return fmt.Sprintf("with %d values, %s takes %d MiB of memory, where %d MiB are allowed for it", g.Len(), what, need>>20, have>>20)
}

// attackIfLarge makes the first attack on a very large graph. It says why, if even that does not fit the memory.
func (d *decision) attackIfLarge(ctx context.Context) (refusal string) {
	g := d.given.Graph
	plain := d.Method == run.Auto && !d.RulesOnly && d.given.Sets.Empty()
	if d.plannable(g) && (g.Len() <= d.LargeValues || !plain) {
		return ""
	}
	if need := forward.Footprint(g, 1); need > d.Memory {
		return tooLarge(g, "the least that can be done", need, d.Memory)
	}
	if d.large = true; d.NoAttack {
		return ""
	}
	d.Enter(run.StageAttack, spec.Count(d.given.Regions))
	pgd := unplannedAttack[float32](d)
	for _, region := range d.given.Regions {
		if ctx.Err() == nil {
			pgd.Run(ctx, region.Cases, firstUnplanned, 1)
		}
	}
	return ""
}

// proveBesideAttack is prove. Where the solver's first attack waits for the root bounds, a single point starts at once:
// its steps cost a small part of theirs, and the second core has little to do until there is a plan.
func (d *decision) proveBesideAttack(ctx context.Context) (outcome Outcome) {
	regions := d.given.Regions
	if d.large || d.NoAttack || d.Method != run.Auto || len(regions) > 1 || !d.given.Sets.Empty() || terms(d.given.Graph) <= d.LatePass {
		return d.prove(ctx)
	}
	attacking, stop := context.WithCancel(ctx)
	defer stop()
	pgd := func(ctx context.Context) {
		attack.Unplanned[float32](d.judge.Network(), d.Credited(d.judge.Try)).Run(ctx, regions[0].Cases, attack.Opening(earlySteps), 1)
	}
	work.Of(ctx).Each(2, 2, func(_, job int) {
		if job == 0 {
			work.Apart(attacking, func(ctx context.Context) { pgd(work.Narrow(ctx, 1)) })
		} else {
			work.Apart(ctx, func(ctx context.Context) { outcome = d.prove(ctx) })
			stop()
		}
	})
	return outcome
}

// terms counts the products in the sums of a graph.
func terms(g *graph.Graph) (n int) {
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			n += a.Size()
		}
	}
	return n
}

// unplannedAttack is the attack on the graph as it was loaded.
func unplannedAttack[T cpu.Float](d *decision) *attack.Attack[T] {
	return attack.Unplanned[T](d.judge.Network(), d.judge.Try)
}

// attackToTheEnd goes on until the deadline, or for a while if there is none. An optimisation has further proofs to try.
func (d *decision) attackToTheEnd(ctx context.Context, regions []spec.Region) {
	if d.NoAttack || ctx.Err() != nil {
		return
	}
	limit := work.Never
	switch {
	case d.Optimizing:
		limit = d.Briefly
	case d.Horizon == work.Never:
		limit = lastAttack
	}
	ctx, cancel := work.WithLimit(ctx, limit)
	defer cancel()
	d.Enter(run.StageAttack, spec.Count(regions))
	const longEvery = 8
	pgd := unplannedAttack[float32](d)
	for turn := 0; ctx.Err() == nil; turn++ {
		schedule := attack.Varied(turn - turn/longEvery)
		if turn%longEvery == longEvery-1 {
			schedule = attack.Long(turn / longEvery)
		}
		pgd.Run(ctx, regions[(turn+turn/longEvery)%len(regions)].Cases, schedule, 1)
	}
}
