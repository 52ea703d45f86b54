package relax

import (
	"flag"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

var rounds = flag.Int("rounds", 100, "random ranges for each function")

var inf = math.Inf(1)

func everyFunc() []Func {
	var all []Func
	for kind := range Kind(len(table)) {
		params := []float64{0}
		switch kind {
		case Pow:
			params = []float64{0, 1, 2, 3, 4, 7, 40, -1, -2, -3, 0.5, 0.3, 1.5, -0.5, -2.7}
		case Piecewise: // has a test of its own
			continue
		case Elu:
			params = []float64{1, 0.2, 1.67326, 0, -0.5}
		}
		for _, p := range params {
			all = append(all, Func{Kind: kind, Param: p})
		}
	}
	return all
}

func forEveryFunc(t *testing.T, test func(*testing.T, Func, *rand.Rand)) {
	for i, f := range everyFunc() {
		t.Run(f.String(), func(t *testing.T) { test(t, f, rand.New(rand.NewPCG(1, uint64(i)))) })
	}
}

var landmarks = []float64{
	0, 0.5, 1, 1.5, 2, 3, math.Sqrt2, 1.4185, 0.7517915246935645, math.Pi / 2, math.Pi, 100 * math.Pi, 38.5, 709.6,
	745, 5e-324, 1e-310, 1e-160, farthestWave, farthestStair, 1 << 52, 1 << 53, 1e154, math.MaxFloat64, inf,
}

func randomNumber(r *rand.Rand) float64 {
	sign := float64(2*r.IntN(2) - 1)
	switch r.IntN(6) {
	case 0:
		return sign * landmarks[r.IntN(len(landmarks))]
	case 1:
		return sign * math.Ldexp(1+r.Float64(), r.IntN(2097)-1074)
	case 2:
		return sign * math.Ldexp(1+r.Float64(), r.IntN(60)-30)
	}
	return 4 * r.NormFloat64()
}

// randomRange is tiny, huge, degenerate or ordinary, and mostly within the domain.
func randomRange(f Func, r *rand.Rand) (lo, hi float64) {
	lo, hi = randomNumber(r), randomNumber(r)
	switch r.IntN(12) {
	case 0:
		hi = lo
	case 1:
		hi = math.Nextafter(lo, hi)
	case 2, 3:
		width := math.Ldexp(1, -r.IntN(55))
		lo, hi = lo-width*r.Float64(), lo+width*r.Float64()
	}
	lo, hi = min(lo, hi), max(lo, hi)
	if _, _, ok := f.facts().domain.admit(lo, hi); !ok && r.IntN(8) > 0 {
		lo, hi = foldInto(f.facts().domain, lo), foldInto(f.facts().domain, hi)
	}
	return min(lo, hi), max(lo, hi)
}

// foldInto maps a number into a domain, or onto its edge.
func foldInto(d domain, x float64) float64 {
	switch d {
	case upToOne, belowOne:
		return math.Tanh(x)
	case fromOne:
		return 1 + math.Abs(x)
	}
	return math.Abs(x)
}

// grid lists finite points of [lo, hi] in order: evenly spread, near the ends, and around landmarks.
func grid(lo, hi float64) []float64 {
	lo, hi = max(lo, -math.MaxFloat64), min(hi, math.MaxFloat64)
	var xs []float64
	for i := range 65 {
		part := float64(i) / 64
		xs = append(xs, lo*(1-part)+hi*part, lo+7*part, hi-7*part, 8*part-4)
	}
	for _, x := range append([]float64{lo, hi, math.Ceil(lo), math.Floor(hi), math.Round(lo) + 0.5, math.Round(hi) - 0.5}, landmarks...) {
		for _, x := range []float64{x, -x} {
			xs = append(xs, x, math.Nextafter(x, inf), math.Nextafter(x, -inf))
		}
	}
	xs = slices.DeleteFunc(xs, func(x float64) bool { return !(lo <= x && x <= hi) })
	slices.Sort(xs)
	return slices.Compact(xs)
}

// closest finds where a line comes nearest to crossing f. The line is below f if side is 1.
func closest(f Func, l Line, side float64, xs []float64) float64 {
	gap := func(x float64) float64 { return side * (f.Eval(x) - math.FMA(l.Slope, x, l.Offset)) }
	at, least := 0, inf
	for i, x := range xs {
		if g := gap(x); g < least {
			at, least = i, g
		}
	}
	a, b := xs[max(at-1, 0)], xs[min(at+1, len(xs)-1)]
	for range 50 {
		if third := b/3 - a/3; gap(a+third) < gap(b-third) {
			b -= third
		} else {
			a += third
		}
	}
	if gap(a) < least {
		return a
	}
	return xs[at]
}

// checkLine tests a line at the range's ends and its closest point, with no tolerance.
func checkLine(t *testing.T, f Func, l Line, side float64, xs []float64, known map[float64]*big.Float) bool {
	t.Helper()
	if math.IsNaN(l.Offset) || l.Slope != single(l.Slope) || !finite(l.Offset) && (l.Slope != 0 || l.Offset*side > 0) {
		t.Errorf("line %v is malformed", l)
		return false
	}
	for _, x := range []float64{xs[0], xs[len(xs)-1], closest(f, l, side, xs)} {
		if known[x] == nil {
			known[x] = oracle(f, x)
		}
		height := add(widen(mul(exactly(l.Slope), exactly(x)), 2400), exactly(l.Offset))
		if float64(height.Cmp(known[x]))*side > 0 {
			t.Errorf("at %v the line %v on side %v is %.20g, and the function %.20g", x, l, side, height, known[x])
			return false
		}
	}
	return true
}

func TestRangeAndHullEnclose(t *testing.T) {
	forEveryFunc(t, func(t *testing.T, f Func, r *rand.Rand) {
		for range *rounds {
			lo, hi := randomRange(f, r)
			h := f.Hull(lo, hi)
			least, most := f.Range(lo, hi)
			from, to, ok := f.facts().domain.admit(lo, hi)
			if !ok && (least != -inf || most != inf || h != flatHull(-inf, inf)) {
				t.Fatalf("outside the domain, [%v, %v] gives [%v, %v] and %v", lo, hi, least, most, h)
			}
			xs, known := grid(from, to), map[float64]*big.Float{}
			if !ok || len(xs) == 0 {
				continue
			}
			for side, lines := range map[float64][]Line{1: append(h.Below[:], Line{0, least}), -1: append(h.Above[:], Line{0, most})} {
				for _, l := range slices.Compact(lines) {
					if !checkLine(t, f, l, side, xs, known) {
						t.Fatalf("on [%v, %v]", lo, hi)
					}
				}
			}
		}
	})
}

// The allowances must be well above the errors seen, so that they hold on other processors too.
func TestErrorsAreWellWithinAllowances(t *testing.T) {
	forEveryFunc(t, func(t *testing.T, f Func, r *rand.Rand) {
		for range *rounds {
			x, _ := randomRange(f, r)
			p := f.facts().at(x, f.Param)
			if !finite(x) || !finite(p.y) {
				continue
			}
			miss := sub(oracle(f, x), exactly(p.y))
			if miss.Abs(miss).Cmp(exactly(p.yErr/8)) > 0 || f.Eval(x) != p.y {
				t.Fatalf("at %v the value %v is off by %.3g, with an allowance of %g", x, p.y, miss, p.yErr)
			}
			if f.Stepwise() || math.Abs(x) < 1e-3 || math.Abs(x) > 1e3 || !finite(p.dy) || slices.Contains(f.facts().knots, x) {
				continue
			}
			if d := f.facts().domain; d >= upToOne && d <= fromOne && math.Abs(math.Abs(x)-1) < 1e-6 {
				continue // too steep for a difference
			}
			// A central difference in the oracle's precision.
			step := math.Nextafter(math.Abs(x), inf) - math.Abs(x)
			miss = sub(quo(sub(oracle(f, x+step), oracle(f, x-step)), exactly(2*step)), exactly(p.dy))
			if miss.Abs(miss).Cmp(exactly(p.dyErr/8+1e-24*math.Abs(p.y))) > 0 {
				t.Fatalf("at %v the slope %v is off by %.3g, with an allowance of %g", x, p.dy, miss, p.dyErr)
			}
		}
	})
}

// envelope is the height at x of the convex envelope of the points (xs, ys).
func envelope(xs, ys []float64, x float64) float64 {
	noise := 1e-14 * max(slices.Max(ys), -slices.Min(ys))
	var hull []int
	for i := range xs {
		for n := len(hull); n > 1; n-- {
			a, b := hull[n-2], hull[n-1]
			if ys[b]+noise < ys[a]+(ys[i]-ys[a])*((xs[b]-xs[a])/(xs[i]-xs[a])) {
				break
			}
			hull = hull[:n-1]
		}
		hull = append(hull, i)
	}
	for xs[hull[1]] < x {
		hull = hull[1:]
	}
	a, b := hull[0], hull[1]
	return ys[a] + (ys[b]-ys[a])*(x-xs[a])/(xs[b]-xs[a])
}

// inwardTouches is where the lines of an S-shaped function touch its envelope, on the side 1 below or -1 above.
func inwardTouches(f Func, lo, hi, side float64) [3]float64 {
	if side < 0 {
		mirrored := inwardTouches(f, -hi, -lo, 1)
		return [3]float64{-mirrored[2], -mirrored[1], -mirrored[0]}
	}
	leaves, steepest := hi, 0.0 // the envelope follows the function up to where the line through hi touches
	for i := 0; i < 20000 && hi > 0; i++ {
		x := lo + (min(hi, 0)-lo)*float64(i)/20000
		if slope := (f.Eval(hi) - f.Eval(x)) / (hi - x); slope > steepest {
			leaves, steepest = x, slope
		}
	}
	middle := lo/2 + hi/2
	switch {
	case lo >= 0 || leaves == lo:
		return [3]float64{lo, middle, hi}
	case hi <= 0:
		return [3]float64{lo/2 + middle/2, middle, middle/2 + hi/2}
	case middle < leaves:
		return [3]float64{lo/2 + middle/2, middle, hi}
	}
	return [3]float64{lo/2 + leaves/2, lo/4 + leaves*3/4, hi}
}

func TestLinesTouchTheEnvelope(t *testing.T) {
	forEveryFunc(t, func(t *testing.T, f Func, r *rand.Rand) {
		for range *rounds {
			scale := math.Ldexp(1, r.IntN(8)-3)
			lo := scale * r.NormFloat64()
			if f.facts().domain != allReals {
				lo = math.Abs(lo) + 1e-3
			}
			hi := lo + scale*(0.01+2*r.Float64())
			switch f.facts().domain {
			case upToOne, belowOne:
				lo = 1.8*r.Float64() - 0.99
				hi = lo + (0.99-lo)*(0.1+0.9*r.Float64())
			case fromOne:
				lo, hi = lo+1, hi+1
			}
			xs := grid(lo, hi)
			for i := range 2000 {
				xs = append(xs, lo+(hi-lo)*float64(i)/2000)
			}
			xs = append(xs, clamp(ExpCap, lo, hi))
			slices.Sort(xs)
			xs = slices.Compact(xs)
			h := f.Hull(lo, hi)
			least, most := f.Range(lo, hi)
			if f.Kind == Gate { // its lines are the ends of its exact range, by definition
				if h != flatHull(f.Eval(lo), f.Eval(hi)) {
					t.Fatalf("on [%v, %v] the lines are %v", lo, hi, h)
				}
				continue
			}
			if size := max(-least, most); size > 1e30 || size < 1e-20 {
				continue // the slopes leave float32
			}
			slack := 2e-4*(most-least) + 1e-10*max(-least, most)
			for side, lines := range map[float64][3]Line{1: h.Below, -1: h.Above} {
				ys := make([]float64, len(xs))
				for i, x := range xs {
					ys[i] = side * f.Eval(x)
				}
				if got, want := min(side*least, side*most), slices.Min(ys); got < want-slack {
					t.Fatalf("on [%v, %v] the range [%v, %v] is loose, as the extreme is %v", lo, hi, least, most, side*want)
				}
				touches := [3]float64{lo, lo/2 + hi/2, hi}
				if f.facts().reach != nil {
					touches = inwardTouches(f, lo, hi, side)
				}
				for i, x := range touches {
					if got, want := side*(lines[i].Slope*x+lines[i].Offset), envelope(xs, ys, x); got < want-slack {
						t.Fatalf("on [%v, %v] line %d of side %v reaches %v, not %v", lo, hi, i, side, side*got, side*want)
					}
				}
			}
		}
	})
}

func TestExactRanges(t *testing.T) {
	nan := math.NaN()
	for _, c := range []struct {
		f                   Func
		lo, hi, least, most float64
	}{
		{Func{Kind: ReLU}, -1, 0.1, 0, 0.1},
		{Func{Kind: Sigmoid}, -inf, inf, 0, 1},
		{Func{Kind: Sigmoid}, 0, 1e3, 0.5, 1},
		{Func{Kind: Sigmoid}, nan, 1, -inf, inf},
		{Func{Kind: Sigmoid}, 2, 1, -inf, inf},
		{Func{Kind: Tanh}, -50, 0, -1, 0},
		{Func{Kind: Exp}, -1e4, 0, 0, 1},
		{Func{Kind: Log}, 0, 1, -inf, inf},
		{Func{Kind: Log}, 1, inf, 0, inf},
		{Func{Kind: Sqrt}, -1e-9, 4, 0, 2},
		{Func{Kind: Sqrt}, -1e-3, 4, -inf, inf},
		{Func{Kind: Sqrt}, -2e-20, -1e-20, -inf, inf},
		{Func{Kind: Reciprocal}, 0.5, 4, 0.25, 2},
		{Func{Kind: Reciprocal}, 0, 4, -inf, inf},
		{Func{Kind: Acos}, 1, 1 + 1e-9, 0, 0},
		{Func{Kind: Asin}, 0, 1.001, -inf, inf},
		{Func{Kind: Acosh}, 1 - 1e-9, 1, 0, 0},
		{Func{Kind: Atanh}, 0, 1, -inf, inf},
		{Func{Kind: Pow, Param: 2}, -3, 2, 0, 9},
		{Func{Kind: Pow, Param: nan}, 1, 2, -inf, inf},
		{Func{Kind: Sin}, 0, 2, 0, 1},
		{Func{Kind: Cos}, -1, 4, -1, 1},
		{Func{Kind: Elu, Param: 2}, -inf, 3, -2, 3},
		{Func{Kind: HardSwish}, -5, 4, -0.375, 4},
		{Func{Kind: Sign}, 0, 5e-324, 0, 1},
		{Func{Kind: Step}, -1, 0, 0, 0},
		{Func{Kind: Round}, 0.5, 2.5, 0, 2},
	} {
		if least, most := c.f.Range(c.lo, c.hi); least != c.least || most != c.most {
			t.Errorf("%v on [%v, %v] is [%v, %v], want [%v, %v]", c.f, c.lo, c.hi, least, most, c.least, c.most)
		}
	}
}

func TestSplit(t *testing.T) {
	for _, c := range []struct {
		kind         Kind
		lo, hi, want float64
	}{
		{ReLU, -0.01, 5, 0}, {ReLU, 1, 5, 3}, {Sigmoid, -1, 3, 0}, {Sigmoid, -0.25, 8.25, 4}, {Exp, -1, 3, 1},
		{Reciprocal, -0.01, 5, 0}, {Sin, 2, 5, math.Pi}, {Cos, 1, 3, math.Pi / 2}, {HardSwish, -4, 9, 3},
		{Asin, 0.9, 4, 1}, {Atanh, -1.1, 0.9, -1}, {Acos, -0.25, 0.75, 0}, {Acosh, 0, 9, 1},
		{Sign, -9, 1, 0}, {Floor, 0.9, 1.8, 1}, {Trunc, -1.2, 0.9, -1}, {Round, 0.4, 1.2, 0.5}, {Exp, -inf, inf, 0},
	} {
		if got := (Func{Kind: c.kind}).Split(c.lo, c.hi); got != c.want {
			t.Errorf("%v splits [%v, %v] at %v, want %v", Func{Kind: c.kind}, c.lo, c.hi, got, c.want)
		}
	}
	forEveryFunc(t, func(t *testing.T, f Func, r *rand.Rand) {
		for range 10 * *rounds {
			lo, hi := randomRange(f, r)
			if x := f.Split(lo, hi); math.Nextafter(lo, inf) < hi && !(lo < x && x < hi) {
				t.Fatalf("[%v, %v] is split at %v", lo, hi, x)
			}
		}
	})
}

func TestSlopeAndShape(t *testing.T) {
	forEveryFunc(t, func(t *testing.T, f Func, r *rand.Rand) {
		rising, level := f.Kind != CappedExp, true // which levels off further out
		for x := -3.99; x < 4; x += 0.25 {
			rise := f.Eval(x+1e-6) - f.Eval(x-1e-6)
			rising = rising && rise > 0 && f.Eval(x+0.25) > f.Eval(x)
			level = level && rise == 0
			_, slope := f.Tangent(x)
			if f.Stepwise() && !(slope > 0) || !f.Stepwise() && math.Abs(slope-rise/2e-6) > 1e-6*(1+math.Abs(slope)) {
				t.Errorf("the slope at %v is %v, and the difference quotient %v", x, slope, rise/2e-6)
			}
		}
		if f.Increasing() != rising || f.Stepwise() != (level && f != Func{Kind: Pow, Param: 0}) {
			t.Errorf("Increasing is %v and Stepwise is %v", f.Increasing(), f.Stepwise())
		}
		for range *rounds {
			x := randomNumber(r)
			if _, slope := f.Tangent(x); !finite(slope) {
				t.Errorf("the slope at %v is not finite", x)
			}
		}
	})
}

func TestNothingIsAllocated(t *testing.T) {
	forEveryFunc(t, func(t *testing.T, f Func, _ *rand.Rand) {
		if n := testing.AllocsPerRun(10, func() { f.Hull(-2, 5); f.Hull(1, 30); f.Range(1, 2) }); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

func BenchmarkHullAndRange(b *testing.B) {
	for _, f := range []Func{{Kind: Sigmoid}, {Kind: Tanh}, {Kind: Exp}, {Kind: Reciprocal}, {Kind: Pow, Param: 2}, {Kind: Sin}, {Kind: Gelu}, {Kind: Sign}} {
		r := rand.New(rand.NewPCG(1, 2))
		var ranges [256][2]float64
		for i := range ranges {
			lo := 2*r.NormFloat64() - 1
			if f.Kind == Reciprocal {
				lo = math.Abs(lo)
			}
			ranges[i] = [2]float64{lo, lo + 4*r.Float64()}
		}
		b.Run("Hull/"+f.String(), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				f.Hull(ranges[i%256][0], ranges[i%256][1])
			}
		})
		b.Run("Range/"+f.String(), func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				f.Range(ranges[i%256][0], ranges[i%256][1])
			}
		})
	}
}
