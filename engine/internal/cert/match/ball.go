package match

import (
	"math"

	"deepmip/engine/internal/model/graph"
)

// ball is the numbers within rad of mid. Its operations keep rad at 0 for as long as they are exact.
type ball struct{ mid, rad float64 }

var one = exactly(1)

func exactly(x float64) ball { return ball{mid: x} }

// between holds the numbers from lo to hi. It is not finite unless they are.
func between(lo, hi float64) ball {
	if lo == hi {
		return exactly(lo)
	}
	mid := lo/2 + hi/2
	return ball{mid, up(max(hi-mid, mid-lo))}
}

// up exceeds the true result of a few sums and products of positive numbers.
func up(x float64) float64 { return x * (1 + 0x1p-50) }

// underflow exceeds what a few products or quotients may lose near 0.
const underflow = 1e-300

// quotient is at least a/b, for positive numbers. It is 0 only if a is.
func quotient(a, b float64) float64 {
	if a == 0 {
		return 0
	}
	return max(up(a/b), underflow)
}

func (a ball) size() float64 { return up(math.Abs(a.mid) + a.rad) }

func (a ball) plus(b ball) ball {
	return ball{a.mid + b.mid, up(a.rad + b.rad + graph.SumErr(a.mid, b.mid))}
}

func (a ball) minus(b ball) ball { return a.plus(ball{-b.mid, b.rad}) }

func (a ball) times(b ball) ball {
	if a == (ball{}) || b == (ball{}) {
		return ball{}
	}
	p := float64(a.mid * b.mid) // not fused into what follows
	rad := math.Abs(math.FMA(a.mid, b.mid, -p)) + math.Abs(a.mid)*b.rad + a.rad*(math.Abs(b.mid)+b.rad)
	if a.rad+b.rad > 0 || math.Abs(p) < 1e-280 {
		rad += underflow
	}
	return ball{p, up(rad)}
}

// over divides by a ball that is no wider than a rounding.
func (a ball) over(b ball) ball {
	q := a.mid / b.mid
	return ball{q, quotient(2*a.minus(b.times(exactly(q))).size(), math.Abs(b.mid))}
}
