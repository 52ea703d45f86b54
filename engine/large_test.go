package engine

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/falsify/attack"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/network"
)

// The randomised tester's graphs are tiny. These reach the code that only large ones do: receptive
// fields, rationed sweeps, and the search that takes one box at a time.

const channels, side = 16, 12

func randomWeights(r *rand.Rand, n, fanIn int) []float64 {
	w := make([]float64, n)
	for i := range w {
		w[i] = float64(float32(r.NormFloat64() / math.Sqrt(float64(fanIn))))
	}
	return w
}

// convolution is 3×3, and wraps around the edges of the image.
func convolution(r *rand.Rand, image []graph.Value) *graph.Affine {
	layer := &graph.Affine{Bias: randomWeights(r, len(image), 4)}
	shared := graph.NewWeights(channels, 9*channels, randomWeights(r, 9*channels*channels, 9*channels))
	for pixel := range side * side {
		b := graph.Block{W: shared}
		for plane := 0; plane < len(image); plane += side * side {
			b.Rows = append(b.Rows, int32(plane+pixel))
			for tap := range 9 {
				b.Cols = append(b.Cols, image[plane+(pixel/side+tap/3)%side*side+(pixel+tap%3)%side])
			}
		}
		layer.Blocks = append(layer.Blocks, b)
	}
	return layer
}

// residualNetwork has one output, and a box of the given radius around 0.
func residualNetwork(inputs, blocks int, radius float64) Problem {
	r, g := rand.New(rand.NewPCG(1, 2)), &graph.Graph{Inputs: inputs}
	relu := func(in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
	}
	image, size := graph.Span(0, inputs), channels*side*side
	if inputs != size {
		image = g.Add(graph.Dense(randomWeights(r, size*inputs, inputs), image, randomWeights(r, size, 1)))
	}
	for range blocks {
		branch := g.Add(convolution(r, relu(g.Add(convolution(r, image)))))
		image = relu(g.Add(graph.Sum([]float64{1, 1}, image, branch)))
	}
	g.Outputs = g.Add(graph.Dense(randomWeights(r, size, size), image, []float64{0}))
	model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
	return Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []Region{{Lower: slices.Repeat([]float64{-radius}, inputs), Upper: slices.Repeat([]float64{radius}, inputs)}},
	}
}

func reaching(p Problem, level float64) Problem {
	p.Regions = slices.Clone(p.Regions)
	p.Regions[0].Cases = []Case{{{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: level}}}}
	return p
}

// highest returns the output at the centre, and the largest that one batch of the attack reaches.
func highest(t testing.TB, p Problem) (centre, top float64) {
	t.Helper()
	g, box := (*graph.Model)(p.Networks[0]).Graph(), p.Regions[0]
	compiled, rows, err := plan.Compile[float64](t.Context(), g)
	if err != nil {
		t.Fatal(err)
	}
	const unreachable = 1000
	target := spec.Goal{{Row: rows[g.Outputs[0]], Sign: 1, Offset: -unreachable}}
	cases := []*spec.Case{{Goal: target, Box: spec.Box{Lower: box.Lower, Upper: box.Upper}}}
	pgd := attack.New(compiled, nil)
	pgd.Run(t.Context(), cases, attack.Opening(30), 1)
	return graph.Eval[float64](g, make([]float64, g.Inputs))[g.Outputs[0]], unreachable - pgd.Miss(cases)
}

func TestLargeNetworks(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	for name, p := range map[string]Problem{
		"many inputs": residualNetwork(channels*side*side, 2, 0.002),
		"few inputs":  residualNetwork(3, 4, 0.05),
	} {
		t.Run(name, func(t *testing.T) {
			centre, top := highest(t, p)

			// With every counterexample refused the search goes on, and must never close.
			met := reaching(p, top-1e-9)
			met.Accept = func(_, _ []float64) bool { return false }
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
			defer cancel()
			if result, err := Verify(ctx, met, Options{NoAttack: true}); err != nil || result.Verdict == Unsat {
				t.Errorf("the output reaches %v, but got %v, %v", top, result.Verdict, err)
			}

			// The bounds are tight enough for that to mean something.
			ctx, cancel = context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			if result, err := Verify(ctx, reaching(p, top+(top-centre)/4), Options{}); err != nil || result.Verdict != Unsat {
				t.Errorf("a quarter beyond %v: got %v, %v", top, result.Verdict, err)
			}
		})
	}
}

func TestRangesOfALargeNetwork(t *testing.T) {
	p := residualNetwork(channels*side*side, 1, 1e-4)
	bounds, err := Bounds(t.Context(), p, Options{Method: DeepPoly})
	if err != nil {
		t.Fatal(err)
	}
	g, layer := (*graph.Model)(p.Networks[0]).Graph(), 0
	values := graph.Eval[float64](g, p.Regions[0].Upper)
	for _, l := range g.Layers {
		if relus, ok := l.(*graph.Apply); ok {
			for i, v := range relus.In {
				if r := bounds.Neurons[layer][i]; values[v] < r.Lower || values[v] > r.Upper || r.Upper-r.Lower > 0.01 {
					t.Fatalf("layer %d, neuron %d: %v has the range %v", layer, i, values[v], r)
				}
			}
			layer++
		}
	}
}

// countdown ends after being asked a number of times, and so at any point of a run that looks at it.
type countdown struct {
	context.Context
	cancel context.CancelFunc
	mu     sync.Mutex
	left   int
}

func (c *countdown) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.left--; c.left < 0 {
		c.cancel()
	}
	return c.Context.Err()
}

func TestPlanningStopsWithTheContext(t *testing.T) {
	p := residualNetwork(3, 2, 0.1)
	ctx, cancel := context.WithCancel(t.Context())
	bounds, err := Bounds(&countdown{Context: ctx, cancel: cancel, left: 2}, p, Options{Progress: func(at Progress) {
		t.Errorf("went on to %s", at.Stage)
	}})
	if err != nil || len(bounds.Neurons) != 4 || bounds.Outputs[0] != (Interval{math.Inf(-1), math.Inf(1)}) {
		t.Errorf("got %v, %v", bounds.Outputs, err)
	}
	if result, err := Verify(ctx, reaching(p, 1e9), Options{}); err != nil || result.Verdict != Timeout {
		t.Errorf("got %v, %v", result.Verdict, err)
	}
}
