package relax

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

func rational(x float64) *big.Rat { return new(big.Rat).SetFloat64(x) }

func (p *Polyline) exactly(x float64) *big.Rat {
	i, _ := slices.BinarySearch(p.X, x)
	from, slope := max(i-1, 0), rational(p.Left)
	if i == len(p.X) {
		slope = rational(p.Right)
	} else if i > 0 {
		slope.Sub(rational(p.Y[i]), rational(p.Y[from]))
		slope.Quo(slope, new(big.Rat).Sub(rational(p.X[i]), rational(p.X[from])))
	}
	y := new(big.Rat).Sub(rational(x), rational(p.X[from]))
	return y.Add(y.Mul(y, slope), rational(p.Y[from]))
}

func TestPolylinesAreEnclosedTightly(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		p := &Polyline{Left: float64(r.IntN(3) - 1), Right: r.NormFloat64()}
		for x := -3 * r.Float64(); len(p.X) == 0 || r.IntN(8) > 0; x += r.Float64() {
			p.X, p.Y = append(p.X, x), append(p.Y, r.NormFloat64())
		}
		f := Func{Kind: Piecewise, Shape: p}
		lo := []float64{3 * r.NormFloat64(), p.X[0]}[r.IntN(2)]
		hi := lo + math.Exp(2*r.NormFloat64())
		from, to := p.inside(lo, hi)
		h := f.Hull(lo, hi)
		least, most := f.Range(lo, hi)
		below := append(h.Below[:], Line{0, least})
		above := append(h.Above[:], Line{0, most})
		for i, line := range slices.Concat(below, above) {
			nearest := math.Inf(1)
			for _, x := range append([]float64{lo, hi}, p.X[from:to]...) {
				gap := new(big.Rat).Mul(rational(line.Slope), rational(x))
				gap.Add(gap, rational(line.Offset)).Sub(gap, p.exactly(x))
				if i < len(below) {
					gap.Neg(gap)
				}
				if gap.Sign() < 0 {
					t.Fatalf("line %d, %v, crosses %v at %v", i, line, p, x)
				}
				size, _ := gap.Float64()
				nearest = min(nearest, size)
			}
			if nearest > 1e-9 {
				t.Fatalf("line %d, %v, keeps %v away from %v", i, line, nearest, p)
			}
		}
		if at := f.Split(lo, hi); !(lo < at && at < hi) || from < to && !slices.Contains(p.X, at) {
			t.Fatalf("[%v, %v] is split at %v, with kinks at %v", lo, hi, at, p.X)
		}
	}
}

func TestPolylinesOnUnboundedRanges(t *testing.T) {
	inf := math.Inf(1)
	level := Func{Kind: Piecewise, Shape: &Polyline{X: []float64{0, 1}, Y: []float64{2, 3}}}
	if lo, hi := level.Range(-inf, inf); !(1.99 < lo && lo <= 2 && 3 <= hi && hi < 3.01) {
		t.Errorf("level tails give [%v, %v]", lo, hi)
	}
	rising := Func{Kind: Piecewise, Shape: &Polyline{X: []float64{0}, Y: []float64{0}, Right: 1}}
	for _, hi := range []float64{inf, math.NaN()} {
		if above := rising.Hull(0, hi).Above[1]; above.Offset != inf {
			t.Errorf("up to %v, the line above is %v", hi, above)
		}
	}
}

func TestStraightRangesHoldNoKink(t *testing.T) {
	f := Func{Kind: Piecewise, Shape: &Polyline{X: []float64{0.1, 1}, Y: []float64{0, 1}}}
	for _, c := range []struct {
		lo, hi float64
		want   bool
	}{{-1, 0.1, true}, {0.1, 1, true}, {-1, float64(float32(0.1)), true}, {0, 0.5, false}, {0.5, 2, false}} {
		if got := f.Straight(c.lo, c.hi); got != c.want {
			t.Errorf("[%v, %v]: got %v", c.lo, c.hi, got)
		}
	}
	if (Func{Kind: Tanh}).Straight(1, 2) {
		t.Error("tanh is straight")
	}
}
