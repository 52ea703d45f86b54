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
	"deepmip/engine/internal/portfolio/run"
	"deepmip/engine/internal/portfolio/solver"
	"deepmip/engine/internal/work"
)

// The rounding attack looks for an input that violates the property only through a runtime's rounding. It climbs
// to where the real margin is least, and asks the judge how that compares with the rounding. Rounding
// is as good as random from one input to the next, so in a thin place it tries many neighbours.

const (
	glance     = 0.03 // of the work so far, for margins that are plainly wide
	closerLook = 20 * work.Millisecond
	fullSearch = 500 * work.Millisecond
)

type prober struct {
	judge   *witness.Judge
	task    *work.Task
	start   work.Amount
	blocked bool    // rounding stood in the way of a proof, so there is a thin place somewhere
	nearest float64 // the least miss so far
	random  *rand.Rand
}

// plainlyWide reports whether the attack's best point, if there is one, is far beyond the reach of rounding.
func (d *decision) plainlyWide(peak *attack.Peak) bool {
	return peak != nil && !d.given.Given[peak.Case.ID].Impossible && d.judge.Probe(peak.Case, peak.Point) > witness.Nearby
}

// mayHideCounterexample reports whether a rounding attack is due. Under an allowance, one comes only once all else has failed.
func (p *problem) mayHideCounterexample() bool { return p.allowance == nil && !p.attacked }

func (p *problem) attackRounding(ctx context.Context) { p.roundingAttack(ctx, p.Open, true) }

// roundingAttack searches some regions of a problem. It searches for longer if rounding has blocked a proof.
func (p *problem) roundingAttack(ctx context.Context, regions []spec.Region, blocked bool) {
	switch {
	case !p.rounds() || ctx.Err() != nil:
	case p.large != nil:
		p.attackUnplanned(ctx, p.newProber(ctx, false))
	default:
		p.attackGraph(ctx, p.simplify(ctx).Graph, regions, blocked)
	}
}

// rounds reports whether a counterexample may be due to rounding, or to a rewrite.
func (d *decision) rounds() bool {
	return d.Arithmetic != run.Real && (len(d.given.Roundings) > 0 || d.judge.Opaque != "")
}

func (d *decision) newProber(ctx context.Context, blocked bool) *prober {
	d.judge.Settle()
	task := work.Of(ctx)
	return &prober{judge: d.judge, task: task, start: task.Spent(), blocked: blocked, nearest: inf, random: rand.New(rand.NewPCG(1, 2))}
}

// attackGraph is the rounding attack on a graph that has the query's inputs and outputs.
func (d *decision) attackGraph(ctx context.Context, g *graph.Graph, regions []spec.Region, blocked bool) {
	if !d.rounds() || len(regions) == 0 || !d.plannable(g) {
		return
	}
	p, _, err := plan.Compile[float32](ctx, g)
	if err != nil {
		return
	}
	p.Sets = support.Lay(d.given.Sets, p.Inputs)
	leave := d.Visit(ctx, run.StageRoundingAttack, spec.Count(regions))
	a, pgd := d.newProber(ctx, blocked), attack.New(p, d.judge.Try)
	cases := spec.Cases(spec.Shifted(regions, p.Layers[p.Top()].Start))
	steps, last := solver.FirstSteps(p.Full), 0.04
	for round := 0; round == 0 || a.goesOn(ctx, round*cpu.Lanes < len(cases)); round++ {
		a.probe(ctx, pgd.Peaks(ctx, cases, steps, last))
		if a.blocked {
			a.scatter(ctx, cases)
		}
		if a.blocked || a.nearest <= witness.Nearby {
			steps = [...]int{40, 5, 100, 0}[round%4]
			last = math.Pow(10, -1-4*a.random.Float64())
		}
	}
	if d.judge.Witness() == nil {
		leave()
	}
}

// attackUnplanned is the rounding attack on a very large graph, from where the first attack came nearest.
func (d *decision) attackUnplanned(ctx context.Context, a *prober) {
	pgd, regions := d.large.attack, d.given.Regions
	if pgd.Highest() == nil {
		pgd.Open(ctx, regions[0])
	}
	peak := pgd.Highest()
	if peak == nil || d.given.Given[peak.Case.ID].Impossible {
		return
	}
	a.probe(ctx, []attack.Peak{*peak})
	for turn := 0; a.nearest <= witness.Nearby && a.goesOn(ctx, false); turn++ {
		pgd.Restart(ctx, regions[turn%len(regions)])
		a.probe(ctx, []attack.Peak{*pgd.Highest()})
	}
}

// goesOn reports whether more is worth trying. Where all is wide, that is only cases not yet tried.
func (a *prober) goesOn(ctx context.Context, untried bool) bool {
	if ctx.Err() != nil || a.judge.Witness() != nil || a.judge.Unrefereed() {
		return false
	}
	var budget work.Amount
	switch {
	case a.nearest <= witness.Thin:
		budget = max(fullSearch, a.start/4)
	case a.nearest <= witness.Nearby, a.blocked:
		budget = max(closerLook, a.start/10)
	case untried:
		budget = a.start.Scaled(glance)
	}
	return a.task.Spent()-a.start < budget
}

// probe hands the judge the highest peak, then others while that is worth it, and the neighbours of thin ones.
func (a *prober) probe(ctx context.Context, peaks []attack.Peak) {
	const neighbours = 4
	tried := map[*spec.Case]bool{}
	for i, peak := range peaks {
		repeats := tried[peak.Case] && a.nearest > witness.Thin
		if i > 0 && (repeats || !a.goesOn(ctx, true)) {
			continue
		}
		tried[peak.Case] = true
		miss := a.judge.Probe(peak.Case, peak.Point)
		a.nearest = min(a.nearest, miss)
		for n := 0; n < neighbours && miss <= witness.Thin && a.goesOn(ctx, true); n++ {
			a.judge.Probe(peak.Case, a.neighbour(peak))
		}
	}
}

// scatter tries a corner and an inner point at random. Where a number wraps around, or a runtime
// rewrites the model, the graph's own peaks are no guide.
func (a *prober) scatter(ctx context.Context, cases []*spec.Case) {
	for _, corner := range [...]bool{true, false} {
		if c := cases[a.random.IntN(len(cases))]; a.goesOn(ctx, true) {
			a.nearest = min(a.nearest, a.judge.Probe(c, c.Box.RandomPoint(a.random, corner)))
		}
	}
}

// neighbour is a random point of the box near a peak: from a few last digits away to a part of the box.
func (a *prober) neighbour(peak attack.Peak) []float64 {
	share := math.Exp2(-3 - 21*a.random.Float64())
	point := make([]float64, len(peak.Point))
	for i, x := range peak.Point {
		lo, hi := peak.Case.Lower[i], peak.Case.Upper[i]
		reach := share*(hi-lo) + 0x1p-22*math.Abs(x)
		point[i] = min(max(x+reach*(2*a.random.Float64()-1), lo), hi)
	}
	return point
}
