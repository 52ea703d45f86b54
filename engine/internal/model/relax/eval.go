package relax

import (
	"fmt"
	"math"
)

// Eval computes f(x).
func (f Func) Eval(x float64) float64 {
	if f.Kind == ReLU {
		return max(x, 0)
	}
	return f.at(x).y
}

func (f Func) at(x float64) sample {
	if f.Kind == Piecewise {
		return f.Shape.at(x)
	}
	return f.facts().at(x, f.Param)
}

// Slope is the derivative of f at x, held to the finite float32 range, and 0 where there is none.
// A stepwise function gives the derivative of a smoothed version instead: 1 for those that round,
// and for Sign and Step a bump as wide as width, the scale on which x varies. The bump's tails are
// heavy, so that a search far from the jump still feels it.
func (f Func) Slope(x, width float64) float64 {
	var slope float64
	switch ft := f.facts(); ft.family {
	case staircase:
		return 1
	case threshold:
		if !(width > 0 && finite(width)) {
			width = 1
		}
		height := ft.at(1, 0).y - ft.at(-1, 0).y
		q := 1 + (x/width)*(x/width)
		slope = height / (2 * width * q * math.Sqrt(q))
	default:
		slope = f.at(x).dy
	}
	if math.IsNaN(slope) {
		return 0
	}
	return clamp(slope, -math.MaxFloat32, math.MaxFloat32)
}

// Increasing reports whether f is strictly increasing on all reals.
func (f Func) Increasing() bool { return f.facts().increasing }

// Threshold reports whether f is constant on either side of 0.
func (f Func) Threshold() bool { return f.facts().family == threshold }

// Stepwise reports whether f is piecewise constant.
func (f Func) Stepwise() bool {
	family := f.facts().family
	return family == threshold || family == staircase
}

// String names f, with its parameter if it takes one.
func (f Func) String() string {
	if f.Kind == Pow || f.Kind == Elu {
		return fmt.Sprintf("%s(%g)", table[f.Kind].name, f.Param)
	}
	return table[f.Kind].name
}
