package engine

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

func inFloat32(g *graph.Graph) []*network.Network {
	for layer := range g.Layers {
		g.SetRounding(layer, graph.Rounding{Format: graph.Single})
	}
	return []*network.Network{(*network.Network)(graph.NewModel(g, []graph.Port{{Shape: []int{g.Inputs}}}, []graph.Port{{Shape: []int{len(g.Outputs)}}}))}
}

func atLeast(v Var, threshold float64) Constraint {
	return Constraint{Linear: Linear{Terms: []Term{{-1, v}}, Const: threshold}}
}

func bothWays(constant float64, terms ...Term) Case {
	opposite := slices.Clone(terms)
	for k := range opposite {
		opposite[k].Coef *= -1
	}
	return Case{{Linear: Linear{Terms: terms, Const: constant}}, {Linear: Linear{Terms: opposite, Const: -constant}}}
}

// The output is x2 - x1, where 3·x1 = x0 + 0.5 and x2 = 4·x1 - 0.25. That is x0 + 0.25.
func TestTiedInputs(t *testing.T) {
	g := &graph.Graph{Inputs: 3}
	g.Outputs = g.Add(graph.Dense([]float64{0, -1, 1}, graph.Span(0, 3), []float64{0}))
	ties := slices.Concat(bothWays(0.5, Term{1, Input(0)}, Term{-3, Input(1)}), bothWays(-0.25, Term{4, Input(1)}, Term{-1, Input(2)}))
	for _, test := range []struct {
		upper, threshold float64 // of x2, and of the output
		untiedToo        bool
		want             Verdict
	}{{2, 1.24, false, Sat}, {2, 1.26, false, Unsat}, {1.35, 0.94, false, Sat}, {1.35, 0.96, false, Unsat}, {2, 1.26, true, Sat}} {
		region := Region{Lower: []float64{0, 0.125, 0.25}, Upper: []float64{1, 0.5, test.upper}}
		region.Cases = []Case{append(slices.Clone(ties), atLeast(Output(0), test.threshold))}
		if test.untiedToo {
			region.Cases = append(region.Cases, Case{atLeast(Output(0), test.threshold)})
		}
		result, err := Verify(t.Context(), Problem{Networks: inFloat32(g), Regions: []Region{region}}, Options{Threads: 1})
		if err != nil || result.Verdict != test.want {
			t.Fatalf("%+v: got %+v, %v", test, result, err)
		}
		if x := result.Inputs; test.want == Sat && !test.untiedToo {
			if math.Abs(3*x[1]-x[0]-0.5) > 1e-6 || math.Abs(4*x[1]-0.25-x[2]) > 1e-6 || x[2] > test.upper || x[2]-x[1] < test.threshold {
				t.Errorf("%+v: %v is no counterexample", test, x)
			}
		}
	}
}

// The output is x0 / (2·relu(x1) - relu(x1) + shift). Intervals show the sign of that divisor only for a large shift.
func TestAQuotientIsMultipliedOutWithItsSign(t *testing.T) {
	for _, test := range []struct {
		shift, threshold float64
		want             Verdict
	}{{0.5, 3.9, Sat}, {0.5, 4.1, Unsat}, {4, 0.49, Sat}, {4, 0.51, Unsat}, {-2, -0.51, Sat}, {-2, -0.49, Unsat}, {-4, -0.26, Sat}, {-4, -0.24, Unsat}, {-4, -3, Sat}, {-2, -3, Sat}} {
		g := &graph.Graph{Inputs: 2}
		twice := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: []graph.Value{1, 1}})
		divisor := g.Add(graph.Dense([]float64{2, -1}, twice, []float64{test.shift}))
		g.Outputs = g.Add(&graph.Product{A: []graph.Value{0}, B: g.Add(&graph.Apply{F: relax.Func{Kind: relax.Reciprocal}, In: divisor})})
		region := Region{Lower: []float64{1, 0}, Upper: []float64{2, 1}, Cases: []Case{{atLeast(Output(0), test.threshold)}}}
		result, err := Verify(t.Context(), Problem{Networks: inFloat32(g), Regions: []Region{region}}, Options{Threads: 1})
		if err != nil || result.Verdict != test.want {
			t.Errorf("%+v: got %+v, %v", test, result, err)
		}
	}
}

// The output is minus the sum of (x0 + k·x1 - k²/4)² for k from 0 to 11. The least sum, at (-55/12, 11/4), is 1001/12.
func TestASumOfSquaresNeedsNoSplitsFromBelow(t *testing.T) {
	const squares, least = 12, 1001.0 / 12
	var weights, bias []float64
	for k := 0.0; k < squares; k++ {
		weights, bias = append(weights, 1, k), append(bias, -k*k/4)
	}
	g := &graph.Graph{Inputs: 2}
	squared := g.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: 2}, In: g.Add(graph.Dense(weights, graph.Span(0, 2), bias))})
	g.Outputs = g.Add(graph.Dense(slices.Repeat([]float64{-1}, squares), squared, []float64{0}))
	for threshold, want := range map[float64]Verdict{-0.9 * least: Unsat, -1.01 * least: Sat} {
		region := Region{Lower: []float64{-6, 2}, Upper: []float64{-2, 4}, Cases: []Case{{atLeast(Output(0), threshold)}}}
		result, err := Verify(t.Context(), Problem{Networks: inFloat32(g), Regions: []Region{region}}, Options{Threads: 1})
		if err != nil || result.Verdict != want || want == Unsat && result.Nodes > 0 {
			t.Errorf("a threshold of %v: got %+v, %v", threshold, result, err)
		}
	}
}

func TestAThresholdMovesBeforeASquareRoot(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.Sqrt}, In: []graph.Value{0}})
	for _, test := range []struct {
		sign, threshold float64
		want            Verdict
	}{{1, 19.9, Sat}, {1, 20.1, Unsat}, {1, -30, Sat}, {-1, -10.1, Sat}, {-1, -9.9, Unsat}, {-1, 30, Unsat}} {
		reached := Constraint{Linear: Linear{Terms: []Term{{-test.sign, Output(0)}}, Const: test.threshold}}
		region := Region{Lower: []float64{100}, Upper: []float64{400}, Cases: []Case{{reached}}}
		result, err := Verify(t.Context(), Problem{Networks: inFloat32(g), Regions: []Region{region}}, Options{Threads: 1})
		if err != nil || result.Verdict != test.want {
			t.Errorf("%+v: got %+v, %v", test, result, err)
		}
	}
}

func TestUnknownHasAReason(t *testing.T) {
	refusing := wellFormed()
	refusing.Regions[0].Cases[0][0].Const, refusing.Accept = 0.5, func(_, _ []float64) bool { return false }
	unattacked := wellFormed()
	unattacked.Regions[0].Cases[0][0].Const = 0.5
	for want, test := range map[string]struct {
		Problem
		Options
	}{
		"the query as written": {refusing, Options{Threads: 1, TimeLimit: time.Second / 10}},
		"--method auto":        {unattacked, Options{Method: DeepPoly, NoAttack: true}},
	} {
		if result, err := Verify(t.Context(), test.Problem, test.Options); err != nil || result.Verdict != Unknown || !strings.Contains(result.Reason, want) {
			t.Errorf("got %+v, %v, want a reason with %q", result, err, want)
		}
	}
}
