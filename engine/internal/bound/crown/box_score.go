package crown

import (
	"math"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/bound"
)

// BoxPass is the last backward pass for a case that stays open in a box, on the cores or on a device.
type BoxPass struct {
	Goal Goal
	Mix  []float64 // the weights of its atoms
	// Peak is the bound of this pass, which includes Rounding. Upper is the best bound of any pass.
	Peak, Rounding, Upper float64
	// Slopes has the plane's slope along each varying input. Losses, unless nil, has the part of the relaxations' error
	// that is due to each.
	Slopes, Losses []float64
}

// Score adds what an open case loses through each input to the split scores of its box. The box is not blocked
// by rounding if splitting could still gain a good part of what rounding adds.
func (s *BoxBounder[T]) Score(x *bound.Box, result *bound.BoxResult, p *BoxPass, o bound.BoxOptions) {
	const slopeWeight = 0.5 // of an input's own slope in its score
	if math.IsInf(p.Peak, 1) {
		result.Blocked = result.Blocked && x.Share < 0x1p-10 && cpu.Single[T]()
		return
	}
	if x.Scores == nil {
		x.Scores = make([]float64, len(x.Lo))
	}
	relaxed := 0.0
	for d := range x.Lo {
		loss := 0.0
		if d < len(p.Losses) { // a box that is a point has no part in their number
			loss = p.Losses[d]
		}
		if width := x.Hi[d] - x.Lo[d]; width > 0 && loss < inf {
			x.Scores[d] += loss/width + slopeWeight*math.Abs(p.Slopes[d])
		}
		relaxed += loss
	}
	rounding := s.roundingOf(x, result, p, o.Allowance)
	if p.Upper > 2*rounding || relaxed > rounding || p.Losses == nil && x.Share > 0x1p-20 {
		result.Blocked = false
	}
}
