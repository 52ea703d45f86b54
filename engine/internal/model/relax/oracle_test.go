package relax

import (
	"math"
	"math/big"
	"sync"
)

// The oracle computes each function from its series, with far more bits than a float64 has.

const precision = 256

func exactly(x float64) *big.Float { return new(big.Float).SetPrec(precision).SetFloat64(x) }

func widen(x *big.Float, bits uint) *big.Float { return new(big.Float).SetPrec(bits).Set(x) }

func add(a, b *big.Float) *big.Float { return new(big.Float).Add(a, b) }
func sub(a, b *big.Float) *big.Float { return new(big.Float).Sub(a, b) }
func mul(a, b *big.Float) *big.Float { return new(big.Float).Mul(a, b) }
func quo(a, b *big.Float) *big.Float { return new(big.Float).Quo(a, b) }
func neg(a *big.Float) *big.Float    { return new(big.Float).Neg(a) }

// series sums first·(1 + x/d(1)·(1 + x/d(2)·(...))) to the precision of first.
func series(first, x *big.Float, d func(n int64) int64) *big.Float {
	sum, term, divisor := widen(first, first.Prec()), widen(first, first.Prec()), new(big.Float)
	for n := int64(1); term.Sign() != 0 && term.MantExp(nil) > sum.MantExp(nil)-int(first.Prec()); n++ {
		term.Quo(term.Mul(term, x), divisor.SetInt64(d(n)))
		sum.Add(sum, term)
	}
	return sum
}

// bigExpm1 saturates far beyond the range of float64.
func bigExpm1(x *big.Float) *big.Float {
	if x.MantExp(nil) > 14 {
		x = exactly(float64(x.Sign()) * 0x1p14)
	}
	halvings := max(x.MantExp(nil)+8, 0)
	small := new(big.Float).SetMantExp(x, -halvings)
	y := series(small, small, func(n int64) int64 { return n + 1 })
	for range halvings {
		y = mul(y, add(y, exactly(2)))
	}
	return y
}

func bigExp(x *big.Float) *big.Float {
	if x.Sign() < 0 {
		return quo(exactly(1), bigExp(neg(x)))
	}
	return add(bigExpm1(x), exactly(1))
}

func bigLog(x *big.Float) *big.Float {
	var mantissa big.Float
	exponent := x.MantExp(&mantissa)
	m, _ := mantissa.Float64()
	y := exactly(math.Log2(m)*math.Ln2 + float64(exponent)*math.Ln2)
	for range 2 { // Halley's method
		e := bigExp(y)
		y = add(y, mul(exactly(2), quo(sub(x, e), add(x, e))))
	}
	return y
}

// bigPi is Gauss and Legendre's iteration, with bits enough to reduce any float64.
var bigPi = sync.OnceValue(func() *big.Float {
	const bits = 2000
	a, t, half := widen(exactly(1), bits), exactly(0.25), widen(exactly(0.5), bits)
	b := new(big.Float).Sqrt(half)
	for i := range 12 {
		next := mul(add(a, b), half)
		t = sub(t, mul(exactly(math.Ldexp(1, i)), mul(sub(a, next), sub(a, next))))
		a, b = next, new(big.Float).Sqrt(mul(a, b))
	}
	return quo(mul(a, a), t)
})

func reduceAngle(x *big.Float) *big.Float {
	period := mul(bigPi(), exactly(2))
	turns, _ := quo(x, period).Int(nil)
	return widen(sub(x, mul(period, new(big.Float).SetInt(turns))), precision)
}

// bigErf keeps the relative precision of 1 - |erf|, and saturates where that is below any float64.
func bigErf(x *big.Float) *big.Float {
	size, _ := x.Float64()
	if math.Abs(size) > 29 {
		return exactly(float64(x.Sign()))
	}
	x = widen(x, precision+uint(1.5*size*size))
	sum := series(x, mul(exactly(2), mul(x, x)), func(n int64) int64 { return 2*n + 1 })
	return quo(mul(mul(exactly(2), sum), bigExp(neg(mul(x, x)))), new(big.Float).Sqrt(widen(bigPi(), x.Prec())))
}

func bigSigmoid(x *big.Float) *big.Float { return quo(exactly(1), add(exactly(1), bigExp(neg(x)))) }

func bigPow(x, p float64) *big.Float {
	if p != math.Trunc(p) {
		if x == 0 || x == 1 {
			return exactly(x)
		}
		if p == 0.5 {
			return new(big.Float).Sqrt(exactly(x))
		}
		return bigExp(mul(exactly(p), bigLog(exactly(x))))
	}
	y := exactly(1)
	for range int(math.Abs(p)) {
		y.Mul(y, exactly(x))
	}
	if p < 0 {
		return quo(exactly(1), y)
	}
	return y
}

