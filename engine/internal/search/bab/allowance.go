package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The outputs may include an allowance for a runtime's rounding that covers all the regions. Rounding grows with
// the values and with the width of their ranges, so a small box needs far less. A box for which that matters waits
// until there are many such boxes, gets an allowance of its own, and hands it on to its halves.

// Rounding is the allowance that the outputs include.
type Rounding struct {
	Assumed []float64
	// Needed returns the allowances that are enough in each of up to RoundingBatch regions. A search needs it, so
	// its caller must not hand on a Rounding without.
	Needed func(ctx context.Context, regions []spec.Region) [][]float64
	// Loose says that Assumed is of no use to any one region.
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
