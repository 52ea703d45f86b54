package crown

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
)

func rational(x float64) *big.Rat { return new(big.Rat).SetFloat64(x) }

// height is the exact value of a plane at x.
func height(p plane, x []float64) *big.Rat {
	sum := rational(p.peak)
	for d, a := range p.slopes {
		corner := p.lo[d]
		if a > 0 {
			corner = p.hi[d]
		}
		term := rational(x[d])
		sum.Add(sum, term.Mul(term.Sub(term, rational(corner)), rational(a)))
	}
	return sum
}

func TestClipByHand(t *testing.T) {
	p := plane{peak: 1, slopes: []float64{2, -4, 0}, lo: []float64{0, 0, 0}, hi: []float64{1, 1, 1}} // 2x - 4y - 1
	if got := p.raised(2).intercept(); math.Abs(got-1) > 1e-12 {
		t.Errorf("got the intercept %v, want 1", got)
	}
	lo, hi := slices.Clone(p.lo), slices.Clone(p.hi)
	upper := p.clip(lo, hi)
	if !floats.EqualApprox(slices.Concat([]float64{upper}, lo, hi), []float64{1, 0.5, 0, 0, 1, 0.25, 1}, 1e-12) {
		t.Errorf("got the bound %v, from %v to %v", upper, lo, hi)
	}
	for peak, want := range map[float64]float64{1: -1, math.Inf(1): math.Inf(1), math.NaN(): math.Inf(1)} {
		p.peak, lo, hi = peak, []float64{0, 0.5, 0}, []float64{1, 1, 1}
		if got := p.clip(lo, hi); !(got >= want && got <= want+1e-12) || !slices.Equal(lo, []float64{0, 0.5, 0}) || !slices.Equal(hi, p.hi) {
			t.Errorf("peak %v: got the bound %v, from %v to %v", peak, got, lo, hi)
		}
	}
}

func TestOpposedPlanesCancel(t *testing.T) {
	lo, hi := []float64{0}, []float64{1}
	planes := []plane{{0.25, []float64{1}, lo, hi}, {0.25, []float64{-1}, lo, hi}} // x - 3/4 and 1/4 - x
	if got := mixture(planes, []float64{0.5, 0.5}, make([]float64, 1)); math.Abs(got.peak+0.25) > 1e-12 || got.slopes[0] != 0 {
		t.Errorf("got %+v, want the constant -1/4", got)
	}
}

// randomPlanes share a box, at one of whose corners each is within rounding of 0.
func randomPlanes(r *rand.Rand, n int) (planes []plane, corner []float64) {
	number := func() float64 { return r.NormFloat64() * math.Pow(10, float64(r.IntN(7)-3)) }
	var lo, hi []float64
	for d := range 1 + r.IntN(4) {
		lo = append(lo, number())
		hi = append(hi, lo[d]+math.Abs(number()))
		corner = append(corner, [...]float64{lo[d], hi[d]}[r.IntN(2)])
	}
	for range n {
		p := plane{lo: lo, hi: hi}
		for range lo {
			p.slopes = append(p.slopes, number())
		}
		fall, _ := height(p, corner).Float64()
		p.peak = math.Nextafter(-fall, math.Inf(1))
		planes = append(planes, p)
	}
	return planes, corner
}

func TestClipKeepsEveryPointAtOrAboveZero(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 1000 {
		planes, x := randomPlanes(r, 1)
		p := planes[0]
		lo, hi := slices.Clone(p.lo), slices.Clone(p.hi)
		for d := range x {
			if r.IntN(3) > 0 {
				lo[d], hi[d] = x[d], x[d]
			}
		}
		kept := rational(p.clip(lo, hi)).Cmp(height(p, x)) >= 0
		for d := range x {
			kept = kept && lo[d] <= x[d] && x[d] <= hi[d]
		}
		if !kept {
			t.Fatalf("%+v loses %v: got %v to %v", p, x, lo, hi)
		}
	}
}

func TestMixtureLiesAboveTheWeightedSum(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 0))
	for range 1000 {
		planes, x := randomPlanes(r, 3)
		weights, sum := []float64{r.Float64(), r.Float64(), r.Float64() - 0.5}, new(big.Rat)
		for i, p := range planes {
			term := height(p, x)
			sum.Add(sum, term.Mul(term, rational(max(weights[i], 0))))
		}
		if mixed := mixture(planes, weights, make([]float64, len(x))); height(mixed, x).Cmp(sum) < 0 {
			t.Fatalf("%+v lies below %v of %+v at %v", mixed, weights, planes, x)
		}
	}
}
