package crown

import (
	"context"
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/support"
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/model/spec"
)

// boundInSets lowers the bounds of a pass from the box to the plan's balls and choices. It leaves peak as it is.
func (b *Batch[T]) boundInSets() {
	if b.sets == nil {
		return
	}
	planes := support.Planes[T]{Rows: b.view[0].Rows, Slopes: b.v, Lo: b.lo, Hi: b.hi}
	drops, work := b.sets.Maximise(planes, func(lane int) bool { return b.goals[lane] != nil })
	b.charge(work)
	for lane, drop := range drops {
		switch upper := b.upper[lane]; {
		case math.IsInf(drop, 1): // any bound holds of no point
			b.upper[lane] = min(upper, -1)
		case drop > 0:
			b.upper[lane] = min(upper, math.Nextafter(upper-drop, inf))
		}
	}
}

// maximisers replaces the slopes of the last pass's planes, in the input rows of v, by the inputs at which they peak.
func (b *Batch[T]) maximisers() {
	cpu.Corner(b.view[0].Rows, b.v, b.lo, b.hi)
	if b.sets != nil {
		b.sets.Place(b.v)
	}
}

// attack hands an attacker the maximisers of the lanes that have a case, if any has. That overwrites the planes.
func (b *Batch[T]) attack(ctx context.Context, a bound.Attacker[T], cases *[Lanes]*spec.Case, steps int) {
	if b.attacked = *cases; b.attacked == [Lanes]*spec.Case{} {
		return
	}
	b.maximisers()
	a.RunFrom(ctx, bound.Maximisers[T]{Cases: b.attacked[:], Rows: b.view[0].Rows, X: b.v, Lo: b.lo, Hi: b.hi}, steps)
}
