// Package rounding is the rounding attack: it looks for an input that violates a property only through a runtime's
// rounding.
//
// Gradient steps lead to where the margin is least in exact arithmetic, and the judge says how that margin compares
// with the rounding there. Rounding is as good as random from one input to the next, so where the margin is thin the
// attack tries many neighbouring points.
package rounding

import (
	"context"
	"math"
	"math/rand/v2"

	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/falsify/witness"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The work that the attack gets, by how near it has come.
const (
	wideShare = 0.03 // of the work so far, where the margins are plainly wide
	nearWork  = 20 * work.Millisecond
	thinWork  = 500 * work.Millisecond
)

// PGD is an attack.Attack, in either precision.
type PGD interface {
	Best() *attack.Point
	Ends(context.Context, []*spec.Case, attack.Schedule) []attack.Point
}

type search struct {
	judge   *witness.Judge
	task    *work.Task
	start   work.Amount
	blocked bool
	nearest float64 // the least miss so far, as the judge measures it
	random  *rand.Rand
}

// Attack looks for such an input in some cases, and hands what it finds to the judge. It starts from the best point
// that pgd has found, or if there is none, from a run with the schedule opening. blocked says that rounding has
// prevented a proof. The margin is then known to be thin somewhere, so the attack gets more work.
func Attack(ctx context.Context, judge *witness.Judge, pgd PGD, cases []*spec.Case, opening attack.Schedule, blocked bool) {
	judge.StopPostponing()
	task := work.Of(ctx)
	s := &search{judge: judge, task: task, start: task.Spent(), blocked: blocked, nearest: math.Inf(1), random: rand.New(rand.NewPCG(1, 2))}
	var points []attack.Point
	untried := 0 // cases
	if best := pgd.Best(); best != nil {
		points = append(points, *best)
	} else {
		points = pgd.Ends(ctx, cases, opening)
		untried = len(cases) - len(points)
	}
	for round := 0; ; round++ {
		if s.probe(ctx, points); blocked {
			s.scatter(ctx, cases)
		}
		if !s.goesOn(ctx, untried > 0) {
			return
		}
		schedule := attack.Restart(opening.Steps)
		if blocked || s.nearest <= witness.Nearby {
			schedule.Steps = [...]int{40, 5, 100, 0}[round%4]
			schedule.Last, schedule.Finest = 0.1, 1e-5
		}
		points = pgd.Ends(ctx, cases, schedule)
		untried -= len(points)
	}
}

// goesOn reports whether more is worth trying. Where all margins are wide, that is only cases not yet tried.
func (s *search) goesOn(ctx context.Context, untried bool) bool {
	if ctx.Err() != nil || s.judge.Witness() != nil || s.judge.Unconfirmed() {
		return false
	}
	var budget work.Amount
	switch {
	case s.nearest <= witness.Thin:
		budget = max(thinWork, s.start/4)
	case s.nearest <= witness.Nearby, s.blocked:
		budget = max(nearWork, s.start/10)
	case untried:
		budget = s.start.Scaled(wideShare)
	}
	return s.task.Since(s.start) < budget
}

// probe hands the judge the first of some points, then others while that is worth it, and the neighbours of thin ones.
func (s *search) probe(ctx context.Context, points []attack.Point) {
	const neighbours = 4
	tried := map[*spec.Case]bool{}
	for i, p := range points {
		repeats := tried[p.Case] && s.nearest > witness.Thin
		if i > 0 && (repeats || !s.goesOn(ctx, true)) {
			continue
		}
		tried[p.Case] = true
		miss := s.judge.Probe(p.Case, p.X)
		s.nearest = min(s.nearest, miss)
		for n := 0; n < neighbours && miss <= witness.Thin && s.goesOn(ctx, true); n++ {
			s.judge.Probe(p.Case, s.neighbour(p))
		}
	}
}

// scatter tries a corner and an inner point at random. Where a number wraps around, or a runtime
// rewrites the model, the graph's own margins are no guide.
func (s *search) scatter(ctx context.Context, cases []*spec.Case) {
	for _, corner := range [...]bool{true, false} {
		if c := cases[s.random.IntN(len(cases))]; s.goesOn(ctx, true) {
			s.nearest = min(s.nearest, s.judge.Probe(c, c.RandomPoint(s.random, corner)))
		}
	}
}

// neighbour is a random point of the box near p: from a few last digits away to a part of the box.
func (s *search) neighbour(p attack.Point) []float64 {
	share := math.Exp2(-3 - 21*s.random.Float64())
	near := make([]float64, len(p.X))
	for i, x := range p.X {
		lo, hi := p.Case.Lower[i], p.Case.Upper[i]
		reach := share*(hi-lo) + 0x1p-22*math.Abs(x)
		near[i] = min(max(x+reach*(2*s.random.Float64()-1), lo), hi)
	}
	return near
}
