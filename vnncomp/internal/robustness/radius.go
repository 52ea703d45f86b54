package robustness

import (
	"context"
	"slices"
	"strconv"
	"time"

	"deepmip/engine"
)

// Near an image's largest safe radius lies a band of radii that cannot be decided in time.
// Bisection closes in on that band from both sides.

const (
	probesPerTimeout = 8    // so that a few undecided radii leave time for the others
	hopelessShare    = 4    // a radius above an undecided one will not be proved either, so it gets only the time for an attack
	radiusTolerance  = 0.01 // a gap this narrow, relative to its upper end, is closed
	leastRadius      = 1e-6 // and so is one that ends below this share of the limit
	curveSteps       = 30   // for a curve, a gap is closed at about one such step of the limit
)

// bisectRadius probes radii up to limit, until the gaps beside the undecided ones are closed,
// or no wider than step, or ctx ends. It gives each probe a part of the timeout.
func bisectRadius(ctx context.Context, limit, step float64, timeout time.Duration, probe func(radius float64, timeout time.Duration) (engine.Verdict, error)) error {
	safe, unsafe := 0.0, limit
	var undecided []float64 // between safe and unsafe
	for radius, open := limit, true; open; {
		part := timeout / probesPerTimeout
		if len(undecided) > 0 && radius > slices.Min(undecided) {
			part /= hopelessShare
		}
		verdict, err := probe(radius, part)
		if err != nil {
			return err
		}
		switch verdict {
		case engine.Unsat:
			safe = radius
		case engine.Sat:
			unsafe = radius
		default:
			undecided = append(undecided, radius)
		}
		undecided = slices.DeleteFunc(undecided, func(r float64) bool { return r < safe || r > unsafe })
		gaps := [][2]float64{{safe, unsafe}}
		if len(undecided) > 0 {
			gaps = [][2]float64{{safe, slices.Min(undecided)}, {slices.Max(undecided), unsafe}}
		}
		widest := 0.0
		for _, gap := range gaps {
			width := 1 - gap[0]/gap[1]
			matters := gap[1] > leastRadius*limit && gap[1]-gap[0] > step
			if matters && width > widest {
				widest, radius = width, fourDigits((gap[0]+gap[1])/2)
			}
		}
		open = widest > radiusTolerance && ctx.Err() == nil
	}
	return nil
}

// fourDigits rounds x, so that the radii reported are short and exactly those verified.
func fourDigits(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 4, 64), 64)
	return rounded
}
