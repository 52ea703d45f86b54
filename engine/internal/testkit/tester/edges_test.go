package tester

import (
	"math"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/network"
)

// scalarProblem has the network y = f(x), and no region yet.
func scalarProblem(f relax.Kind, element graph.Element) engine.Problem {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: f}, In: []graph.Value{0}})
	port := []graph.Port{{Shape: []int{1}, Element: element}}
	return engine.Problem{Networks: []*network.Network{(*network.Network)(graph.NewModel(g, port, port))}}
}

// Corners that random instances reach too seldom. Each has one input x and one output y.
func TestEdges(t *testing.T) {
	bound := func(sign, limit float64, strict bool) engine.Constraint {
		terms := []engine.Term{{Coef: sign, Var: engine.Output(0)}}
		return engine.Constraint{Linear: engine.Linear{Terms: terms, Const: -sign * limit}, Strict: strict}
	}
	atMost := func(limit float64) engine.Constraint { return bound(1, limit, false) }
	atLeast := func(limit float64) engine.Constraint { return bound(-1, limit, false) }
	for _, c := range []struct {
		name    string
		element graph.Element
		f       relax.Kind
		lo, hi  float64
		goal    engine.Case
		want    engine.Verdict
	}{
		{"a touching bound is met", graph.Float32, relax.ReLU, -1, 1, engine.Case{atLeast(1)}, engine.Sat},
		{"a touching strict bound is not", graph.Float32, relax.ReLU, -1, 1, engine.Case{bound(-1, 1, true)}, engine.Unsat},
		{"nor is one on a plateau", graph.Float32, relax.ReLU, -1, 1, engine.Case{bound(1, 0, true)}, engine.Unsat},
		{"one ulp too far", graph.Float64, relax.ReLU, -1, 1, engine.Case{atLeast(math.Nextafter(1, 2))}, engine.Unsat},
		{"beyond the last float32 of the box", graph.Float64, relax.ReLU, -1, 0.2, engine.Case{atLeast(0.2 - 1e-12)}, engine.Sat},
		{"before its first", graph.Float64, relax.ReLU, 0.1, 1, engine.Case{atMost(0.1 + 1e-12)}, engine.Sat},
		{"only real inputs meet it", graph.Float32, relax.ReLU, 0.1, 0.2, engine.Case{atLeast(0.2 - 1e-12)}, engine.Unknown},
		{"a box beyond float32", graph.Float64, relax.ReLU, -1e39, 1e39, engine.Case{atLeast(2e39)}, engine.Unsat},
		{"no float16 is near the box", graph.Float16, relax.ReLU, 1e6, 2e6, engine.Case{atLeast(1)}, engine.Unknown},
		{"a whole number", graph.Float32, relax.Floor, 0, 9, engine.Case{atLeast(7), atMost(7)}, engine.Sat},
		{"one whose halves float32 lacks", graph.Float32, relax.Floor, 1 << 23, 1<<23 + 2, engine.Case{atLeast(1<<23 + 1), atMost(1<<23 + 1)}, engine.Sat},
		{"a function that falls again", graph.Float32, relax.Gelu, -9, -2, engine.Case{atLeast(-0.01)}, engine.Sat},
	} {
		t.Run(c.name, func(t *testing.T) {
			p := scalarProblem(c.f, c.element)
			for range 2 { // several regions take another path than one
				p.Regions = append(p.Regions, engine.Region{Lower: []float64{c.lo}, Upper: []float64{c.hi}, Cases: []engine.Case{c.goal}})
				result, err := verify(p, engine.Options{NoAttack: true, Threads: 1}, *generous)
				if err != nil || result.Verdict != c.want {
					t.Errorf("%d regions: got %+v, %v; want %v", len(p.Regions), result, err, c.want)
				}
			}
		})
	}
}

// The nearest float32 to 0.1 is above it, and so outside the box.
func TestWitnessOfAPointSetStaysInTheBox(t *testing.T) {
	p := scalarProblem(relax.ReLU, graph.Float32)
	p.Regions = []engine.Region{{Lower: []float64{0}, Upper: []float64{0.1}, Cases: []engine.Case{{}}}}
	p.Balls = []engine.Ball{{Norm: 2, Inputs: []int{0}, Centre: []float64{0.1}, Scale: []float64{1}}}
	result, err := engine.Verify(t.Context(), p, engine.Options{Threads: 1})
	if want := float64(math.Nextafter32(0.1, 0)); err != nil || result.Verdict != engine.Sat || result.Inputs[0] != want {
		t.Errorf("got %+v, %v; want the witness %v", result, err, want)
	}
}

