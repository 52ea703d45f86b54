package claim

import (
	"math"
	"math/rand/v2"
	"testing"
)

func square(int) (lo, hi float64) { return -1, 1 }

func TestDropByHand(t *testing.T) {
	ball := func(norm int, radius float64) *Claim {
		return &Claim{balls: []Ball{{norm, []int{0, 1}, []float64{0, 0}, []float64{1, 1}, radius}}}
	}
	choice := func(options ...Box) *Claim { return &Claim{choices: []Choice{{[]int{0, 1}, options}}} }
	point := func(x ...float64) Box { return Box{x, x} }
	for name, c := range map[string]struct {
		claim *Claim
		want  float64 // of the peak 7
	}{
		"a disc":                   {ball(2, 1), 2},
		"a disc that the box cuts": {ball(2, 1.3), 3 - 3*math.Sqrt(0.69)},
		"a disc around the box":    {ball(2, 2), 0},
		"a diamond":                {ball(1, 1), 3},
		"a diamond that is cut":    {ball(1, 1.5), 1.5},
		"one of two is hot":        {choice(point(1, 0), point(0, 1), point(2, 2)), 3},
		"no option is in the box":  {choice(point(2, 2)), inf},
	} {
		if got := c.claim.Drop([]float64{3, 4}, square); got > c.want || got < c.want-1e-9 {
			t.Errorf("%s: the drop is %v, want just under %v", name, got, c.want)
		}
	}
}

func TestNoPointOfABallIsAboveThePeak(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		b, box := Ball{Norm: 1 + r.IntN(2)}, Box{}
		var slopes []float64
		loss := 0.0 // of a point that is in the box and just inside the ball
		for i := range 1 + r.IntN(4) {
			x, centre, scale, slope := r.NormFloat64(), r.NormFloat64(), math.Exp(r.NormFloat64()), r.NormFloat64()
			lo, hi := x-max(0, r.NormFloat64()), x+max(0, r.NormFloat64())
			b.Inputs, b.Centre, b.Scale = append(b.Inputs, i), append(b.Centre, centre), append(b.Scale, scale)
			box.Lower, box.Upper, slopes = append(box.Lower, lo), append(box.Upper, hi), append(slopes, slope)
			b.Radius += math.Pow(math.Abs(x-centre)/scale, float64(b.Norm))
			loss += peak(slope, lo, hi) - slope*x
		}
		b.Radius = math.Pow(b.Radius, 1/float64(b.Norm)) * (1 + 1e-14)
		if drop := b.drop(slopes, func(i int) (lo, hi float64) { return box.Lower[i], box.Upper[i] }); drop > loss {
			t.Fatalf("%+v in %v: the plane %v drops by %v, but at some point only by %v", b, box, slopes, drop, loss)
		}
	}
}
