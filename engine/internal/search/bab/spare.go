package bab

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// The outputs may carry an allowance for a runtime's rounding that covers all the regions. Rounding grows
// with the values and with the width of their ranges, so a small box needs far less. A box for which that
// matters waits until a batch of them is full, gets an allowance of its own, and hands it on to its halves.

// Rounding is the allowance that the outputs carry.
type Rounding struct {
	Assumed []float64
	// Needed returns the allowances that are enough in each of up to kernel.Lanes regions.
	// A search needs it, so its caller must not hand on a Rounding without.
	Needed func(ctx context.Context, regions []spec.Region) [][]float64
	// Loose says that Assumed is of no use to any one region.
	Loose bool
}

// own is what a box and its halves know of their allowances.
type own struct {
	spare []float64 // of the assumed allowance of each output
	share float64   // of the box for which that was found
}

const (
	reliefShrink = 16 // a box is that much smaller than the last that had an allowance of its own
	reliefShare  = 8  // and its bound is at most that many times its allowance
)

// wantsRelief reports whether an allowance of its own might help an open box.
func (w *boxWork[T]) wantsRelief(x *box, lane int) bool {
	shrink := float64(reliefShrink)
	if w.blocked[lane] {
		shrink = 2
	}
	if w.Rounding == nil || x.own != nil && x.share*shrink > x.own.share {
		return false
	}
	left := w.allowed[lane]
	return x.bound < reliefShare*left && left > w.rounded[lane]
}

// relieve gives the latest of the waiting boxes their own allowances, and puts them back. It takes only a few
// batches for each worker, since the search may be handed on before the others have their turn.
func (s *Inputs[T]) relieve(ctx context.Context) {
	const few = 4
	first := max(len(s.waiting)-few*cpu.Lanes*s.Space.Workers(ctx), 0)
	batches := slices.Collect(slices.Chunk(s.waiting[first:], cpu.Lanes))
	work.Of(ctx).Each(s.Space.Workers(ctx), len(batches), func(_, i int) {
		if !work.Proceed(ctx) {
			return
		}
		regions := make([]spec.Region, len(batches[i]))
		for k, x := range batches[i] {
			regions[k] = spec.Region{Box: s.inputsOf(x), Cases: x.cases}
		}
		for k, needed := range s.Rounding.Needed(ctx, regions) {
			batches[i][k].relieve(s.Rounding.Assumed, needed)
		}
	})
	for _, x := range s.waiting[first:] {
		s.tree.stack = append(s.tree.stack, node[*box]{bound: x.bound, lanes: 1, piece: x})
	}
	s.waiting = s.waiting[:first]
}

func (x *box) relieve(assumed, needed []float64) {
	spare := make([]float64, len(assumed))
	if x.own != nil {
		copy(spare, x.own.spare)
	}
	for k, had := range assumed {
		if needed[k] < had && !math.IsInf(had, 1) {
			spare[k] = max(spare[k], (had-needed[k])*(1-0x1p-50))
		}
	}
	x.own = &own{spare, x.share}
}

// spared returns a case with offsets that take off what a box can spare.
func (w *boxWork[T]) spared(c *spec.Case, x *box) *spec.Case {
	if x.own == nil {
		return c
	}
	lowered := *c
	lowered.Goal = slices.Clone(c.Goal)
	for i, a := range c.Goal {
		if spare := x.own.spare[w.outputOf(a)]; spare > 0 {
			lowered.Goal[i].Offset = math.Nextafter(a.Offset-spare, math.Inf(1))
		}
	}
	return &lowered
}

// allowanceOf is what rounding has added to a lane's latest bound of a goal, less what the box has spared.
// It notes how much of that is a runtime's rounding, and how much the bound's own.
func (w *boxWork[T]) allowanceOf(g spec.Goal, lane int) float64 {
	if w.Rounding == nil {
		return w.b.Allowance[lane]
	}
	var assumed, spared float64
	for i, a := range g {
		assumed += float64(w.b.Mix[lane][i]) * w.Rounding.Assumed[w.outputOf(a)]
		if own := w.boxes[lane].own; own != nil {
			spared += float64(w.b.Mix[lane][i]) * own.spare[w.outputOf(a)]
		}
	}
	if assumed-spared > w.allowed[lane] {
		w.allowed[lane], w.rounded[lane] = assumed-spared, w.b.Allowance[lane]-assumed
	}
	return w.b.Allowance[lane] - spared
}

func (w *boxWork[T]) outputOf(a spec.Atom) int32 {
	p := w.Space.Plan
	return a.Row - p.Layers[p.Top()].Start
}
