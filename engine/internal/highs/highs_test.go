package highs

import (
	"context"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"gonum.org/v1/gonum/floats"

	"deepmip/engine/internal/lp"
)

var rounds = flag.Int("rounds", 60, "random problems")

var (
	inf     = math.Inf(1)
	optimum = Limits{Target: -inf}
)

func library(t *testing.T) *Library {
	t.Helper()
	l, err := Open()
	if err != nil {
		t.Skip(err)
	}
	return l
}

func randomShallow(r *rand.Rand, inputs, neurons int) Shallow {
	normals := func(n int) []float64 {
		v := make([]float64, n)
		for i := range v {
			v[i] = r.NormFloat64()
		}
		return v
	}
	p := Shallow{C: normals(inputs), Lo: normals(inputs), W: normals(inputs * neurons), B: normals(neurons), S: normals(neurons)}
	inside := make([]float64, inputs)
	for i, lo := range p.Lo {
		p.Hi = append(p.Hi, lo+float64(r.IntN(4))*r.Float64())
		inside[i] = lo + r.Float64()*(p.Hi[i]-lo)
	}
	for j := range neurons {
		z := floats.Dot(p.W[j*inputs:][:inputs], inside)
		p.B[j] -= z
		z += p.B[j]
		p.L, p.U = append(p.L, z-0.01-1/r.Float64()), append(p.U, z+0.01+1/r.Float64())
	}
	return p
}

// enumerate solves a linear program for each choice of phases.
func enumerate(t *testing.T, p Shallow) float64 {
	n, best := len(p.Lo), -inf
	for phases := range 1 << len(p.B) {
		var a, b []float64
		c, constant := slices.Clone(p.C), 0.0
		for j, bias := range p.B {
			w, lo, hi := p.W[j*n:][:n], p.L[j], min(p.U[j], 0)
			if phases>>j&1 == 1 {
				lo, hi = max(p.L[j], 0), p.U[j]
				floats.AddScaled(c, p.S[j], w)
				constant += p.S[j] * bias
			}
			a, b = slices.Concat(a, w, floats.ScaleTo(make([]float64, n), -1, w)), append(b, bias-lo, hi-bias)
		}
		if _, _, value, status := lp.Maximize(t.Context(), c, a, b, p.Lo, p.Hi); status == lp.Optimal {
			best = max(best, value+constant)
		}
	}
	return best
}

func TestBoundsMatchEnumerationConcurrently(t *testing.T) {
	l := library(t)
	var group sync.WaitGroup
	for worker := range 4 {
		group.Go(func() {
			for seed := worker; seed < *rounds; seed += 4 {
				r := rand.New(rand.NewPCG(1, uint64(seed)))
				p := randomShallow(r, 1+r.IntN(8), r.IntN(10))
				want, scale := enumerate(t, p), math.Pow(1e10, float64(r.IntN(5)-2))
				for _, v := range [][]float64{p.C, p.W, p.B, p.L, p.U} {
					floats.Scale(scale, v)
				}
				if got := l.Maximize(t.Context(), p, optimum) / scale; !(want <= got && got <= want+2e-4) {
					t.Errorf("seed %d: the bound is %v and the maximum %v", seed, got, want)
				}
				if got := l.Maximize(t.Context(), p, Limits{Nodes: 1, Target: (want + 1) * scale}) / scale; !(want <= got && got < inf) {
					t.Errorf("seed %d: the early bound is %v and the maximum %v", seed, got, want)
				}
			}
		})
	}
	group.Wait()
}

func TestLimitsGiveTheDualBound(t *testing.T) {
	l := library(t)
	p := randomShallow(rand.New(rand.NewPCG(2, 1)), 15, 30)
	best := l.Maximize(t.Context(), p, optimum)
	if got := l.Maximize(t.Context(), p, Limits{Target: best + 20}); !(best+0.01 < got && got < best+20) {
		t.Errorf("with a loose target the bound is %v, and the maximum %v", got, best)
	}
	if got := l.Maximize(t.Context(), p, Limits{Nodes: 1, Target: -inf}); !(best+0.01 < got && got < inf) {
		t.Errorf("with one node the bound is %v, and the maximum %v", got, best)
	}
}

func TestWhatProvesNothing(t *testing.T) {
	l := library(t)
	for name, spoil := range map[string]func(p *Shallow){
		"infeasible":   func(p *Shallow) { p.L[0], p.U[1] = 0.5, -0.5 },
		"empty box":    func(p *Shallow) { p.Lo[0] = 2 },
		"infinite box": func(p *Shallow) { p.Hi[0] = inf },
		"NaN weight":   func(p *Shallow) { p.W[0] = math.NaN() },
		"NaN gain":     func(p *Shallow) { p.S[0] = math.NaN() },
		"NaN bound":    func(p *Shallow) { p.L[0] = math.NaN() },
		"overflow":     func(p *Shallow) { p.W[0], p.S[0] = 1e200, 1e200 },
		"cancellation": func(p *Shallow) { p.Lo[0], p.Hi[0], p.B[0] = 1e12, 1e12+1, -1e12 },
	} {
		p := Shallow{
			Lo: []float64{-1}, Hi: []float64{1}, W: []float64{1, 1, 1}, B: []float64{0, 0, -0.75}, S: []float64{1, 1, 1},
			L: []float64{-inf, -inf, -inf}, U: []float64{inf, inf, inf},
		}
		if got := l.Maximize(t.Context(), p, optimum); !(2.25 < got && got < 2.25001) {
			t.Fatalf("the unspoilt bound is %v", got)
		}
		spoil(&p)
		if got := l.Maximize(t.Context(), p, optimum); got != inf {
			t.Errorf("%s: the bound is %v", name, got)
		}
	}
}

func TestEndedContextProvesNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if got := library(t).Maximize(ctx, randomShallow(rand.New(rand.NewPCG(3, 1)), 3, 3), optimum); got != inf {
		t.Errorf("the bound is %v", got)
	}
}
