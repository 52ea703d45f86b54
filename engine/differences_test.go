package engine

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

// nearTwins is a network and a copy whose weights are off by up to a thousandth, on one box.
func nearTwins(seed uint64, inputs, width, depth int) Problem {
	var p Problem
	for _, change := range []float64{0, 1e-3} {
		r, g := rand.New(rand.NewPCG(seed, 0)), &graph.Graph{Inputs: inputs}
		numbers := func(n int) (s []float64) {
			for range n {
				s = append(s, float64(float32(r.NormFloat64()*(1+change*r.Float64())/4)))
			}
			return s
		}
		values := graph.Span(0, inputs)
		for range depth {
			values = g.Add(graph.Dense(numbers(width*len(values)), values, numbers(width)))
			values = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: values})
		}
		g.Outputs = g.Add(graph.Dense(numbers(width), values, numbers(1)))
		model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
		p.Networks = append(p.Networks, (*network.Network)(model))
	}
	for i := range inputs {
		p.Same = append(p.Same, [2]int{i, inputs + i})
	}
	p.Regions = []Region{{Lower: slices.Repeat([]float64{-1}, 2*inputs), Upper: slices.Repeat([]float64{1}, 2*inputs)}}
	return p
}

func exceeds(gap float64) []Case {
	return []Case{{{Linear: Linear{Terms: []Term{{1, Output(0)}, {-1, Output(1)}}, Const: gap}}}}
}

func TestNearlyEqualNetworksNeedNoSplit(t *testing.T) {
	p := nearTwins(1, 60, 40, 3)
	p.Regions[0].Cases = exceeds(5)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if result, err := Verify(ctx, p, Options{}); err != nil || result.Verdict != Unsat || result.Nodes != 0 {
		t.Errorf("got %+v, %v; want unsat without a node", result, err)
	}
}

func TestDifferencesLoseNoInput(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	for seed := range uint64(40) {
		p, r := nearTwins(seed, 2, 4, 1+int(seed%3)), rand.New(rand.NewPCG(seed, 1))
		largest := -1.0
		for range 2000 {
			x := []float64{2*r.Float64() - 1, 2*r.Float64() - 1}
			a, _ := p.Networks[0].Eval(x)
			b, _ := p.Networks[1].Eval(x)
			largest = max(largest, b[0]-a[0])
		}
		p.Regions[0].Cases = exceeds(largest - 1e-12)
		p.Accept = func(_, _ []float64) bool { return false } // so that the search goes on
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		result, err := Verify(ctx, p, Options{Threads: 1})
		cancel()
		if err != nil || result.Verdict == Unsat {
			t.Errorf("seed %d: got %v, %v, though the outputs differ by %v", seed, result.Verdict, err, largest)
		}
	}
}

// lipschitz is one network twice, on inputs that are equal but for the first, which differ by at most step.
func lipschitz(seed uint64, inputs, width, depth int, step, gap float64) Problem {
	p := nearTwins(seed, inputs, width, depth)
	p.Networks[1], p.Same = p.Networks[0], p.Same[1:]
	bad := exceeds(gap)[0]
	for _, sign := range []float64{1, -1} {
		bad = append(bad, Constraint{Linear: Linear{Terms: []Term{{sign, Input(0)}, {-sign, Input(inputs)}}, Const: -step}})
	}
	p.Regions[0].Cases = []Case{bad}
	return p
}

func TestCloseInputs(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	const inputs, step = 6, 1.0 / 2048
	for seed := range uint64(12) {
		depth := 1 + int(seed%2)
		f, r := lipschitz(seed, inputs, 6, depth, step, 0).Networks[0], rand.New(rand.NewPCG(seed, 1))
		largest := 0.0
		for range 20000 {
			x := make([]float64, inputs)
			for i := range x {
				x[i] = 1.99*r.Float64() - 1
			}
			a, _ := f.Eval(x)
			x[0] += step
			b, _ := f.Eval(x)
			largest = max(largest, b[0]-a[0], a[0]-b[0])
		}
		for share, want := range map[float64]Verdict{0.9: Sat, 3: Unsat} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			result, err := Verify(ctx, lipschitz(seed, inputs, 6, depth, step, share*largest), Options{NoAttack: want == Sat})
			cancel()
			if err != nil || result.Verdict != want {
				t.Errorf("seed %d, at %v of the largest difference seen: got %v, %v; want %v", seed, share, result.Verdict, err, want)
			}
		}
	}
}

// A binary attribute shifts the first layer by too much for the differences alone, and splitting one copy's neurons
// says nothing of the other's.
func TestFairnessIsDecidedByBranchAndCut(t *testing.T) {
	const inputs = 12
	p, r := nearTwins(1, inputs, 12, 2), rand.New(rand.NewPCG(1, 1))
	p.Networks[1], p.Same = p.Networks[0], p.Same[1:]
	region := &p.Regions[0]
	region.Upper[0], region.Lower[inputs] = -1, 1
	largest := 0.0
	for range 20000 {
		x := make([]float64, inputs)
		for i := range x {
			x[i] = 2*r.Float64() - 1
		}
		x[0] = -1
		a, _ := p.Networks[0].Eval(x)
		x[0] = 1
		b, _ := p.Networks[1].Eval(x)
		largest = max(largest, b[0]-a[0])
	}
	for share, want := range map[float64]Verdict{0.99: Sat, 1.6: Unsat} {
		region.Cases = exceeds(share * largest)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		result, err := Verify(ctx, p, Options{Threads: 1})
		cancel()
		if err != nil || result.Verdict != want || want == Unsat && result.Stage != "branch and cut" {
			t.Errorf("at %v of the largest difference seen: got %v in %s, %v; want %v", share, result.Verdict, result.Stage, err, want)
		}
	}
}
