package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/support"
)

// boundInSets lowers the bounds of a pass from the box to the plan's balls and choices. Peak stays that of the box.
func (b *Batch[T]) boundInSets() {
	if b.sets == nil {
		return
	}
	planes := support.Planes[T]{Rows: b.View[0].Rows, Slopes: b.V, Lo: b.Lo, Hi: b.Hi}
	drops, work := b.sets.Maximise(planes, func(lane int) bool { return b.goals[lane] != nil })
	b.charge(work)
	for lane, drop := range drops {
		switch upper := b.Upper[lane]; {
		case math.IsInf(drop, 1): // any bound holds of no point
			b.Upper[lane] = min(upper, -1)
		case drop > 0:
			b.Upper[lane] = min(upper, math.Nextafter(upper-drop, inf))
		}
	}
}

// Summit writes the inputs at which the plane of the last pass peaks. The target may be V.
func (b *Batch[T]) Summit(target []T) {
	rows := b.View[0].Rows
	cpu.Copy(rows, target, b.V)
	cpu.Corner(rows, target, b.Lo, b.Hi)
	if b.sets != nil {
		b.sets.Place(target)
	}
}
