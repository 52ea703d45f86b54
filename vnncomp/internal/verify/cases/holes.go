package cases

import (
	"context"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// A hole in an input's range, such as |x - c| >= r, is to Build a pair of cases in one box. Bounds are
// taken over boxes alone, so for them it must be a pair of boxes.

// mostHoles is how many may each double the boxes.
const mostHoles = 10

// Boxes is Build with the two sides of a hole as boxes of their own. It reports whether that was done for every hole.
func Boxes(ctx context.Context, query *vnnlib.Query) (problem engine.Problem, all bool, err error) {
	b := &builder{ctx: ctx, query: query, dividing: true}
	problem, err = b.build()
	return problem, !b.undivided, err
}

// assumeHole takes on that one of two atoms holds, if both are bounds and holes are being divided.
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
