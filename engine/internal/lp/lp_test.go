package lp

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
)

var rounds = flag.Int("rounds", 300, "random programs of each style")

// A feasible point and multipliers of equal value prove each other optimal, so no other solver is needed.

type style struct {
	name  string
	spoil func(p program, r *rand.Rand)
}

var styles = []style{
	{"plain", func(program, *rand.Rand) {}},
	{"small integers", func(p program, _ *rand.Rand) {
		for _, v := range [][]float64{p.a, p.b, p.lo, p.hi} {
			for i := range v {
				v[i] = math.Round(v[i])
			}
		}
	}},
	{"sparse through one vertex", func(p program, r *rand.Rand) {
		for i := range p.a {
			p.a[i] = math.Round(p.a[i]) * float64(r.IntN(4)/3)
		}
		for i := range p.b {
			p.b[i] = -floats.Dot(p.row(i), p.lo)
		}
	}},
	{"repeated and opposed rows", func(p program, r *rand.Rand) {
		for i := 1; i < len(p.b); i += 2 {
			from, sign := r.IntN(i), float64(2*r.IntN(2)-1)
			floats.ScaleTo(p.row(i), sign, p.row(from))
			p.b[i] = sign * p.b[from]
		}
	}},
	{"nearly low rank", func(p program, r *rand.Rand) {
		noise := math.Pow(10, -4-10*r.Float64())
		for i := 3; i < len(p.b); i++ {
			floats.Scale(noise, p.row(i))
			for from := range 3 {
				floats.AddScaled(p.row(i), r.NormFloat64(), p.row(from))
			}
		}
	}},
	{"scaled rows", func(p program, r *rand.Rand) {
		for i := range p.b {
			scale := math.Pow(10, 24*r.Float64()-12)
			floats.Scale(scale, p.row(i))
			p.b[i] *= scale
		}
	}},
	{"narrow and fixed columns", func(p program, r *rand.Rand) {
		for j := range p.lo {
			p.hi[j] = p.lo[j] + float64(r.IntN(2))*math.Pow(10, -12*r.Float64())
		}
		for i := range p.b {
			p.b[i] = -floats.Dot(p.row(i), p.lo)/2 - floats.Dot(p.row(i), p.hi)/2 + 1e-3*p.b[i]*float64(r.IntN(2))
		}
	}},
}

func normals(r *rand.Rand, n int) []float64 {
	v := make([]float64, n)
	for i := range v {
		v[i] = r.NormFloat64()
	}
	return v
}

func randomProgram(r *rand.Rand, m, n int) program {
	p := program{normals(r, m*n), normals(r, m), normals(r, n), make([]float64, n)}
	for j := range n {
		p.lo[j] = -math.Abs(p.lo[j])
		p.hi[j] = p.lo[j] + 2*r.Float64()
	}
	floats.AddConst(2*r.Float64(), p.b)
	return p
}

func forEveryProgram(t *testing.T, check func(p program, r *rand.Rand) error) {
	for i, st := range styles {
		t.Run(st.name, func(t *testing.T) {
			for seed := range *rounds {
				r := rand.New(rand.NewPCG(uint64(i), uint64(seed)))
				m, n := 1+r.IntN(40), 1+r.IntN(40)
				if seed%50 == 49 {
					m, n = 5*m, 8*n
				}
				p := randomProgram(r, m, n)
				st.spoil(p, r)
				if err := check(p, r); err != nil {
					t.Errorf("seed %d, %d×%d: %v", seed, m, n, err)
				}
			}
		})
	}
}

// magnitude is the size of the terms in a·x + b.
func (p program) magnitude(a []float64, b float64) float64 {
	size := math.Abs(b)
	for j, v := range a {
		size += math.Abs(v) * max(-p.lo[j], p.hi[j])
	}
	return size
}

// bound is the box maximum of c·x + Σ y_i (a_i·x + b_i), and the size of its terms.
func (p program) bound(c, y []float64) (value, size float64) {
	size = p.magnitude(c, 0)
	for i, weight := range y {
		value += weight * p.b[i]
		size += weight * p.magnitude(p.row(i), p.b[i])
	}
	for j, slope := range c {
		for i, weight := range y {
			slope += weight * p.row(i)[j]
		}
		value += max(slope*p.lo[j], slope*p.hi[j])
	}
	return value, size
}

// admits checks that x is in the box, and that every row is at least floor.
func (p program) admits(x []float64, floor, slack float64) error {
	for j, v := range x {
		if !(p.lo[j] <= v && v <= p.hi[j]) {
			return fmt.Errorf("x[%d] = %v is outside the box", j, v)
		}
	}
	for i, b := range p.b {
		if v := floats.Dot(p.row(i), x) + b; !(v >= floor-slack-1e-9*p.magnitude(p.row(i), b)) {
			return fmt.Errorf("row %d is %v, below %v", i, v, floor)
		}
	}
	return nil
}

