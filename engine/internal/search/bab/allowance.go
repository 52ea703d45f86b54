package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The outputs may include an allowance for a runtime's rounding, which is large enough for all the regions. Rounding
// grows with the values and with the width of their ranges, so a small box needs far less. If that allowance is what
// keeps a box open, the box gets a smaller one of its own, which its halves inherit. Such allowances are computed in
// batches, so the box first waits for others.

// Rounding describes the allowance that the outputs include. Assumed has its size for each output.
type Rounding struct {
	Assumed []float64
	// Needed returns the allowances that are enough in each of up to RoundingBatch regions. It must be set for a
	// search.
	Needed func(ctx context.Context, regions []spec.Region) [][]float64
	// Loose says that Assumed is too large to prove anything with, so that every region needs its own from the start.
	Loose bool
}

// RoundingBatch is the most regions in one call of Rounding.Needed.
const RoundingBatch = 32

// wantsAllowance reports whether an allowance of its own might help an open box.
func (s *Inputs) wantsAllowance(x *box, r bound.BoxResult) bool {
	const nearly = 8 // the largest bound that it might help, in allowances
	// The box must be this many times smaller than the last of its ancestors that got one.
	smaller := 16.0
	if r.Blocked {
		smaller = 2
	}
	if s.Rounding == nil || x.Surplus != nil && x.Share*smaller > x.Surplus.Share {
		return false
	}
	return x.Upper < nearly*r.Allowance && r.Allowance > r.Rounding
}

// giveAllowances gives the latest of the waiting boxes their own allowances, and puts them back in the tree. It takes
// only a few batches for each worker, since the search may be given up before the others have their turn.
func (s *Inputs) giveAllowances(ctx context.Context) {
	const few = 4
	workers := s.bounder.Workers(ctx)
	first := max(len(s.waiting)-few*RoundingBatch*workers, 0)
	batches := slices.Collect(slices.Chunk(s.waiting[first:], RoundingBatch))
	work.Of(ctx).Each(workers, len(batches), func(_, i int) {
		if !work.Proceed(ctx) {
			return
		}
		regions := make([]spec.Region, len(batches[i]))
		for k, x := range batches[i] {
			regions[k] = spec.Region{Box: s.inputsOf(x), Cases: x.Cases}
		}
		for k, needed := range s.Rounding.Needed(ctx, regions) {
			batches[i][k].setSurplus(s.Rounding.Assumed, needed)
		}
	})
	for _, x := range s.waiting[first:] {
		s.push(x)
	}
	s.waiting = s.waiting[:first]
}

func (x *box) setSurplus(assumed, needed []float64) {
	surplus := make([]float64, len(assumed))
	if x.Surplus != nil {
		copy(surplus, x.Surplus.Outputs)
	}
	for k, had := range assumed {
		if needed[k] < had && !math.IsInf(had, 1) {
			surplus[k] = max(surplus[k], (had-needed[k])*(1-0x1p-50))
		}
	}
	x.Surplus = &bound.Surplus{Outputs: surplus, Share: x.Share}
}