func bigSqrt(x *big.Float) *big.Float { return new(big.Float).Sqrt(x) }

// bigArctangent is atan(x) for sign -1 and atanh(x) for sign 1. It halves the result until the series is quick.
func bigArctangent(x *big.Float, sign float64) *big.Float {
	const halvings = 12
	one := exactly(1)
	for range halvings {
		x = quo(x, add(one, bigSqrt(sub(one, mul(exactly(sign), mul(x, x))))))
	}
	sum, power := x, x
	for n := 3.0; n < 48; n += 2 {
		power = mul(power, mul(exactly(sign), mul(x, x)))
		sum = add(sum, quo(power, exactly(n)))
	}
	return mul(sum, exactly(1<<halvings))
}

// inverseOracle is an inverse trigonometric or hyperbolic function.
func inverseOracle(kind Kind, at float64) *big.Float {
	x, one, two := exactly(at), exactly(1), exactly(2)
	switch {
	case kind == Atan:
		return bigArctangent(x, -1)
	case kind == Atanh:
		return bigArctangent(x, 1)
	case kind == Asin:
		return mul(two, bigArctangent(quo(x, add(one, bigSqrt(sub(one, mul(x, x))))), -1))
	case kind == Acos && at == -1:
		return bigPi()
	case kind == Acos:
		return mul(two, bigArctangent(bigSqrt(quo(sub(one, x), add(one, x))), -1))
	case kind == Acosh && at == 1:
		return exactly(0)
	case kind == Acosh:
		return bigLog(add(x, bigSqrt(sub(mul(x, x), one))))
	case math.Abs(at) < 1:
		return bigArctangent(quo(x, bigSqrt(add(mul(x, x), one))), 1)
	}
	return mul(exactly(float64(x.Sign())), bigLog(add(exactly(math.Abs(at)), bigSqrt(add(mul(x, x), one)))))
}

// oracle is f(at) for a finite argument in the domain.
func oracle(f Func, at float64) *big.Float {
	x := exactly(at)
	switch f.Kind {
	case Sigmoid:
		return bigSigmoid(x)
	case Tanh:
		e := bigExpm1(mul(x, exactly(2)))
		return quo(e, add(e, exactly(2)))
	case Exp:
		return bigExp(x)
	case Log:
		if at == 1 {
			return exactly(0)
		}
		return bigLog(x)
	case Sqrt:
		return bigPow(at, 0.5)
	case Reciprocal:
		return bigPow(at, -1)
	case Pow:
		return bigPow(at, f.Param)
	case Sin:
		r := reduceAngle(x)
		return series(r, neg(mul(r, r)), func(n int64) int64 { return 2 * n * (2*n + 1) })
	case Cos:
		r := reduceAngle(x)
		return series(exactly(1), neg(mul(r, r)), func(n int64) int64 { return 2 * n * (2*n - 1) })
	case Asin, Acos, Atan, Asinh, Acosh, Atanh:
		return inverseOracle(f.Kind, at)
	case Erf:
		return bigErf(x)
	case Gelu:
		return mul(mul(x, exactly(0.5)), add(exactly(1), bigErf(quo(x, new(big.Float).Sqrt(exactly(2))))))
	case GeluTanh:
		inner := add(x, mul(quo(exactly(44715), exactly(1e6)), mul(x, mul(x, x))))
		return mul(x, bigSigmoid(mul(new(big.Float).Sqrt(quo(exactly(8), widen(bigPi(), precision))), inner)))
	case Elu:
		if at > 0 {
			return x
		}
		return mul(exactly(f.Param), bigExpm1(x))
	case Softplus:
		e := bigExp(exactly(-math.Abs(at)))
		if math.Abs(at) < 70 { // beyond that, log(1+e) is e to 100 bits
			e = bigLog(add(e, exactly(1)))
		}
		return add(exactly(max(at, 0)), e)
	case HardSwish:
		return quo(mul(x, add(exactly(clamp(at, -3, 3)), exactly(3))), exactly(6))
	case ReLU:
		return exactly(max(at, 0))
	case Sign:
		return exactly(float64(x.Sign()))
	case Step:
		return exactly(float64(max(x.Sign(), 0)))
	case Floor:
		return exactly(math.Floor(at))
	case Trunc:
		return exactly(math.Trunc(at))
	case Share:
		return quo(exactly(1), add(exactly(1), exactly(max(at, 0))))
	case Decay:
		return bigExp(exactly(min(at, 0)))
	case CappedExp:
		return bigExp(exactly(min(at, ExpCap)))
	case Gate:
		return exactly(min(max(at, 0), 1))
	case Round:
		return exactly(math.RoundToEven(at))
	}
	panic("no oracle for " + f.String())
}
