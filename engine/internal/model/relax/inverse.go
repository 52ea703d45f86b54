package relax

import "math"

// The inverse trigonometric and hyperbolic functions. Several are vertical at an end of their domain.

// cosineOf is sqrt(1-x²), without the cancellation near ±1 that math.Asin and math.Acos suffer.
func cosineOf(x float64) float64 { return math.Sqrt((1 - x) * (1 + x)) }

func asinAt(x, _ float64) sample {
	cos := cosineOf(x)
	return rounded(math.Atan2(x, cos), 1/cos).exactIf(x == 0)
}

func acosAt(x, _ float64) sample {
	sin := cosineOf(x)
	return rounded(math.Atan2(sin, x), -1/sin).exactIf(x == 1)
}

func atanAt(x, _ float64) sample { return rounded(math.Atan(x), 1/(1+x*x)).exactIf(x == 0) }

func asinhAt(x, _ float64) sample { return rounded(math.Asinh(x), 1/math.Hypot(1, x)).exactIf(x == 0) }

func acoshAt(x, _ float64) sample {
	return rounded(math.Acosh(x), 1/math.Sqrt(x-1)/math.Sqrt(x+1)).exactIf(x == 1)
}

func atanhAt(x, _ float64) sample { return rounded(math.Atanh(x), 1/((1-x)*(1+x))).exactIf(x == 0) }
