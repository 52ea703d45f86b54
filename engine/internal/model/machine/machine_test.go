package machine

import (
	"errors"
	"math"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// chain is a graph in the making, each of whose layers reads the one before.
type chain struct {
	*graph.Graph
	format graph.Format
}

func newChain(inputs int, format graph.Format) chain {
	return chain{&graph.Graph{Inputs: inputs, Outputs: graph.Span(0, inputs)}, format}
}

func (c chain) add(layer graph.Layer) chain {
	c.SetRounding(len(c.Layers), graph.Rounding{Format: c.format})
	c.Outputs = c.Add(layer)
	return c
}

func (c chain) dense(w float64) chain {
	n := len(c.Outputs)
	return c.add(graph.Dense(slices.Repeat([]float64{w}, n*n), c.Outputs, make([]float64, n)))
}

func (c chain) scale(w float64) chain { return c.add(graph.Sum([]float64{w}, c.Outputs)) }

func (c chain) apply(kind relax.Kind) chain {
	return c.add(&graph.Apply{F: relax.Func{Kind: kind}, In: c.Outputs})
}

func (c chain) machine(t *testing.T) *graph.Graph {
	t.Helper()
	m, err := Graph(c.Graph, nil)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestCounts(t *testing.T) {
	start := func() chain { return newChain(10, graph.Single) }
	for name, c := range map[string]struct {
		chain
		want []int
	}{
		"a sum":                {start().dense(0.1), []int{10}},
		"a fused scale":        {start().dense(0.1).scale(3), []int{11, 11}},
		"no fusing past ReLU":  {start().dense(0.1).apply(relax.ReLU).scale(3), []int{10, 1, 1}},
		"integers":             {start().apply(relax.Sign).dense(3).scale(2), []int{none, none, none}},
		"integers, then fused": {start().apply(relax.Sign).dense(3).scale(0.1), []int{none, 11, 11}},
		"large integers":       {start().apply(relax.Sign).dense(1 << 21), []int{none, 10}},
	} {
		if got := CountRoundings(c.Graph); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestGraphKeepsTheRealValues(t *testing.T) {
	c := newChain(3, graph.Single).dense(0.5).apply(relax.Gelu).scale(3).apply(relax.Sigmoid)
	m, x := c.machine(t), []float64{1, -2, 0.25}
	got, want := graph.Pick(graph.Eval[float64](m, x), m.Outputs), graph.Pick(graph.Eval[float64](c.Graph, x), c.Outputs)
	if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-15 }) {
		t.Errorf("got %v, want %v", got, want)
	}
	if c.Layers[0].(*graph.Affine).WeightErr != 0 || m.Layers[0].(*graph.Affine).WeightErr < 3*0x1p-24 {
		t.Error("the error belongs on the copy alone")
	}
}

func TestUnknownFunction(t *testing.T) {
	if _, err := Graph(newChain(1, graph.Single).apply(relax.Gate).Graph, nil); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}

func TestOverflows(t *testing.T) {
	lower, upper := []float64{-1, -1}, []float64{1, 1}
	for name, c := range map[string]struct {
		chain
		want bool
	}{
		"small":           {newChain(2, graph.Half).dense(100).apply(relax.ReLU).dense(100), false},
		"large":           {newChain(2, graph.Half).dense(200).apply(relax.ReLU).dense(100), true},
		"large in single": {newChain(2, graph.Single).dense(200).apply(relax.ReLU).dense(100), false},
		"only on the way": {newChain(2, graph.Single).dense(3e38).scale(1e-38), true},
		"bounded between": {newChain(2, graph.Half).dense(1e4).apply(relax.Tanh).dense(1e4), false},
		"an exponential":  {newChain(2, graph.Single).dense(50).apply(relax.Exp), true},
	} {
		if got := Overflows(c.machine(t), lower, upper); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestDrift(t *testing.T) {
	// Each layer is off by 2 roundings of sums that reach 6, and then 6·6; the first error is magnified by 6.
	m := newChain(2, graph.Single).dense(3).apply(relax.ReLU).dense(3).machine(t)
	want := 2 * 2 * 36 * 0x1p-24
	if got := Drift(m, []float64{0, 0}, []float64{1, 1})[0]; got < want || got > 1.001*want {
		t.Errorf("got %v, want %v", got, want)
	}
}
