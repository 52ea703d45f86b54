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

// Tangent is f(x) and the derivative there, held to the finite float32 range, and 0 where there is none.
// A stepwise function gives the derivative of a smoothed version instead: 1 for those that round, and a bump
// for Sign and Step. The bump's tails are heavy, so that a search far from the jump still feels it.
func (f Func) Tangent(x float64) (y, slope float64) {
	at := f.at(x)
	switch ft := f.facts(); ft.family {
	case staircase:
		slope = 1
	case threshold:
		q := 1 + x*x
		slope = (ft.at(1, 0).y - ft.at(-1, 0).y) / (2 * q * math.Sqrt(q))
	default:
		slope = at.dy
	}
	if math.IsNaN(slope) {
		return at.y, 0
	}
	return at.y, clamp(slope, -math.MaxFloat32, math.MaxFloat32)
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
