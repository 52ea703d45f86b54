package images

import (
	"math"
	"math/big"

	"deepmip/engine"
	"deepmip/vnnlib"
)

// Ball returns the inputs whose changes, each divided by its weight, have a norm of at most radius.
// It is rounded outward, and leaves out the values that may not change. Clipping is left to the Box.
// The function says whether an input is truly that near.
func (e *Encoding) Ball(pixels []float64, radius *big.Rat, norm int) (ball engine.Ball, contains func(x []float64) bool) {
	ball.Norm = norm
	shift := 0.0 // how far the centre's rounding can move a point, in the ball's units
	for i, centre := range e.Inputs(pixels) {
		mean, std := e.normal(e.channel[i])
		scale := 1 / std
		if w := e.weight(i); w != nil {
			scale *= vnnlib.NumberOf(w).Float()
		}
		if scale == 0 {
			continue
		}
		ball.Inputs = append(ball.Inputs, i)
		ball.Centre = append(ball.Centre, centre)
		ball.Scale = append(ball.Scale, scale)
		shift += rounding * (math.Abs(centre) + 2*math.Abs(mean/std)) / scale
	}
	limit := vnnlib.NumberOf(radius).Float()
	ball.Radius = limit*(1+rounding) + shift
	inner := limit*(1-rounding*float64(len(ball.Inputs))) - shift
	return ball, func(x []float64) bool {
		sum := 0.0
		for k, i := range ball.Inputs {
			sum += math.Pow(math.Abs(x[i]-ball.Centre[k])/ball.Scale[k], float64(norm))
		}
		return math.Pow(sum, 1/float64(norm)) <= inner
	}
}

// rounding bounds the relative error of reading a few decimals and computing with them.
const rounding = 0x1p-49
