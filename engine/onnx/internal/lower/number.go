package lower

import (
	"math"
	"math/big"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// number is a real that lies within err of v. Its arithmetic finds each rounding error exactly, so
// a result that needed no rounding keeps an err of 0.
type number struct{ v, err float64 }

// tiny is the size below which a product's rounding error may itself underflow.
const tiny = 0x1p-960

func exact(v float64) number { return number{v: v} }

// ratio is a/b.
func ratio(a, b int) number { return exact(float64(a)).div(exact(float64(b))) }

func fromRational(r *big.Rat) number {
	v, isExact := r.Float64()
	if isExact {
		return exact(v)
	}
	return number{v, up(math.Abs(v) * 0x1p-53)}
}

// up covers the rounding, and the underflow, of the few operations that gave a positive error bound.
func up(err float64) float64 { return err*(1+0x1p-49) + 0x1p-1070 }

func finite(v float64) bool { return v-v == 0 }

// overflow is the result v of an operation that left the finite numbers. It is a true infinity only
// if an operand was one.
func overflow(v float64, a, b number) number {
	if v != v || finite(a.v) && finite(b.v) {
		fail("arithmetic on its constants gives %v", v)
	}
	return exact(v)
}

func (a number) neg() number { return number{-a.v, a.err} }

func (a number) add(b number) number {
	v := a.v + b.v
	if !finite(v) {
		return overflow(v, a, b)
	}
	part := v - a.v
	err := math.Abs((a.v-(v-part))+(b.v-part)) + a.err + b.err
	if err == 0 {
		return exact(v)
	}
	return number{v, up(err)}
}

func (a number) mul(b number) number {
	v := float64(a.v * b.v) // the conversion forbids fusing
	if !finite(v) {
		return overflow(v, a, b)
	}
	if a == exact(0) || b == exact(0) {
		return exact(0)
	}
	err := math.Abs(math.FMA(a.v, b.v, -v))
	if err == 0 && a.err == 0 && b.err == 0 && math.Abs(v) > tiny {
		return exact(v)
	}
	return number{v, up(err + math.Abs(a.v)*b.err + math.Abs(b.v)*a.err + a.err*b.err)}
}

func (a number) div(b number) number {
	if b == exact(0) {
		fail("it divides by a constant zero")
	}
	if math.Abs(b.v) <= 2*b.err {
		refuse("a division by a constant that its rounding may make zero")
	}
	v := a.v / b.v
	if !finite(v) {
		return overflow(v, a, b)
	}
	if a == exact(0) || !finite(b.v) {
		return exact(0)
	}
	var err float64
	if math.FMA(v, b.v, -a.v) != 0 || math.Abs(a.v) < tiny {
		err = up(math.Abs(v) * 0x1p-53)
	}
	if a.err != 0 || b.err != 0 {
		err = up(err + up(a.err+(math.Abs(v)+err)*b.err)/(math.Abs(b.v)-b.err))
	}
	return number{v, err}
}

// larger is the maximum, which moves no further than its operands do.
func (a number) larger(b number) number { return number{max(a.v, b.v), max(a.err, b.err)} }

// ends encloses the number.
func (a number) ends() (lo, hi float64) {
	if a.err == 0 {
		return a.v, a.v
	}
	return math.Nextafter(a.v-a.err, math.Inf(-1)), math.Nextafter(a.v+a.err, math.Inf(1))
}

// rounded is the number as a format holds it.
func (a number) rounded(format graph.Format) number {
	lo, hi := a.ends()
	lo, hi = format.Round(lo), format.Round(hi)
	if lo == hi {
		return exact(lo)
	}
	return number{format.Round(a.v), up(hi - lo)}
}

// apply is f of the number.
func (a number) apply(f relax.Func) number {
	const maxPower = 64 // beyond which only trivial powers are exact
	v := f.Eval(a.v)
	lo, hi := a.ends()
	switch {
	case f.Kind == relax.ReLU:
		if hi <= 0 {
			return exact(0)
		}
		return number{v, a.err}
	case f.Stepwise():
		if f.Eval(lo) != f.Eval(hi) {
			refuse("a step in a constant that its rounding decides")
		}
		return exact(v)
	case f.Kind == relax.Reciprocal:
		return exact(1).div(a)
	case !finite(v):
		fail("arithmetic on its constants gives %v", v)
	case f.Kind == relax.Pow && f.Param == math.Trunc(f.Param) && f.Param >= 0 && f.Param <= maxPower:
		power := exact(1)
		for range int(f.Param) {
			power = power.mul(a)
		}
		return power
	case f.Kind == relax.Sqrt && lo >= 0:
		if a.err == 0 && exact(v).mul(exact(v)) == a {
			return exact(v)
		}
		return number{v, up(v*0x1p-53 + a.err/v)}
	case a == exact(0) && f.Kind != relax.Softplus, a == exact(1) && f.Kind == relax.Log:
		return exact(v) // 0, 1/2 or 1
	}
	lo, hi = f.Range(lo, hi)
	return number{v, up(max(hi-v, v-lo))}
}
