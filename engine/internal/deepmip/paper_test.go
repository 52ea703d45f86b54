package deepmip

import (
	"context"
	"math"
	"testing"

	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// These tests follow the paper's running example: three inputs in [-1, 1], two layers of three
// ReLUs with the arguments x¹ and x² and the results y¹ and y², and the output x³.

// The layers of the example's plan.
const x1, x2, x3 = 1, 2, 3

type example struct {
	Space  *crown.Workspace[float64]
	Bounds *crown.Bounds[float64]
	t      *testing.T
}

// newExample knows the ranges that interval arithmetic gives.
func newExample(t *testing.T) example {
	g := &graph.Graph{Inputs: 3}
	y := graph.Span(0, 3)
	for _, weights := range [][]float64{{1, 1, 0, 1, -1, 0, 0, 0, 1}, {1, 1, 0, -1, 1, 1, -1, 1, -1}} {
		y = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Dense(weights, y, make([]float64, 3)))})
	}
	g.Outputs = g.Add(graph.Dense([]float64{1, 1, 1}, y, []float64{0}))
	p, _, _ := plan.Compile[float64](context.Background(), g)
	bounds := crown.NewBounds(p, []float64{-1, -1, -1}, []float64{1, 1, 1}, nil)
	e := example{crown.NewWorkspace(p), bounds, t}
	e.Space.Take(t.Context()).Sweep(t.Context(), e.Bounds, func(int) {})
	return e
}

func (e example) goal(layer int, neuron int32, sign float64) crown.Goal {
	return crown.Goal{{Row: e.Space.Plan.Layers[layer].Start + neuron, Sign: sign}}
}

// narrow gives x² the ranges of back-substitution.
func (e example) narrow() {
	for neuron := range int32(3) {
		for _, sign := range []float64{1, -1} {
			goal := e.goal(x2, neuron, sign)
			e.Bounds.Narrow(goal[0], e.trace(x2, goal).upper)
		}
	}
}

func (e example) method(deep bool) *Method[float64] {
	return &Method[float64]{Space: e.Space, Bounds: e.Bounds, Solver: Builtin[float64](roomy()), Nodes: unlimited, Deep: deep}
}

// trace back-substitutes a goal with the paper's relaxation, which has α = 0.
func (e example) trace(top int, goal crown.Goal) trace {
	ctx := e.t.Context()
	return newTrace(e.Space.Take(ctx).Trace(ctx, e.Bounds, top, []crown.Goal{goal}, nil, e.method(true).layers(top))[0])
}

// maximum solves an objective over a layer. It is lifted meanwhile, as a solver stops below 0.
func (e example) maximum(layer int, o Objective) float64 {
	const lift = 10
	o.Const += lift
	p := layerProblem(e.Space.Plan, e.Bounds, layer)
	p.Objectives = []Objective{o}
	return Builtin[float64](roomy())(e.t.Context(), p, unlimited)[0] - lift
}

// expectUpper allows a bound to exceed its exact value by rounding, but never to fall short of it.
func (e example) expectUpper(what string, got, want float64) {
	e.t.Helper()
	if !(got >= want && got < want+1e-9) {
		e.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (e example) expectRanges(layer int, want ...[2]float64) {
	e.t.Helper()
	for neuron, r := range want {
		e.expectUpper("the negated lower bound", e.Bounds.Upper(e.goal(layer, int32(neuron), -1)[0]), -r[0])
		e.expectUpper("the upper bound", e.Bounds.Upper(e.goal(layer, int32(neuron), 1)[0]), r[1])
	}
}

// The paper prints [-2, 4] and [-4, 2] for the last two.
func TestPaperIntervals(t *testing.T) {
	e := newExample(t)
	e.expectRanges(x1, [2]float64{-2, 2}, [2]float64{-2, 2}, [2]float64{-1, 1})
	e.expectRanges(x2, [2]float64{0, 4}, [2]float64{-2, 3}, [2]float64{-3, 2})
}

func TestPaperBackSubstitution(t *testing.T) {
	e := newExample(t)
	for neuron, want := range [][2]float64{{0, 3}, {-2, 3}, {-3, 2}} {
		e.expectUpper("-x²", e.trace(x2, e.goal(x2, int32(neuron), -1)).upper, -want[0])
		e.expectUpper("x²", e.trace(x2, e.goal(x2, int32(neuron), 1)).upper, want[1])
	}
	e.narrow()
	e.expectUpper("x³", e.trace(x3, e.goal(x3, 0, 1)).upper, 6.6)
}

func TestPaperErrorOfOneNeuron(t *testing.T) {
	e := newExample(t)
	trace := e.trace(x2, e.goal(x2, 0, 1))
	s := trace.stops[x1]
	least := s.charged - e.maximum(x1, s.relaxed)
	e.expectUpper("the negated least error", -least, -1)
	e.expectUpper("x²₀", trace.upper-least, 2)
}

// The paper prints 6.4 for the direct maximum, and so 6 for the chain.
func TestPaperChain(t *testing.T) {
	e := newExample(t)
	e.narrow()
	stops := e.trace(x3, e.goal(x3, 0, 1)).stops
	first := stops[x1].whole
	if math.Abs(first.ReLU[0])+math.Abs(first.ReLU[1]-2)+math.Abs(first.ReLU[2]-0.2)+math.Abs(first.Const-2.4) > 1e-9 {
		t.Errorf("got %+v at the first layer, want 2·y¹₁ + y¹₂/5 + 12/5", first)
	}
	least, direct := stops[x2].charged-e.maximum(x2, stops[x2].relaxed), e.maximum(x1, first)
	e.expectUpper("the negated least error E²", -least, -0.4)
	e.expectUpper("the direct maximum", direct, 6.6)
	e.expectUpper("the chain", direct-least, 6.2)
	e.expectUpper("ConcretizePartialMIP", e.maximum(x2, stops[x2].whole), 6)
}

func TestPaperBound(t *testing.T) {
	e := newExample(t)
	e.narrow()
	e.expectUpper("DeepMIP", e.method(true).Bound(t.Context(), x3, []crown.Goal{e.goal(x3, 0, 1)})[0], 6)
	e.expectUpper("MiniMIP on x²₀", e.method(false).Bound(t.Context(), x2, []crown.Goal{e.goal(x2, 0, 1)})[0], 2)
}
