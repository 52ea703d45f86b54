// Package num is ball arithmetic: each number is a float64 with a bound on its distance from the true real. The loader
// computes weights and folds constants in it, so that its own rounding reaches the graph's error bounds.
package num

import (
	"math"
	"math/big"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/lower/fail"
)

// Ball is a real that lies within Radius of Mid. Its arithmetic finds each rounding error exactly, so a result that
// needed no rounding keeps a Radius of 0.
type Ball struct{ Mid, Radius float64 }

// tiny is the size below which a product's rounding error may itself underflow.
const tiny = 0x1p-960

// Exact is the ball that holds only v.
func Exact(v float64) Ball { return Ball{Mid: v} }

// Ratio is a/b.
func Ratio(a, b int) Ball { return Exact(float64(a)).Div(Exact(float64(b))) }

// FromRational is the ball around the float64 nearest to r.
func FromRational(r *big.Rat) Ball {
	v, isExact := r.Float64()
	if isExact {
		return Exact(v)
	}
	return Ball{v, RoundUp(math.Abs(v) * 0x1p-53)}
}

// RoundUp covers the rounding, and the underflow, of the few operations that gave a positive error bound.
func RoundUp(err float64) float64 { return err*(1+0x1p-49) + 0x1p-1070 }

// IsFinite reports whether v is neither infinite nor NaN.
func IsFinite(v float64) bool { return v-v == 0 }

// overflow is the result v of an operation that left the finite numbers. It is a true infinity only
// if an operand was one.
func overflow(v float64, a, b Ball) Ball {
	if v != v || IsFinite(a.Mid) && IsFinite(b.Mid) {
		fail.Invalid("arithmetic on its constants gives %v", v)
	}
	return Exact(v)
}

// Neg is -a.
func (a Ball) Neg() Ball { return Ball{-a.Mid, a.Radius} }

// Add is a + b.
func (a Ball) Add(b Ball) Ball {
	v := a.Mid + b.Mid
	if !IsFinite(v) {
		return overflow(v, a, b)
	}
	part := v - a.Mid
	err := math.Abs((a.Mid-(v-part))+(b.Mid-part)) + a.Radius + b.Radius
	if err == 0 {
		return Exact(v)
	}
	return Ball{v, RoundUp(err)}
}

// Mul is a·b.
func (a Ball) Mul(b Ball) Ball {
	v := float64(a.Mid * b.Mid) // the conversion forbids fusing
	if !IsFinite(v) {
		return overflow(v, a, b)
	}
	if a == Exact(0) || b == Exact(0) {
		return Exact(0)
	}
	err := math.Abs(math.FMA(a.Mid, b.Mid, -v))
	if err == 0 && a.Radius == 0 && b.Radius == 0 && math.Abs(v) > tiny {
		return Exact(v)
	}
	return Ball{v, RoundUp(err + math.Abs(a.Mid)*b.Radius + math.Abs(b.Mid)*a.Radius + a.Radius*b.Radius)}
}

// Div is a/b. It gives up if b may be 0.
func (a Ball) Div(b Ball) Ball {
	if b == Exact(0) {
		fail.Invalid("it divides by a constant zero")
	}
	if math.Abs(b.Mid) <= 2*b.Radius {
		fail.Unsupported("a division by a constant that its rounding may make zero")
	}
	v := a.Mid / b.Mid
	if !IsFinite(v) {
		return overflow(v, a, b)
	}
	if a == Exact(0) || !IsFinite(b.Mid) {
		return Exact(0)
	}
	var err float64
	if math.FMA(v, b.Mid, -a.Mid) != 0 || math.Abs(a.Mid) < tiny {
		err = RoundUp(math.Abs(v) * 0x1p-53)
	}
	if a.Radius != 0 || b.Radius != 0 {
		err = RoundUp(err + RoundUp(a.Radius+(math.Abs(v)+err)*b.Radius)/(math.Abs(b.Mid)-b.Radius))
	}
	return Ball{v, err}
}

// Max is the maximum, which moves no further than its operands do.
func (a Ball) Max(b Ball) Ball { return Ball{max(a.Mid, b.Mid), max(a.Radius, b.Radius)} }

// ends is an interval that holds the ball.
func (a Ball) ends() (lo, hi float64) {
	if a.Radius == 0 {
		return a.Mid, a.Mid
	}
	return math.Nextafter(a.Mid-a.Radius, math.Inf(-1)), math.Nextafter(a.Mid+a.Radius, math.Inf(1))
}

// Rounded is the number as a format holds it.
func (a Ball) Rounded(format graph.Format) Ball {
	lo, hi := a.ends()
	lo, hi = format.Round(lo), format.Round(hi)
	if lo == hi {
		return Exact(lo)
	}
	return Ball{format.Round(a.Mid), RoundUp(hi - lo)}
}

// Apply is f of the number.
func (a Ball) Apply(f relax.Func) Ball {
	const maxPower = 64 // beyond which only trivial powers are exact
	v := f.Eval(a.Mid)
	lo, hi := a.ends()
	switch {
	case f.Kind == relax.ReLU:
		if hi <= 0 {
			return Exact(0)
		}
		return Ball{v, a.Radius}
	case f.Stepwise():
		if f.Eval(lo) != f.Eval(hi) {
			fail.Unsupported("a step in a constant that its rounding decides")
		}
		return Exact(v)
	case f.Kind == relax.Reciprocal:
		return Exact(1).Div(a)
	case !IsFinite(v):
		fail.Invalid("arithmetic on its constants gives %v", v)
	case f.Kind == relax.Pow && f.Param == math.Trunc(f.Param) && f.Param >= 0 && f.Param <= maxPower:
		power := Exact(1)
		for range int(f.Param) {
			power = power.Mul(a)
		}
		return power
	case f.Kind == relax.Sqrt && lo >= 0:
		if a.Radius == 0 && Exact(v).Mul(Exact(v)) == a {
			return Exact(v)
		}
		return Ball{v, RoundUp(v*0x1p-53 + a.Radius/v)}
	case a == Exact(0) && f.Kind != relax.Softplus, a == Exact(1) && f.Kind == relax.Log:
		return Exact(v) // 0, 1/2 or 1
	}
	lo, hi = f.Range(lo, hi)
	return Ball{v, RoundUp(max(hi-v, v-lo))}
}

// Bool is 1 for true and 0 for false.
func Bool(holds bool) Ball {
	if holds {
		return Exact(1)
	}
	return Exact(0)
}

// Fits reports whether a format holds the number exactly.
func (a Ball) Fits(format graph.Format) bool { return a.Radius == 0 && format.Round(a.Mid) == a.Mid }

// Widen adds an error, in unit roundoffs of a format, to the radius. A number that the format holds exactly stays as
// it is.
func (a Ball) Widen(err graph.Error, format graph.Format) Ball {
	if format == graph.Exact || !IsFinite(a.Mid) || a.Fits(format) {
		return a
	}
	return Ball{a.Mid, RoundUp(a.Radius + (err.Relative*math.Abs(a.Mid)+err.Absolute)*format.Unit())}
}
