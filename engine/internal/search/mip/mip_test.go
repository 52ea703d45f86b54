package mip

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// twins is a network on two inputs whose layers have pairs of correlated neurons.
type twins struct {
	f                    relax.Kind
	factor, noise, shift float64 // of the weights and the bias of a neuron's twin
	depth                int
	err                  float64 // of each bias
}

var (
	square = spec.Box{Lower: []float64{-1, -1}, Upper: []float64{1, 1}}
	kinds  = []twins{
		{f: relax.ReLU, factor: 1, shift: 0.3, depth: 1},
		{f: relax.ReLU, factor: 1, shift: 0.3, depth: 2},
		{f: relax.ReLU, factor: 1, noise: 0.05, depth: 2},
		{f: relax.ReLU, factor: -0.5, noise: 0.05, shift: 0.1, depth: 1},
		{f: relax.ReLU, factor: 3, noise: 0.01, shift: 0.1, depth: 2},
		{f: relax.ReLU, factor: 1, shift: 0.1, depth: 1, err: 0.01},
		{f: relax.Tanh, factor: 1, noise: 0.05, shift: 0.1, depth: 1},
		{f: relax.Sigmoid, factor: 1, shift: 0.3, depth: 2},
	}
)

// draw returns a graph whose output is that of the first neurons less that of their twins.
func (k twins) draw(seed uint64, pairs int) *graph.Graph {
	r, g := rand.New(rand.NewPCG(seed, 0)), &graph.Graph{Inputs: 2}
	first, second := graph.Span(0, 2), graph.Span(0, 2)
	for range k.depth {
		a := &graph.Affine{Bias: make([]float64, 2*pairs), BiasErr: slices.Repeat([]float64{k.err}, 2*pairs)}
		for i := range pairs {
			a.Bias[i] = r.NormFloat64() / 2
			a.Bias[pairs+i] = k.factor*a.Bias[i] + k.shift*r.NormFloat64()
			for j := range first {
				w := r.NormFloat64()
				a.Entries = append(a.Entries, graph.Entry{Row: int32(i), Col: first[j], W: w},
					graph.Entry{Row: int32(pairs + i), Col: second[j], W: k.factor * w * (1 + k.noise*r.NormFloat64())})
			}
		}
		results := g.Add(&graph.Apply{F: relax.Func{Kind: k.f}, In: g.Add(a)})
		first, second = results[:pairs], results[pairs:]
	}
	weights := slices.Concat(slices.Repeat([]float64{1}, pairs), slices.Repeat([]float64{-1 / math.Abs(k.factor)}, pairs))
	g.Outputs = g.Add(graph.Dense(weights, slices.Concat(first, second), []float64{0}))
	return g
}

func search(t *testing.T, g *graph.Graph, goal spec.Goal, offer func([]float64)) *Search {
	t.Helper()
	lo, hi := graph.Intervals(g, square.Lower, square.Upper)
	var ranges []Range
	for _, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok {
			for _, v := range l.In {
				ranges = append(ranges, Range{lo[v], hi[v]})
			}
		}
	}
	s := NewSearch(t.Context(), New(g, square, ranges), goal, offer)
	for s.Outcome == Open {
		s.Step(t.Context())
	}
	return s
}

// largestOnGrid is about the maximum of the first output, among the points at which no other is negative.
func largestOnGrid(g *graph.Graph) float64 {
	const steps = 64
	most := math.Inf(-1)
	for i := range (steps + 1) * (steps + 1) {
		x := []float64{float64(i/(steps+1))*2/steps - 1, float64(i%(steps+1))*2/steps - 1}
		if y := graph.Pick(graph.Eval[float64](g, x), g.Outputs); slices.Min(append(y[1:], 0)) >= 0 {
			most = max(most, y[0])
		}
	}
	return most
}

func TestAGoalIsRefutedOnlyBeyondTheMaximum(t *testing.T) {
	for _, k := range kinds {
		for seed := range uint64(5) {
			const pairs = 3
			g := k.draw(seed, pairs)
			// The errors may raise each first neuron, and lower its twin.
			worst := g.Rewritten()
			layer := *g.Layers[0].(*graph.Affine)
			layer.Bias = slices.Clone(layer.Bias)
			for i := range pairs {
				layer.Bias[i], layer.Bias[pairs+i] = layer.Bias[i]+k.err, layer.Bias[pairs+i]-k.err
			}
			worst.Layers[0] = &layer
			most := largestOnGrid(worst)
			reached := search(t, g, spec.Goal{{Sign: 1, Offset: 1e-9 - most}}, func([]float64) {}).Outcome
			beyond := search(t, g, spec.Goal{{Sign: 1, Offset: -most - 0.1 - math.Abs(most)/4}}, func([]float64) {}).Outcome
			if reached != Met && reached != Thin || beyond != Refuted {
				t.Errorf("%+v, seed %d: the outcomes are %v at %v, and %v beyond", k, seed, reached, most, beyond)
			}
		}
	}
}

// Each of relu(s) - relu(s + c) is at most max(-c, 0), which no single relaxation shows.
func TestShiftedTwinsNeedNoSplit(t *testing.T) {
	const pairs = 12
	g := twins{f: relax.ReLU, factor: 1, shift: 0.01, depth: 1}.draw(1, pairs)
	bias, most := g.Layers[0].(*graph.Affine).Bias, 0.0
	for i := range pairs {
		most += max(bias[i]-bias[pairs+i], 0)
	}
	if s := search(t, g, spec.Goal{{Sign: 1, Offset: -most - 1e-5}}, nil); s.Outcome != Refuted || s.Nodes != 1 || s.Twins != 2*pairs {
		t.Errorf("got the outcome %v after %d nodes, with %d twins", s.Outcome, s.Nodes, s.Twins)
	}
}

// Two neurons that read different inputs are twins where constraints hold those inputs close.
func TestConstraintsMakeTwins(t *testing.T) {
	const gap = 1.0 / 1024
	g := &graph.Graph{Inputs: 2}
	results := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Sum([]float64{1}, graph.Span(0, 2)))})
	g.Outputs = g.Add(graph.Dense([]float64{0, 0, 1, -1, 1, -1, 0, 0, -1, 1, 0, 0}, slices.Concat(graph.Span(0, 2), results), []float64{0, gap, gap}))
	goal := func(threshold float64) spec.Goal {
		return spec.Goal{{Row: 0, Sign: 1, Offset: -threshold}, {Row: 1, Sign: 1}, {Row: 2, Sign: 1}}
	}
	if s := search(t, g, goal(1.01*gap), nil); s.Outcome != Refuted || s.Nodes != 1 {
		t.Errorf("got the outcome %v after %d nodes", s.Outcome, s.Nodes)
	}
	inside := false
	search(t, g, goal(0.9*gap), func(x []float64) {
		inside = inside || slices.Min(graph.Pick(graph.Eval[float64](g, x), g.Outputs)) > gap/100
	})
	if !inside {
		t.Error("no point was offered that meets the constraints with room")
	}
}
