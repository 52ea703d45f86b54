package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
)

// A backward pass takes the options of a choice as their convex hull. Both searches split a choice
// where one of its inputs has no option, so that each option is left in one half.

// divideOptions gives two copies of a box the two sides of an input that belongs to a choice.
func (s *Inputs[T]) divideOptions(lower, upper *box, d int, middle float64) {
	from, to, found := s.Space.Plan.Sets.Gap(lower.varying[d], lower.lo[d], lower.hi[d])
	from, to = float64(plan.Up[T](from)), float64(plan.Down[T](to))
	if !found || from >= to {
		from, to = middle, middle
	}
	lower.hi[d], upper.lo[d] = from, to
	noteHalves(lower, upper, lower.varying[d], from/2+to/2)
	s.snap(lower)
	s.snap(upper)
}

// snap shrinks a box to the options in it.
func (s *Inputs[T]) snap(x *box) {
	if sets := s.Space.Plan.Sets; sets.Narrow(x.varying, x.lo, x.hi) {
		for d := range x.lo {
			x.lo[d], x.hi[d] = float64(plan.Down[T](x.lo[d])), float64(plan.Up[T](x.hi[d]))
		}
	}
}

// polishSteps stands in for the linear program of a leaf, which knows only the box.
var polishSteps = crown.Schedule{Steps: 120, Rate: 0.3, Decay: 0.965}

// settleInSets goes on with a piece that has no neuron left to split and is still open: it splits a
// choice if there is one, and otherwise takes many small steps.
func (s *Neurons[T]) settleInSets(ctx context.Context, b *crown.Batch[T], p *job[branch]) {
	b.Idle()
	b.Aim(0, p.piece.owner.Goal)
	b.Load(s.Bounds, s.Top)
	s.confine(b, 0, lanes, p.piece.cuts)
	b.Start()
	b.Optimize(ctx, polishSteps, &[lanes]float64{})
	s.notePass(b, 0, p.piece)
	if p.bound = min(p.bound, b.Upper[0]); p.bound < 0 {
		return
	}
	at, found := optionSplit(b, 0)
	if !found {
		return
	}
	p.piece.candidates, p.lanes = []split{at}, 2
	polished := []job[branch]{*p}
	s.save(b, polished)
	*p = polished[0]
}

// optionSplit picks the input of a choice over which a lane's plane varies most.
func optionSplit[T cpu.Float](b *crown.Batch[T], lane int) (best split, found bool) {
	rows := slices.DeleteFunc(slices.Clone(b.View[0].Rows), func(row int32) bool { return !b.Plan.Sets.Chosen(row) })
	lo, hi := make([]float64, len(rows)), make([]float64, len(rows))
	for d, row := range rows {
		lo[d], hi[d] = float64(b.Lo[int(row)*lanes+lane]), float64(b.Hi[int(row)*lanes+lane])
	}
	b.Plan.Sets.Narrow(rows, lo, hi)
	most := -1.0
	for d, row := range rows {
		at := int(row)*lanes + lane
		from, to, divides := b.Plan.Sets.Gap(row, lo[d], hi[d])
		point := float64(T(from/2 + to/2))
		reach := math.Abs(float64(b.V[at])) * (hi[d] - lo[d])
		if divides && from < point && point < to && reach > most {
			best = split{row: row, lo: float64(b.Lo[at]), point: point, hi: float64(b.Hi[at])}
			most, found = reach, true
		}
	}
	return best, found
}
