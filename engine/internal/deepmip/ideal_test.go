package deepmip

import (
	"context"
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
)

func TestIdealStillBounds(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for seed := range uint64(400) {
		p := randomShallow(seed, 3, 8)
		maximum := enumerate(p)
		for _, steps := range []int{0, 3, 300} {
			if got := Ideal()(t.Context(), p, steps)[0]; below(got, maximum) {
				t.Errorf("seed %d: got %v after %d steps, below the maximum %v", seed, got, steps, maximum)
			}
		}
		if got := Ideal()(cancelled, p, 300)[0]; below(got, maximum) {
			t.Errorf("seed %d: got %v when cancelled, below the maximum %v", seed, got, maximum)
		}
	}
}

// With one neuron the encoding is the convex hull, and so has no gap.
func TestIdealIsExactForOneNeuron(t *testing.T) {
	for seed := range uint64(100) {
		p := randomShallow(seed, 4, 1)
		p.L[0], p.U[0] = -100, 100
		want := enumerate(p)
		if got := Ideal()(t.Context(), p, 2000)[0]; below(got, want) || got > want+0.01 {
			t.Errorf("seed %d: got %v, want %v", seed, got, want)
		}
	}
}

// lone is relu(y) for y in [-1, 1].
func lone() *Shallow {
	return &Shallow{
		Map: graph.Dense([]float64{1}, []graph.Value{0}, []float64{0}),
		Lo:  []float64{-1}, Hi: []float64{1}, L: []float64{-9}, U: []float64{9},
		Objectives: []Objective{{ReLU: []float64{1}}},
	}
}

func TestIdealAllowsForTheErrorsOfALayer(t *testing.T) {
	p := lone()
	p.Map.WeightErr = 0.5
	p.Map.BiasErr = []float64{2}
	if got := Ideal()(t.Context(), p, 100)[0]; below(got, 3.5) || got > 3.6 {
		t.Errorf("got %v, want 3.5", got)
	}
}

func TestIdealProvesNothingFromNumbersThatAreNotFinite(t *testing.T) {
	for _, x := range []float64{math.Inf(1), math.Inf(-1), math.NaN()} {
		problems := []*Shallow{lone(), lone(), lone(), lone()}
		problems[0].Hi[0] = x
		problems[1].Map.Bias[0] = x
		problems[2].Map.Blocks[0].W.Data()[0] = x
		problems[3].Objectives[0].ReLU[0] = x
		for i, p := range problems {
			if got := Ideal()(t.Context(), p, 10); !slices.Equal(got, []float64{math.Inf(1)}) {
				t.Errorf("with %v in place %d the bound is %v", x, i, got)
			}
		}
	}
}
