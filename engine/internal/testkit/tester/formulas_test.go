package tester

import (
	"bytes"
	"slices"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

// formula is a list of constraints w·x ≤ limit on bits. Most are clauses.
type formula struct {
	bits    int
	counts  bool      // whether a constraint may take several literals to meet, and so is no clause in disguise
	weights []float64 // a row for each constraint
	limits  []float64
}

func drawFormula(t *tape) formula {
	f := formula{bits: 4 + t.below(6), counts: t.oneIn(3)}
	for range 6 * f.bits {
		row := make([]float64, f.bits)
		clause := !t.oneIn(6)
		for range 4 {
			weight := t.sign()
			if !clause {
				weight *= float64(1 + t.below(3))
			}
			row[t.below(f.bits)] = weight
		}
		most := 0.0
		for _, w := range row {
			most += max(w, 0)
		}
		f.weights = append(f.weights, row...)
		if !clause && f.counts {
			most--
		}
		f.limits = append(f.limits, most-1)
	}
	return f
}

func (f formula) satisfiable() bool {
	for assignment := range 1 << f.bits {
		holds := true
		for i, limit := range f.limits {
			for bit, w := range f.weights[i*f.bits:][:f.bits] {
				limit -= w * float64(assignment>>bit&1)
			}
			holds = holds && limit >= 0
		}
		if holds {
			return true
		}
	}
	return false
}

// problem asks for inputs in [0, 1] at which two outputs are at most 0: the distance from a corner,
// and the sum of the constraints' excesses.
func (f formula) problem() engine.Problem {
	g := &graph.Graph{Inputs: f.bits}
	x := graph.Span(0, f.bits)
	relu := func(a *graph.Affine) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(a)})
	}
	doubled := graph.Sum([]float64{2}, x)
	doubled.Bias = slices.Repeat([]float64{-1}, f.bits)
	distances := g.Add(graph.Sum([]float64{1, -1}, x, relu(doubled)))
	constraints := graph.Dense(f.weights, x, make([]float64, len(f.limits)))
	for i, limit := range f.limits {
		constraints.Bias[i] = -limit
	}
	var c engine.Case
	for i, terms := range [][]graph.Value{distances, relu(constraints)} {
		g.Outputs = append(g.Outputs, g.Add(graph.Dense(slices.Repeat([]float64{1}, len(terms)), terms, []float64{0}))...)
		c = append(c, engine.Constraint{Linear: engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(i)}}}})
	}
	model := graph.NewModel(g, []graph.Port{{Shape: []int{f.bits}}}, []graph.Port{{Shape: []int{2}}})
	box := engine.Region{Lower: make([]float64, f.bits), Upper: slices.Repeat([]float64{1}, f.bits), Cases: []engine.Case{c}}
	return engine.Problem{Networks: []*network.Network{(*network.Network)(model)}, Regions: []engine.Region{box}}
}

func TestFormulasGoToTheSATSolver(t *testing.T) {
	count, met, certified, inClauses := instances()/40, 0, 0, 0
	for i := range count {
		seed := *firstSeed + uint64(i)
		f := drawFormula(seeded(seed))
		p, want := f.problem(), engine.Unsat
		if f.satisfiable() {
			want = engine.Sat
			met++
		}
		result, err := verify(p, engine.Options{Threads: 1}, *generous)
		if err != nil || result.Verdict != want || result.Stage != "the SAT solver" {
			t.Fatalf("seed %d: got %+v, %v; want %v", seed, result, err, want)
		}
		if want == engine.Unsat && certifiedBySolver(t, p) && !f.counts {
			certified++
		}
		if want == engine.Unsat && !f.counts {
			inClauses++
		}
		p.Accept = refuseAll
		result, err = verify(p, engine.Options{Threads: 1}, *patience)
		if err != nil || want == engine.Sat && result.Verdict == engine.Unsat {
			t.Fatalf("seed %d: got %v, %v once the witnesses are refused", seed, result.Verdict, err)
		}
	}
	if count >= 100 && (met < count/10 || met > count*9/10) {
		t.Errorf("%d of %d are satisfiable, which tests little", met, count)
	}
	if certified < inClauses/2 {
		t.Errorf("only %d of %d certificates come from the SAT solver", certified, inClauses)
	}
}

// certifiedBySolver requires a valid certificate, and reports whether it took no search.
func certifiedBySolver(t *testing.T, p engine.Problem) bool {
	t.Helper()
	result, err := verify(p, engine.Options{Threads: 1, Certify: true}, *generous)
	if err != nil || result.Verdict != engine.Unsat {
		t.Fatalf("with a certificate: got %+v, %v", result, err)
	}
	if _, err := engine.Check(t.Context(), p, bytes.NewReader(result.Certificate)); err != nil {
		t.Fatalf("the certificate: %v %s", err, result.Uncertified)
	}
	return result.Stage == "the SAT solver"
}
