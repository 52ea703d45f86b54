package cells

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// interval is a closed range. Its operations round outward only where they round at all, so a sum of truth values
// stays exact, and so does a threshold.
type interval struct{ lo, hi float64 }

var (
	inf        = math.Inf(1)
	everything = interval{-inf, inf}
	zero, one  = point(0), point(1)
)

func point(x float64) interval { return interval{x, x} }

// around holds the numbers within some distance of x.
func around(x, distance float64) interval { return point(x).plus(interval{-distance, distance}) }

func (a interval) isPoint() bool   { return a.lo == a.hi }
func (a interval) finite() bool    { return -inf < a.lo && a.hi < inf }
func (a interval) width() float64  { return a.hi - a.lo }
func (a interval) middle() float64 { return a.lo/2 + a.hi/2 }
func (a interval) size() float64   { return max(-a.lo, a.hi) }

func (a interval) hull(b interval) interval { return interval{min(a.lo, b.lo), max(a.hi, b.hi)} }

// signed is the interval times 1 or -1.
func (a interval) signed(sign float64) interval {
	if sign < 0 {
		return interval{-a.hi, -a.lo}
	}
	return a
}

// outward widens an interval whose ends are rounded to the nearest, or are NaN.
func (a interval) outward() interval {
	if !(a.lo <= a.hi) {
		return everything
	}
	return interval{math.Nextafter(a.lo, -inf), math.Nextafter(a.hi, inf)}
}

func (a interval) plus(b interval) interval {
	sum := interval{a.lo + b.lo, a.hi + b.hi}
	if graph.SumErr(a.lo, b.lo) == 0 && graph.SumErr(a.hi, b.hi) == 0 {
		return sum
	}
	return sum.outward()
}

func (a interval) times(b interval) interval {
	switch {
	case a == zero || b == zero:
		return zero
	case a == one || a == point(-1):
		return b.signed(a.lo)
	case a.isPoint() && b.isPoint():
		return product(a.lo, b.lo)
	}
	return product(a.lo, b.lo).hull(product(a.lo, b.hi)).hull(product(a.hi, b.lo)).hull(product(a.hi, b.hi))
}

// product holds x·y.
func product(x, y float64) interval {
	const tiny = 1e-280 // below which the remainder of a product may underflow
	p := float64(x * y)
	switch {
	case x == 0 || y == 0:
		return zero
	case math.Abs(p) > tiny && math.FMA(x, y, -p) == 0:
		return point(p)
	}
	return point(p).outward()
}

// over holds the quotients by some numbers, which are all on one side of 0.
func (a interval) over(b interval) interval {
	quotient := func(x, y float64) interval {
		if product(x/y, y) == point(x) {
			return point(x / y)
		}
		return point(x / y).outward()
	}
	return quotient(a.lo, b.lo).hull(quotient(a.lo, b.hi)).hull(quotient(a.hi, b.lo)).hull(quotient(a.hi, b.hi))
}

func (a interval) through(f relax.Func) interval {
	if f.Kind == relax.ReLU { // most functions are, and Range takes several times as long
		return interval{max(a.lo, 0), max(a.hi, 0)}
	}
	lo, hi := f.Range(a.lo, a.hi)
	return interval{lo, hi}
}

// weightOf holds the true value of one of a layer's weights.
func weightOf(a *graph.Affine, w float64) interval {
	if a.WeightErr == 0 {
		return point(w)
	}
	return around(w, product(math.Abs(w), a.WeightErr).hi)
}

// biasOf holds the true value of one of a layer's biases.
func biasOf(a *graph.Affine, row int) interval { return around(a.Bias[row], a.BiasErrOf(row)) }
