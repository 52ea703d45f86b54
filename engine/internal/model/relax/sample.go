package relax

import "math"

const (
	// tolerance bounds the relative error of a few calls into package math and the arithmetic
	// around them. It is 64 units in the last place, where those functions lose at most 3.
	tolerance = 0x1p-46
	// tiny bounds the absolute error that underflow leaves.
	tiny = 0x1p-1000
	// smallestNormal is the least float64 with full precision.
	smallestNormal = 0x1p-1022
)

// sample is a function's value and derivative somewhere, with bounds on their errors. At a kink the
// derivative is that of the curved side. With a fifth field it would no longer stay in registers.
type sample struct{ y, dy, yErr, dyErr float64 }

// rounded is a sample whose errors are relative, apart from underflow.
func rounded(y, dy float64) sample {
	return sample{y, dy, tolerance*math.Abs(y) + tiny, tolerance*math.Abs(dy) + tiny}
}

// exactIf drops the value's error if the value is known to be exact.
func (p sample) exactIf(exact bool) sample {
	if exact {
		p.yErr = 0
	}
	return p
}

func clamp(x, lo, hi float64) float64 { return min(max(x, lo), hi) }

func undefinedAt(_, _ float64) sample { return sample{y: math.NaN(), dy: math.NaN()} }

func oneAt(_, _ float64) sample { return sample{y: 1} }

func identityAt(x, _ float64) sample { return sample{y: x, dy: 1} }

func reluAt(x, _ float64) sample {
	if x <= 0 {
		return sample{}
	}
	return sample{y: x, dy: 1}
}

// logistic is the sigmoid and its derivative, both with a small relative error in either tail.
func logistic(x float64) (y, dy float64) {
	e := math.Exp(-math.Abs(x))
	q := 1 / (1 + e)
	if x < 0 {
		return e * q, e * q * q
	}
	return q, e * q * q
}

func sigmoidAt(x, _ float64) sample {
	if x == 0 {
		return sample{y: 0.5, dy: 0.25}
	}
	y, dy := logistic(x)
	return rounded(y, dy)
}

func tanhAt(x, _ float64) sample {
	if math.Abs(x) < 0.5 {
		y := math.Tanh(x)
		return rounded(y, 1-y*y).exactIf(x == 0)
	}
	e := math.Exp(-2 * math.Abs(x))
	q := 1 / (1 + e)
	return rounded(math.Copysign((1-e)*q, x), 4*e*q*q)
}

func expAt(x, _ float64) sample {
	y := math.Exp(x)
	return rounded(y, y).exactIf(x == 0)
}

func logAt(x, _ float64) sample {
	if 0 < x && x < smallestNormal { // math.Log misreads subnormal numbers on amd64
		return rounded(math.Log(x*0x1p64)-64*math.Ln2, 1/x)
	}
	return rounded(math.Log(x), 1/x).exactIf(x == 1)
}

// The residual of a product is representable, so that FMA shows it, if the product exceeds this.
const safeProduct = 0x1p-900

func sqrtAt(x, _ float64) sample {
	y := math.Sqrt(x)
	return rounded(y, 0.5/math.Abs(y)).exactIf(x == 0 || x > safeProduct && math.FMA(y, y, -x) == 0)
}

func reciprocalAt(x, _ float64) sample {
	y := 1 / x
	return rounded(y, -y*y).exactIf(math.FMA(x, y, -1) == 0)
}

func squareAt(x, _ float64) sample {
	y := float64(x * x)
	return rounded(y, 2*x).exactIf(x == 0 || y > safeProduct && math.FMA(x, x, -y) == 0)
}

func cubeAt(x, _ float64) sample {
	return rounded(x*x*x, 3*x*x).exactIf(x == 0 || math.Abs(x) == 1)
}

// power is math.Pow without its call of math.Log on a subnormal number.
func power(x, p float64) float64 {
	if 0 < x && x < smallestNormal {
		return math.Pow(x*0x1p64, p) * math.Pow(0x1p-64, p)
	}
	return math.Pow(x, p)
}

