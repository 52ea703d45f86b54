package graph

import "math"

// Intervals encloses every value of g for inputs between lower and upper, by plain interval arithmetic.
// Any end may be infinite. It allows for the errors of the weights, and for its own rounding.
func Intervals(g *Graph, lower, upper []float64) (lo, hi []float64) {
	return IntervalsGiven(g, lower, upper, nil)
}

// Arguments holds proved ranges of the arguments of some elementwise functions, by their results.
type Arguments map[Value][2]float64

// IntervalsGiven is Intervals with the help of better bounds.
func IntervalsGiven(g *Graph, lower, upper []float64, known Arguments) (lo, hi []float64) {
	lo, hi = make([]float64, g.Len()), make([]float64, g.Len())
	copy(lo, lower)
	copy(hi, upper)
	for i, layer := range g.Layers {
		start := int(g.Start(i))
		switch l := layer.(type) {
		case *Affine:
			sumIntervals(l, start, lo, hi)
		case *Apply:
			for j, v := range l.In {
				least, most := lo[v], hi[v]
				if better, ok := known[Value(start+j)]; ok && better[0] <= better[1] {
					least, most = max(least, better[0]), min(most, better[1])
				}
				lo[start+j], hi[start+j] = l.F.Range(least, most)
			}
		case *Product:
			for j, a := range l.A {
				b := l.B[j]
				corners := [...]float64{lo[a] * lo[b], lo[a] * hi[b], hi[a] * lo[b], hi[a] * hi[b]}
				lo[start+j] = math.Nextafter(min(corners[0], corners[1], corners[2], corners[3]), math.Inf(-1))
				hi[start+j] = math.Nextafter(max(corners[0], corners[1], corners[2], corners[3]), math.Inf(1))
			}
		}
		for v := start; v < start+layer.Len(); v++ {
			if !(lo[v] < math.Inf(1)) {
				lo[v] = math.Inf(-1)
			}
			if !(hi[v] > math.Inf(-1)) {
				hi[v] = math.Inf(1)
			}
		}
	}
	return lo, hi
}

func sumIntervals(a *Affine, start int, lo, hi []float64) {
	type sum struct {
		lo, hi, loSize, hiSize float64
		terms                  int
	}
	sums := make([]sum, a.Len())
	a.Each(func(e Entry) {
		if e.W == 0 {
			return
		}
		least, most := e.W*lo[e.Col], e.W*hi[e.Col]
		if e.W < 0 {
			least, most = most, least
		}
		s := &sums[e.Row]
		*s = sum{s.lo + least, s.hi + most, s.loSize + math.Abs(least), s.hiSize + math.Abs(most), s.terms + 1}
	})
	for row, s := range sums {
		rounding := float64(s.terms+4) * 0x1p-52
		relative, absolute := (a.WeightErr+rounding)*(1+rounding), rounding*math.Abs(a.Bias[row])+1e-300
		absolute += a.BiasErrOf(row) * (1 + rounding)
		lo[start+row] = s.lo + a.Bias[row] - (relative*s.loSize + absolute)
		hi[start+row] = s.hi + a.Bias[row] + (relative*s.hiSize + absolute)
		if !(a.WeightErr < 1) { // a weight may then change its sign
			lo[start+row], hi[start+row] = math.Inf(-1), math.Inf(1)
		}
	}
}

// Sizes lists the largest magnitude in each of some ranges.
func Sizes(lo, hi []float64) []float64 {
	sizes := make([]float64, len(lo))
	for v := range sizes {
		sizes[v] = max(-lo[v], hi[v])
	}
	return sizes
}

// Needs marks the values that some values depend on, and those values themselves. A weight of 0
// disconnects only an input: anything else may overflow on a machine.
func (g *Graph) Needs(values []Value) []bool {
	needed := make([]bool, g.Len())
	for _, v := range values {
		needed[v] = true
	}
	for i := len(g.Layers) - 1; i >= 0; i-- {
		own := needed[g.Start(i):g.Start(i+1)]
		switch l := g.Layers[i].(type) {
		case *Affine:
			l.Each(func(e Entry) { needed[e.Col] = needed[e.Col] || own[e.Row] && (e.W != 0 || int(e.Col) >= g.Inputs) })
		case *Apply:
			for j, v := range l.In {
				needed[v] = needed[v] || own[j]
			}
		case *Product:
			for j, a := range l.A {
				needed[a], needed[l.B[j]] = needed[a] || own[j], needed[l.B[j]] || own[j]
			}
		}
	}
	return needed
}
