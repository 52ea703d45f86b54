package tester

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/network"
)

// The random graphs are too small to need messages between trees, or the lines of a step in a linear program. These do.

const stepInputs = 4

// stepped builds a graph one value at a time.
type stepped struct {
	*rand.Rand
	graph.Graph
}

func newStepped(seed int) *stepped {
	return &stepped{rand.New(rand.NewPCG(uint64(seed), 9)), graph.Graph{Inputs: stepInputs}}
}

func (s *stepped) sum(bias float64, weights []float64, values ...graph.Value) graph.Value {
	return s.Add(graph.Dense(weights, values, []float64{bias}))[0]
}

func (s *stepped) apply(kind relax.Kind, v graph.Value) graph.Value {
	return s.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: []graph.Value{v}})[0]
}

// ensemble adds up rules that each ask two inputs for the side of a multiple of 1/4.
func (s *stepped) ensemble() graph.Value {
	var rules []graph.Value
	var weights []float64
	for range 12 {
		var sides []graph.Value
		for _, input := range s.Perm(stepInputs)[:2] {
			sign := float64(1 - 2*s.IntN(2))
			sides = append(sides, s.apply(relax.Step, s.sum(-sign*float64(1+s.IntN(3))/4, []float64{sign}, graph.Value(input))))
		}
		rules, weights = append(rules, s.apply(relax.ReLU, s.sum(-1, []float64{1, 1}, sides...))), append(weights, s.NormFloat64())
	}
	return s.sum(0, weights, rules...)
}

// highest is the largest last value at the multiples of 1/8, which are in every cell of an ensemble.
func (s *stepped) highest() float64 {
	values, most := make([]float64, s.Len()), -1e9
	for point := range 7 * 7 * 7 * 7 {
		for i := range stepInputs {
			values[i], point = float64(1+point%7)/8, point/7
		}
		for k, layer := range s.Layers {
			graph.EvalLayer(values[s.Start(k):s.Start(k+1)], layer, values)
		}
		most = max(most, values[len(values)-1])
	}
	return most
}

// proveBy asks whether the last value reaches a level in the unit box. It reports whether a stage has shown that it does
// not. That must then have a valid certificate, without a second attempt.
func (s *stepped) proveBy(t *testing.T, stage string, level float64, thresholds tuning.Tuning) bool {
	t.Helper()
	s.Outputs = []graph.Value{graph.Value(s.Len() - 1)}
	model := graph.NewModel(&s.Graph, []graph.Port{{Shape: []int{stepInputs}}}, []graph.Port{{Shape: []int{1}}})
	reaches := engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: level}
	p := engine.Problem{
		Networks: []*network.Network{(*network.Network)(model)},
		Regions:  []engine.Region{{Lower: make([]float64, stepInputs), Upper: slices.Repeat([]float64{1}, stepInputs), Cases: []engine.Case{{{Linear: reaches}}}}},
	}
	ctx, cancel := allow(thresholds, asWork(*generous))
	defer cancel()
	var results [2]engine.Result
	for i := range results {
		var err error
		if results[i], err = engine.Verify(ctx, p, engine.Options{Threads: 1, Arithmetic: engine.Real, Certify: i == 1}); err != nil {
			t.Fatal(err)
		}
	}
	plain, recorded := results[0], results[1]
	if plain.Verdict != engine.Unsat || plain.Stage != stage {
		return false
	}
	if _, err := engine.Check(t.Context(), p, bytes.NewReader(recorded.Certificate)); err != nil || recorded.Work > plain.Work*3/2 {
		t.Errorf("the work is %d, and %d with a certificate: %v %s", plain.Work, recorded.Work, err, recorded.Uncertified)
	}
	return true
}

func TestEnsemblesAreCertified(t *testing.T) {
	const seeds = 12
	proved := 0
	for seed := range seeds {
		s := newStepped(seed)
		if first := s.ensemble(); seed%2 == 0 { // a tail, through which the case asks something of each sum
			s.sum(0, []float64{1, -1}, s.apply(relax.Sigmoid, first), s.apply(relax.Tanh, s.ensemble()))
		}
		if s.proveBy(t, "branch and bound on cells", s.highest()+1e-6, tuning.Default()) {
			proved++
		}
	}
	if proved < seeds/2 { // other steps race against it
		t.Errorf("the search on cells has proved only %d of %d", proved, seeds)
	}
}

func TestCountsOfThresholdsAreCertified(t *testing.T) {
	const seeds, thresholds = 12, 16
	proved, onlyCuts := 0, tuning.Default()
	onlyCuts.Only = "cuts"
	for seed := range seeds {
		s := newStepped(seed)
		var passed []graph.Value
		for range thresholds {
			weights, centre := make([]float64, stepInputs), 0.0
			for i := range weights {
				weights[i] = s.NormFloat64()
				centre += weights[i] / 2
			}
			passed = append(passed, s.apply(relax.Step, s.sum(-centre-0.05, weights, graph.Span(0, stepInputs)...)))
		}
		s.sum(0, slices.Repeat([]float64{1}, thresholds), passed...)
		if s.proveBy(t, "branch and cut", thresholds-1.5, onlyCuts) {
			proved++
		}
	}
	if proved < 2 {
		t.Errorf("branch and cut has proved only %d of %d", proved, seeds)
	}
}
