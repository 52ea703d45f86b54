package engine

import (
	"math"
	"strings"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

// wellFormed asks whether relu(x) can reach 2 for x in [-1, 1].
func wellFormed() Problem {
	g := &graph.Graph{Inputs: 2}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: graph.Span(0, 2)})
	ports := []graph.Port{{Shape: []int{2}}}
	net := (*network.Network)(graph.NewModel(g, ports, ports))
	reached := Constraint{Linear: Linear{Terms: []Term{{-1, Output(0)}}, Const: 2}}
	return Problem{
		Networks: []*network.Network{net},
		Regions:  []Region{{Lower: []float64{-1, -1}, Upper: []float64{1, 1}, Cases: []Case{{reached}}}},
	}
}

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func TestZeroOptionsDecide(t *testing.T) {
	if result, err := Verify(t.Context(), wellFormed(), Options{}); err != nil || result.Verdict != Unsat {
		t.Errorf("got %v, %v", result.Verdict, err)
	}
}

func TestMalformedOptions(t *testing.T) {
	for want, opts := range map[string]Options{
		`unknown method "crown"`:  {Method: "crown"},
		`unknown solver "gurobi"`: {Solver: "gurobi"},
		"threads -1":              {Threads: -1},
		"budget -1":               {Budget: -1},
		"memory -1":               {Memory: -1},
	} {
		_, err := Verify(t.Context(), wellFormed(), opts)
		expectError(t, err, want)
		_, err = Bounds(t.Context(), wellFormed(), opts)
		expectError(t, err, want)
	}
}

func TestMalformedNetworksAndBoxes(t *testing.T) {
	for _, test := range []struct {
		spoil func(*Problem)
		want  string
	}{
		{func(p *Problem) { p.Networks = nil }, "lacks a network"},
		{func(p *Problem) { p.Networks = append(p.Networks, nil) }, "lacks a network"},
		{func(p *Problem) { p.Same = [][2]int{{0, 2}} }, "not among the 2 inputs"},
		{func(p *Problem) { p.Same = [][2]int{{-1, 0}} }, "not among the 2 inputs"},
		{func(p *Problem) { p.Regions[0].Lower = nil }, "region 0: the box has 0 and 2 bounds"},
		{func(p *Problem) { p.Regions[0].Lower[0] = math.NaN() }, "a bound is not a number"},
	} {
		p := wellFormed()
		test.spoil(&p)
		_, err := Verify(t.Context(), p, Options{})
		expectError(t, err, test.want)
		_, err = Bounds(t.Context(), p, Options{})
		expectError(t, err, test.want)
	}
}

func TestMalformedExpressions(t *testing.T) {
	for _, test := range []struct {
		linear Linear
		want   string
	}{
		{Linear{Terms: []Term{{1, Input(-1)}}}, "no input -1"},
		{Linear{Terms: []Term{{1, Output(2)}}}, "no output 2"},
		{Linear{Terms: []Term{{1, Derived(0)}}}, "no derived variable 0"},
		{Linear{Terms: []Term{{math.NaN(), Output(0)}}}, "not finite"},
		{Linear{Const: math.Inf(-1)}, "not finite"},
		{Linear{Err: math.NaN()}, "not finite"},
	} {
		p := wellFormed()
		p.Regions[0].Cases[0][0].Linear = test.linear
		_, err := Verify(t.Context(), p, Options{})
		expectError(t, err, test.want)

		p = wellFormed()
		p.Derived = []Derivation{{Op: Max, Args: []Linear{test.linear}}}
		_, err = Verify(t.Context(), p, Options{})
		expectError(t, err, test.want)
	}
	for _, d := range []Derivation{{Op: Min}, {Op: 99, Args: []Linear{{}}}, {Op: Step, Args: []Linear{{}, {}}}} {
		p := wellFormed()
		p.Derived = []Derivation{d}
		_, err := Verify(t.Context(), p, Options{})
		expectError(t, err, "derived variable 0")
	}
}

func TestEmptyBox(t *testing.T) {
	p := wellFormed()
	p.Regions[0].Lower[0], p.Regions[0].Cases = 2, []Case{{}}
	if result, err := Verify(t.Context(), p, Options{}); err != nil || result.Verdict != Unsat {
		t.Errorf("got %v, %v", result.Verdict, err)
	}
	_, err := Bounds(t.Context(), p, Options{})
	expectError(t, err, "no input lies")
}