func TestMaximizeIsOptimalOrRefuted(t *testing.T) {
	seen := map[Status]int{}
	forEveryProgram(t, func(p program, r *rand.Rand) error {
		c := normals(r, len(p.lo))
		clear(c[:r.IntN(2)*r.IntN(len(c)+1)])
		x, y, value, status := Maximize(t.Context(), c, p.a, p.b, p.lo, p.hi)
		seen[status]++
		if status == Stopped || slices.Min(y) < 0 {
			return fmt.Errorf("status %d with multipliers %v", status, y)
		}
		if status == Infeasible {
			if bound, size := p.bound(make([]float64, len(c)), y); !(value < 0 && math.Abs(bound-value) <= 1e-13*size) {
				return fmt.Errorf("the ray gives %v, and the value is %v", bound, value)
			}
			return nil
		}
		if bound, size := p.bound(c, y); !(math.Abs(bound-value) <= 1e-13*size+1e-200 && value-floats.Dot(c, x) <= 1e-8*size+1e-200) {
			return fmt.Errorf("the value is %v, the dual %v and the primal %v", value, bound, floats.Dot(c, x))
		}
		return p.admits(x, 0, 0)
	})
	if seen[Optimal] < *rounds || seen[Infeasible] < *rounds {
		t.Errorf("the statuses %v are too one-sided", seen)
	}
}

func TestDeepestIsOptimal(t *testing.T) {
	forEveryProgram(t, func(p program, _ *rand.Rand) error {
		x, y, depth, ok := Deepest(t.Context(), p.a, p.b, p.lo, p.hi)
		if !ok || slices.Min(y) < 0 || math.Abs(floats.Sum(y)-1) > 1e-13 {
			return fmt.Errorf("ok is %v, with multipliers %v", ok, y)
		}
		bound, size := p.bound(make([]float64, len(x)), y)
		if !(math.Abs(bound-depth) <= 1e-13*size) {
			return fmt.Errorf("the depth is %v, and the dual %v", depth, bound)
		}
		return p.admits(x, depth, 1e-8*size)
	})
}

func TestUnusableInputStops(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	one := []float64{1}
	for name, c := range map[string]struct {
		ctx          context.Context
		a, b, lo, hi float64
	}{
		"ended context": {ended, 1, 0, 0, 1},
		"empty box":     {t.Context(), 1, 0, 2, 1},
		"infinite box":  {t.Context(), 1, 0, 0, math.Inf(1)},
		"NaN weight":    {t.Context(), math.NaN(), 0, 0, 1},
		"overflow":      {t.Context(), 1e200, 0, 0, 1e200},
	} {
		a, b, lo, hi := []float64{c.a}, []float64{c.b}, []float64{c.lo}, []float64{c.hi}
		_, _, _, status := Maximize(c.ctx, one, a, b, lo, hi)
		if _, _, _, ok := Deepest(c.ctx, a, b, lo, hi); ok || status != Stopped {
			t.Errorf("%s: ok is %v and the status %d", name, ok, status)
		}
	}
}

func TestNoRowsOrNoColumns(t *testing.T) {
	x, _, value, status := Maximize(t.Context(), []float64{2, -1}, nil, nil, []float64{0, 1}, []float64{3, 4})
	if status != Optimal || value != 5 || !slices.Equal(x, []float64{3, 1}) {
		t.Errorf("with no rows: %v at %v, status %d", value, x, status)
	}
	if _, y, depth, ok := Deepest(t.Context(), nil, []float64{3, -2, 0}, nil, nil); !ok || depth != -2 || y[1] != 1 {
		t.Errorf("with no columns: depth %v, multipliers %v", depth, y)
	}
	if _, _, _, ok := Deepest(t.Context(), nil, nil, []float64{0}, []float64{1}); ok {
		t.Error("with no rows the depth is unbounded")
	}
}

func BenchmarkDeepest(b *testing.B) {
	for _, size := range [][2]int{{5, 5}, {20, 30}, {100, 5}, {100, 784}, {500, 50}, {500, 3000}} {
		b.Run(fmt.Sprint(size[0], "x", size[1]), func(b *testing.B) {
			r := rand.New(rand.NewPCG(1, 2))
			programs := make([]program, 1+30000/(size[0]*size[1]))
			for i := range programs {
				programs[i] = randomProgram(r, size[0], size[1])
			}
			for i := 0; b.Loop(); i++ {
				p := programs[i%len(programs)]
				if _, _, _, ok := Deepest(b.Context(), p.a, p.b, p.lo, p.hi); !ok {
					b.Fatal("no answer")
				}
			}
		})
	}
}
