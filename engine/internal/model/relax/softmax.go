package relax

import "math"

// The parts of a softmax. Each is bounded on all reals, so that a loose range on its argument never
// makes a bound infinite.

// ExpCap is where CappedExp levels off. Sums of 64 such terms stay below 10¹⁵, which bounds count as infinite.
const ExpCap = 30

func shareAt(x, _ float64) sample {
	if x < 0 {
		return sample{y: 1}
	}
	y := 1 / (1 + x)
	return rounded(y, -y*y).exactIf(x == 0)
}

func decayAt(x, _ float64) sample {
	if x > 0 {
		return sample{y: 1}
	}
	return expAt(x, 0)
}

func cappedExpAt(x, _ float64) sample {
	if x > ExpCap {
		return rounded(math.Exp(ExpCap), 0)
	}
	return expAt(x, 0)
}