// Computed as b + relu(y-b), this maximum is 0 in any floating-point type.
func TestMaximumBesideAHugeNumber(t *testing.T) {
	p := scalarProblem(relax.ReLU, graph.Float32)
	y := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}}
	p.Derived = []engine.Derivation{{Op: engine.Max, Args: []engine.Linear{y, {Const: -0x1p60}}}}
	small := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Derived(0)}}, Const: -0.5}
	p.Regions = []engine.Region{{Lower: []float64{1}, Upper: []float64{2}, Cases: []engine.Case{{{Linear: small}}}}}
	if result, err := verify(p, engine.Options{Threads: 1}, *generous); err != nil || result.Verdict != engine.Unsat {
		t.Errorf("got %+v, %v; want unsat", result, err)
	}
}

// Enumeration sees a box through two numbers. No point of the whole box may escape what it finds.
func TestOraclesAgree(t *testing.T) {
	points := 0
	for seed := range uint64(300) {
		in := drawInBoxes(seeded(seed))
		for _, r := range in.Regions {
			lower, upper, ok := in.tied(r)
			if !ok || in.family == planted {
				continue
			}
			s := in.at(in.point(lower, upper), 0)
			points++
			for _, node := range in.outputs {
				lo, hi := outward(s.spans[node].lo, 1), outward(s.spans[node].hi, -1)
				above := engine.Interval{Lower: math.Nextafter(lo, math.Inf(1)), Upper: math.Inf(1)}
				below := engine.Interval{Lower: math.Inf(-1), Upper: math.Nextafter(hi, math.Inf(-1))}
				if !leaves(in.pieces, node, above) || !leaves(in.pieces, node, below) {
					t.Errorf("seed %d: node %d takes the value %v, outside its enumerated range", seed, node, lo)
				}
			}
			for _, c := range r.Cases {
				if surely, _ := in.meets(s, c); surely && !in.met {
					t.Errorf("seed %d: a point meets a case that enumeration refutes", seed)
				}
			}
		}
	}
	if points < 100 {
		t.Errorf("only %d points were compared", points)
	}
}

// Folded into one bias, these constants cancel exactly. In the checker's float64 they leave more than the margin.
func TestConstantsThatCancelLeaveNoHoleInACertificate(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	y := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: graph.Span(0, 1)})
	first, second := g.Add(graph.Dense([]float64{2}, y, []float64{0x1p48})), g.Add(graph.Dense([]float64{1}, y, []float64{0x1p48}))
	g.Outputs = g.Add(graph.Sum([]float64{1, -1}, first, second))
	model := graph.NewModel(g, []graph.Port{{Shape: []int{1}}}, []graph.Port{{Shape: []int{1}}})
	large := engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: 1.25}
	p := engine.Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []engine.Region{{Lower: []float64{-1}, Upper: []float64{1}, Cases: []engine.Case{{{Linear: large}}}}},
	}
	r := trial{instance: &instance{Problem: p, family: thin}, options: engine.Options{Arithmetic: engine.Real}, tuning: tuning.Default(), want: engine.Unsat}
	if _, err := r.certify(certificates{}); err != nil {
		t.Error(err)
	}
}

// The four ReLUs become one polyline. Halving its straight pieces would never lead to a leaf.
func TestSearchOnAPolylineEndsWithoutTheAttack(t *testing.T) {
	const inputs, c = 50, 1.8181818723678589
	g := &graph.Graph{Inputs: inputs}
	relu := func(in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
	}
	sum := relu(g.Add(graph.Dense(slices.Repeat([]float64{c * c / 4}, inputs), graph.Span(0, inputs), []float64{3 * c})))
	hinges := relu(g.Add(graph.Dense([]float64{-1.8125, -1.796875, 0.5, 0.65625}, sum, []float64{c, c, c, -c})))
	last := relu(g.Add(graph.Dense([]float64{1.8125, 1.8125, 1.8125, -1.8125}, hinges, []float64{c})))
	g.Outputs = g.Add(graph.Dense([]float64{c}, last, []float64{c}))
	model := graph.NewModel(g, []graph.Port{{Shape: []int{inputs}}}, []graph.Port{{Shape: []int{1}}})
	low := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}, Const: -c - 0.04}
	box := engine.Region{Lower: make([]float64, inputs), Upper: slices.Repeat([]float64{2 * c}, inputs), Cases: []engine.Case{{{Linear: low}}}}
	p := engine.Problem{Networks: []*network.Network{(*network.Network)(model)}, Regions: []engine.Region{box}}
	if result, err := verify(p, engine.Options{NoAttack: true, Threads: 1}, *generous); err != nil || result.Verdict != engine.Sat {
		t.Errorf("got %v, %v; want sat", result.Verdict, err)
	}
}
