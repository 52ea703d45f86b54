package tester

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine"
	"deepmip/engine/internal/model/relax"
)

// The second oracle encloses every node at one point, and so can show that the point meets a case.
// It is exact for sums, products and stepwise functions, and trusts the standard library to twelve
// digits for the rest.

type span struct{ lo, hi *big.Float }

func hullOf(values ...*big.Float) span {
	return span{slices.MinFunc(values, (*big.Float).Cmp), slices.MaxFunc(values, (*big.Float).Cmp)}
}

// sample is a circuit's nodes at a point.
type sample struct {
	spans []span
	// slop widens each operation by that share of its terms, to enclose a rounded evaluation too.
	slop float64
}

// at evaluates the circuit. It returns nil if a function is undefined or overflows there.
func (c *circuit) at(x []float64, slop float64) *sample {
	s := &sample{slop: slop}
	for _, v := range x {
		s.spans = append(s.spans, hullOf(exact(v)))
	}
	for _, n := range c.nodes[len(x):] {
		var r span
		switch a, b := s.spans[n.a], s.spans[n.b]; n.op {
		case opSum:
			r = s.sum(n)
		case opMax:
			r = span{hullOf(a.lo, b.lo).hi, hullOf(a.hi, b.hi).hi}
		case opMin:
			r = span{hullOf(a.lo, b.lo).lo, hullOf(a.hi, b.hi).lo}
		case opProduct:
			r = s.widened(hullOf(times(a.lo, b.lo), times(a.lo, b.hi), times(a.hi, b.lo), times(a.hi, b.hi)))
		case opCurve:
			r = curveSpan(n.f, a)
		}
		if r.lo == nil || !finite(nearest(r.lo)) || !finite(nearest(r.hi)) {
			return nil
		}
		s.spans = append(s.spans, r)
	}
	return s
}

func (s *sample) sum(n node) span {
	total := s.widened(hullOf(n.bias))
	for _, t := range n.terms {
		x := s.spans[t.of]
		part := s.widened(hullOf(times(t.w, x.lo), times(t.w, x.hi)))
		total = span{plus(total.lo, part.lo), plus(total.hi, part.hi)}
	}
	return total
}

func (s *sample) widened(r span) span {
	if s.slop == 0 {
		return r
	}
	by := exact(min(s.slop*max(-nearest(r.lo), nearest(r.hi)), math.MaxFloat64) + 1e-300)
	return span{minus(r.lo, by), plus(r.hi, by)}
}

// meets reports whether the point surely meets a case, and whether it may.
func (c *circuit) meets(s *sample, constraints engine.Case) (surely, maybe bool) {
	surely, maybe = true, true
	for _, k := range constraints {
		r := s.sum(c.linear(k.Linear))
		holds := func(x *big.Float) bool { return x.Sign() < 0 || x.Sign() == 0 && !k.Strict }
		surely, maybe = surely && holds(r.hi), maybe && holds(r.lo)
	}
	return surely, maybe
}

func (r span) misses(i engine.Interval) bool {
	return r.hi.Cmp(exact(i.Lower)) < 0 || r.lo.Cmp(exact(i.Upper)) > 0
}

// outward rounds x to a float64 on the given side.
func outward(x *big.Float, side int) float64 {
	f, accuracy := x.Float64()
	if int(accuracy) == -side {
		return math.Nextafter(f, math.Inf(side))
	}
	return f
}

func curveSpan(f relax.Func, x span) span {
	lo, hi := outward(x.lo, -1), outward(x.hi, 1)
	a, b := curve(f, lo), curve(f, hi)
	err := 1e-12*max(math.Abs(a), math.Abs(b)) + 1e-290
	switch f.Kind {
	case relax.Sign, relax.Step, relax.Floor, relax.Trunc, relax.Round:
		err = 0
	case relax.Sin, relax.Cos:
		err += 1e-15 + hi - lo
	case relax.Gelu, relax.GeluTanh, relax.HardSwish, relax.Elu: // not monotone, but no steeper than 2
		err += 2 * (hi - lo)
	case relax.Pow, relax.Reciprocal: // monotone on each side of 0
		if lo < 0 && hi >= 0 {
			return span{}
		}
	}
	if !finite(a) || !finite(b) || !finite(err) {
		return span{}
	}
	return span{minus(exact(min(a, b)), exact(err)), plus(exact(max(a, b)), exact(err))}
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

func curve(f relax.Func, x float64) float64 {
	if g, ok := library[f.Kind]; ok {
		return g(x)
	}
	if f.Kind == relax.Pow {
		return math.Pow(x, f.Param)
	}
	return max(x, 0) + f.Param*math.Expm1(min(x, 0)) // Elu
}

func step(x float64) float64 {
	if x > 0 {
		return 1
	}
	return 0
}

var library = map[relax.Kind]func(float64) float64{
	relax.Tanh: math.Tanh, relax.Exp: math.Exp, relax.Log: math.Log, relax.Sqrt: math.Sqrt,
	relax.Sin: math.Sin, relax.Cos: math.Cos, relax.Erf: math.Erf,
	relax.Atan: math.Atan, relax.Asinh: math.Asinh, relax.Acosh: math.Acosh, relax.Atanh: math.Atanh,
	relax.Asin: func(x float64) float64 { return 2 * math.Atan(x/(1+math.Sqrt((1-x)*(1+x)))) },
	relax.Acos: func(x float64) float64 { return 2 * math.Atan(math.Sqrt((1-x)/(1+x))) },
	relax.Step: step, relax.Floor: math.Floor, relax.Trunc: math.Trunc, relax.Round: math.RoundToEven,
	relax.Sign:       func(x float64) float64 { return step(x) - step(-x) },
	relax.Sigmoid:    func(x float64) float64 { return 1 / (1 + math.Exp(-x)) },
	relax.Reciprocal: func(x float64) float64 { return 1 / x },
	relax.Softplus:   func(x float64) float64 { return max(x, 0) + math.Log1p(math.Exp(-math.Abs(x))) },
	relax.HardSwish:  func(x float64) float64 { return x * (min(max(x+3, 0), 6) / 6) },
	relax.Gelu:       func(x float64) float64 { return x * math.Erfc(-x/math.Sqrt2) / 2 },
	relax.GeluTanh:   func(x float64) float64 { return x / (1 + math.Exp(-math.Sqrt(8/math.Pi)*(x+0.044715*x*x*x))) },
}
