package cases

import (
	"context"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// A constraint such as |x - c| >= r cuts a hole in an input's range. Build makes two cases of it in one box.
// The command bounds looks only at the boxes, so it needs a box on each side of the hole instead.

// mostHoles limits the holes that get boxes of their own, since each doubles the number of boxes.
const mostHoles = 10

// Boxes is Build with the two sides of a hole as boxes of their own. It reports whether that was done for every hole.
func Boxes(ctx context.Context, query *vnnlib.Query) (problem engine.Problem, all bool, err error) {
	b := &builder{ctx: ctx, query: query, dividing: true}
	problem, err = b.build()
	return problem, !b.undivided, err
}

// assumeHole assumes that one of two atoms holds, if both are bounds and holes are being divided.
func (b *builder) assumeHole(g goal, x, y *atom) (done bool) {
	if !b.dividing {
		return false
	}
	first, isBound := x.bound(g.isStrict(), b.types)
	second, isOtherBound := y.bound(g.isStrict(), b.types)
	if !isBound || !isOtherBound {
		return false
	}
	if len(b.holes) == mostHoles {
		b.undivided = true
		return false
	}
	b.holes = append(b.holes, [2]bound{first, second})
	return true
}

// emitAround emits what is assumed once on each side of each hole.
func (b *builder) emitAround(holes [][2]bound) {
	if len(holes) == 0 {
		b.emit(b.eithers)
		return
	}
	for _, limit := range holes[0] {
		mark := b.mark()
		if _, possible := b.tighten(limit); possible && b.running() {
			b.emitAround(holes[1:])
		}
		b.undo(mark)
	}
}