func powAt(x, p float64) sample {
	pt := rounded(power(x, p), p*power(x, p-1))
	// Repeated squaring loses up to |p| units, and e^(fraction·log x) up to a thousand.
	loss := 32 + math.Abs(p)
	pt.yErr *= loss
	pt.dyErr *= loss
	return pt.exactIf(x == 0 || math.Abs(x) == 1)
}

// The errors of a sine and a cosine are absolute, as reducing the argument cancels digits.

func sinAt(x, _ float64) sample {
	sin, cos := math.Sincos(x)
	return sample{sin, cos, tolerance*min(math.Abs(x), 1) + tiny, tolerance}.exactIf(x == 0)
}

func cosAt(x, _ float64) sample {
	sin, cos := math.Sincos(x)
	return sample{cos, -sin, tolerance, tolerance}.exactIf(x == 0)
}

// gaussianTail is where e^(-x²/2) has underflowed.
const gaussianTail = 40

func erfAt(x, _ float64) sample {
	square := min(x*x, gaussianTail*gaussianTail)
	p := rounded(math.Erf(x), 2/math.SqrtPi*math.Exp(-square))
	p.dyErr *= 1 + square
	return p.exactIf(x == 0)
}

// gated is the sample of x·g(x), for a gate g that rises from 0 to 1 and has saturated beyond the
// clamped argument c. The gate and its derivative lose up to loss times the tolerance in their tails.
func gated(x, c, g, dg, loss float64) sample {
	p := rounded(max(x, c)*g, g+c*dg)
	if x < 0 {
		p.yErr *= loss
	}
	p.dyErr = loss * (tolerance*(g+math.Abs(c*dg)) + tiny)
	return p.exactIf(x == 0)
}

func geluAt(x, _ float64) sample {
	c := clamp(x, -gaussianTail, gaussianTail)
	return gated(x, c, math.Erfc(-c/math.Sqrt2)/2, math.Exp(-c*c/2)/(math.Sqrt2*math.SqrtPi), 1+c*c)
}

func geluTanhAt(x, _ float64) sample {
	const scale, cubic = 2 * math.Sqrt2 / math.SqrtPi, 0.044715
	c := clamp(x, -gaussianTail, gaussianTail)
	u := scale * c * (1 + cubic*c*c)
	g, dg := logistic(u)
	return gated(x, c, g, dg*scale*(1+3*cubic*c*c), 1+math.Abs(u))
}

func eluAt(x, alpha float64) sample {
	if x > 0 {
		return sample{y: x, dy: 1}
	}
	p := rounded(alpha*math.Expm1(x), alpha*math.Exp(x))
	p.dyErr += tiny * math.Abs(alpha)
	return p.exactIf(x == 0 || alpha == 0)
}

func softplusAt(x, _ float64) sample {
	e := math.Exp(-math.Abs(x))
	dy := 1 / (1 + e)
	if x < 0 {
		dy *= e
	}
	return rounded(max(x, 0)+math.Log1p(e), dy)
}

func hardSwishAt(x, _ float64) sample {
	switch {
	case x < -3:
		return sample{}
	case x > 3:
		return sample{y: x, dy: 1}
	}
	return rounded(x*(x+3)/6, (2*x+3)/6).exactIf(x == 0 || x == -1.5 || math.Abs(x) == 3)
}

func signAt(x, _ float64) sample {
	if math.Abs(x) > 0 {
		return sample{y: math.Copysign(1, x)}
	}
	return sample{y: x}
}

func stepAt(x, _ float64) sample {
	if x > 0 {
		return sample{y: 1}
	}
	return sample{}
}

func floorAt(x, _ float64) sample { return sample{y: math.Floor(x)} }

func truncAt(x, _ float64) sample { return sample{y: math.Trunc(x)} }

func roundAt(x, _ float64) sample { return sample{y: math.RoundToEven(x)} }

func gateAt(x, _ float64) sample {
	if x > 0 && x < 1 {
		return sample{y: x, dy: 1}
	}
	return sample{y: clamp(x, 0, 1)}
}
