package claim

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The argument of a root is often a sum of squares, and that of an arc cosine is often clipped. Then it
// reaches the very end of the domain, and the checker's ranges, which always allow for rounding, go
// beyond it. The intervals in this file move an end only when an operation really is inexact.

// arguments lists those that such intervals show to stay in their domains, in the boxes of some cases.
func (c *Claim) arguments(cases []int, slips []float64) (found []Argument) {
	g, layers := c.Graph, 0
	for k, layer := range g.Layers {
		if partial(layer) {
			layers = k + 1
		}
	}
	lower, upper := c.Hull(cases)
	inReals, onMachines := newEnclosure(g), newEnclosure(g)
	for i := range lower {
		inReals.ranges[i], onMachines.ranges[i] = interval{lower[i], upper[i]}, interval{lower[i], upper[i]}
		if slips != nil && slips[i] > 0 {
			onMachines.ranges[i] = onMachines.ranges[i].sign()
		}
	}
	for k, layer := range g.Layers[:layers] {
		inReals.enclose(k, graph.Rounding{})
		onMachines.enclose(k, g.Rounding(k))
		if !partial(layer) {
			continue
		}
		l := layer.(*graph.Apply)
		for _, v := range l.In {
			if x := onMachines.ranges[v]; Defined(l.F, x.lo, x.hi) {
				found = append(found, Argument{l.F, v, x.lo, x.hi, true})
			} else if x := inReals.ranges[v]; Defined(l.F, x.lo, x.hi) {
				found = append(found, Argument{l.F, v, x.lo, x.hi, false})
			}
		}
	}
	return found
}

// enclosure holds a range and a ray for each value of a graph.
type enclosure struct {
	*graph.Graph
	ranges []interval
	rays   []ray
}

// ray says that a value is |z| times a number in one interval where its base z is negative, and in
// another elsewhere. It finds the sign of |z|, which the graph holds as 2·relu(z) - z.
type ray struct {
	base               graph.Value
	negative, positive interval
}

func newEnclosure(g *graph.Graph) *enclosure {
	e := &enclosure{Graph: g}
	e.grow()
	return e
}

// grow makes room for the values that the graph has gained.
func (e *enclosure) grow() {
	e.ranges = append(e.ranges, make([]interval, e.Len()-len(e.ranges))...)
	for v := len(e.rays); v < e.Len(); v++ {
		e.rays = append(e.rays, ray{graph.Value(v), point(-1), point(1)})
	}
}

// enclose works out a layer. If it rounds, then only the signs of its operands tell anything.
func (e *enclosure) enclose(k int, r graph.Rounding) {
	start, rounds := e.Start(k), r.Format != graph.Exact
	out := e.ranges[start:e.Start(k+1)]
	keepsSign := r.Means == nil && r.Parts == nil && (r.Result == nil || r.Result.Absolute == 0)
	switch l := e.Layers[k].(type) {
	case *graph.Affine:
		e.sums(l, start, rounds)
	case *graph.Apply:
		for i, v := range l.In {
			out[i] = anything
			if x := e.ranges[v]; Defined(l.F, x.lo, x.hi) {
				out[i].lo, out[i].hi = l.F.Range(x.lo, x.hi)
			}
			if x := e.rays[v]; l.F.Kind == relax.ReLU && !rounds {
				e.rays[int(start)+i] = ray{x.base, x.negative.relu(), x.positive.relu()}
			}
		}
		relative := []relax.Kind{relax.ReLU, relax.Pow, relax.Sqrt, relax.Reciprocal, relax.Exp} // whose errors are
		keepsSign = keepsSign && (r.Result != nil || slices.Contains(relative, l.F.Kind))
	case *graph.Product:
		for i, a := range l.A {
			if out[i] = e.ranges[a].times(e.ranges[l.B[i]]); a == l.B[i] {
				out[i] = out[i].relu()
			}
		}
	}
	for i := range out {
		switch {
		case rounds && !keepsSign, r.Wraps(out[i].lo, out[i].hi):
			out[i] = anything
		case rounds:
			out[i] = out[i].sign()
		}
	}
}

func (e *enclosure) sums(a *graph.Affine, start graph.Value, rounds bool) {
	const unset, mixed = -1, -2 // bases of a sum so far
	out, rays := e.ranges[start:], slices.Repeat([]ray{{base: unset}}, a.Len())
	add := func(row int, x interval) {
		if rounds {
			x = x.sign()
		}
		out[row] = out[row].plus(x)
	}
	for row, bias := range a.Bias {
		x := point(bias)
		if a.BiasErr != nil {
			x = x.plus(interval{-a.BiasErr[row], a.BiasErr[row]})
		}
		if add(row, x); x != point(0) || rounds {
			rays[row].base = mixed
		}
	}
	factor := point(1).plus(interval{-a.WeightErr, a.WeightErr})
	a.Each(func(t graph.Entry) {
		w := point(t.W)
		if a.WeightErr > 0 {
			w = w.times(factor)
		}
		add(int(t.Row), w.times(e.ranges[t.Col]))
		if sum, x := &rays[t.Row], &e.rays[t.Col]; sum.base == unset || sum.base == x.base {
			*sum = ray{x.base, sum.negative.plus(w.times(x.negative)), sum.positive.plus(w.times(x.positive))}
		} else {
			sum.base = mixed
		}
	})
	for row, x := range rays {
		if x.base >= 0 {
			e.rays[int(start)+row] = x
			if x.negative.lo >= 0 && x.positive.lo >= 0 {
				out[row] = out[row].relu()
			}
		}
	}
}

// interval is a range of real numbers. An infinite end is not itself in the range.
type interval struct{ lo, hi float64 }

var anything = interval{-inf, inf}

func point(x float64) interval { return interval{x, x} }

func (x interval) relu() interval { return interval{max(x.lo, 0), max(x.hi, 0)} }

// sign keeps only whether the numbers are all at least 0, or all at most 0.
func (x interval) sign() interval {
	kept := anything
	if x.lo >= 0 {
		kept.lo = 0
	}
	if x.hi <= 0 {
		kept.hi = 0
	}
	return kept
}

func (x interval) plus(y interval) interval {
	return interval{SumDown(x.lo, y.lo), -SumDown(-x.hi, -y.hi)}
}

func (x interval) times(y interval) interval {
	least := func(a, b float64) float64 {
		if a == b {
			return min(ProductDown(a, y.lo), ProductDown(a, y.hi))
		}
		return min(ProductDown(a, y.lo), ProductDown(a, y.hi), ProductDown(b, y.lo), ProductDown(b, y.hi))
	}
	return interval{least(x.lo, x.hi), -least(-x.lo, -x.hi)}
}

// SumDown is a + b rounded down. It finds the error of the sum by Knuth's TwoSum.
func SumDown(a, b float64) float64 {
	sum := a + b
	if ofB := sum - a; (a-(sum-ofB))+(b-ofB) >= 0 {
		return sum
	}
	return math.Nextafter(sum, -inf)
}

// ProductDown is a·b rounded down, or one number lower near an underflow, which hides the error.
func ProductDown(a, b float64) float64 {
	if a == 0 || b == 0 {
		return 0
	}
	product := float64(a * b) // not fused into what follows
	if math.Abs(product) > 0x1p-900 && math.FMA(a, b, -product) >= 0 {
		return product
	}
	if product = math.Nextafter(product, -inf); (a > 0) == (b > 0) {
		return max(product, 0)
	}
	return product
}
