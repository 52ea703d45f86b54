package portfolio

import (
	"context"
	"math"
	"math/rand/v2"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The hunt looks for an input that violates the property only through a runtime's rounding. It climbs
// to where the real margin is least, and asks the judge how that compares with the rounding. Rounding
// is as good as random from one input to the next, so in a thin place it tries many neighbours.

const (
	glance     = 0.03 // of the work so far, for margins that are plainly wide
	closerLook = 20 * work.Millisecond
	fullHunt   = 500 * work.Millisecond
)

type hunter struct {
	judge   *witness.Judge
	meter   *work.Meter
	start   work.Amount
	blocked bool    // rounding stood in the way of a proof, so there is a thin place somewhere
	nearest float64 // the least miss so far
	random  *rand.Rand
}

// plainlyWide reports whether the attack's best point, if there is one, is far beyond the reach of rounding.
func (r *run) plainlyWide(peak *attack.Peak) bool {
	return peak != nil && !r.task.Given[peak.Case.ID].Impossible && r.judge.Probe(peak.Case, peak.Point) > witness.Nearby
}

// hunt searches some regions on a simplified graph of the task.
func (r *run) hunt(ctx context.Context, simple *graph.Graph, regions []spec.Region, blocked bool) {
	if r.Arithmetic == Real || len(regions) == 0 || len(r.task.Roundings) == 0 && r.judge.Opaque == "" || ctx.Err() != nil {
		return
	}
	r.judge.Settle()
	p, _, err := plan.Compile[float32](ctx, simple)
	if err != nil {
		return
	}
	p.Sets = support.Lay(r.task.Sets, p.Inputs)
	before := r.last.Stage
	r.enter(stageHunt, spec.Count(regions))
	meter := work.Of(ctx)
	h := &hunter{judge: r.judge, meter: meter, start: meter.Total(), blocked: blocked, nearest: inf, random: rand.New(rand.NewPCG(1, 2))}
	a := attack.New(p, 1, meter, r.judge.Try)
	cases := spec.Cases(spec.Shifted(regions, p.Layers[p.Top()].Start))
	steps, last := min(max(firstAttack/p.Full.Work(), 3), 12), 0.04
	for round := 0; round == 0 || h.goesOn(ctx, round*cpu.Lanes < len(cases)); round++ {
		h.probe(ctx, a.Peaks(ctx, cases, steps, last))
		if h.blocked {
			h.scatter(ctx, cases)
		}
		if h.blocked || h.nearest <= witness.Nearby {
			steps = [...]int{40, 5, 100, 0}[round%4]
			last = math.Pow(10, -1-4*h.random.Float64())
		}
	}
	if r.judge.Witness() == nil {
		r.last.Stage = before
	}
}

// goesOn reports whether more is worth trying. Where all is wide, that is only cases not yet tried.
func (h *hunter) goesOn(ctx context.Context, untried bool) bool {
	if ctx.Err() != nil || h.judge.Witness() != nil || h.judge.Unrefereed() {
		return false
	}
	var budget work.Amount
	switch {
	case h.nearest <= witness.Thin:
		budget = max(fullHunt, h.start/4)
	case h.nearest <= witness.Nearby, h.blocked:
		budget = max(closerLook, h.start/10)
	case untried:
		budget = h.start.Scaled(glance)
	}
	return h.meter.Total()-h.start < budget
}

// probe hands the judge the highest peak, then others while that is worth it, and the neighbours of thin ones.
func (h *hunter) probe(ctx context.Context, peaks []attack.Peak) {
	const neighbours = 4
	tried := map[*spec.Case]bool{}
	for i, peak := range peaks {
		repeats := tried[peak.Case] && h.nearest > witness.Thin
		if i > 0 && (repeats || !h.goesOn(ctx, true)) {
			continue
		}
		tried[peak.Case] = true
		miss := h.judge.Probe(peak.Case, peak.Point)
		h.nearest = min(h.nearest, miss)
		for n := 0; n < neighbours && miss <= witness.Thin && h.goesOn(ctx, true); n++ {
			h.judge.Probe(peak.Case, h.neighbour(peak))
		}
	}
}

// scatter tries a corner and an inner point at random. Where a number wraps around, or a runtime
// rewrites the model, the graph's own peaks are no guide.
func (h *hunter) scatter(ctx context.Context, cases []*spec.Case) {
	for _, corner := range [...]bool{true, false} {
		if c := cases[h.random.IntN(len(cases))]; h.goesOn(ctx, true) {
			h.nearest = min(h.nearest, h.judge.Probe(c, randomPoint(h.random, c.Box, corner)))
		}
	}
}

// randomPoint is uniform in a finite box, or among its corners.
func randomPoint(random *rand.Rand, box spec.Box, corner bool) []float64 {
	point := make([]float64, len(box.Lower))
	for i, lo := range box.Lower {
		share := random.Float64()
		if corner {
			share = math.Round(share)
		}
		point[i] = min(max((1-share)*lo+share*box.Upper[i], lo), box.Upper[i])
	}
	return point
}

// neighbour is a random point of the box near a peak: from a few last digits away to a part of the box.
func (h *hunter) neighbour(peak attack.Peak) []float64 {
	share := math.Exp2(-3 - 21*h.random.Float64())
	point := make([]float64, len(peak.Point))
	for i, x := range peak.Point {
		lo, hi := peak.Case.Lower[i], peak.Case.Upper[i]
		reach := share*(hi-lo) + 0x1p-22*math.Abs(x)
		point[i] = min(max(x+reach*(2*h.random.Float64()-1), lo), hi)
	}
	return point
}
