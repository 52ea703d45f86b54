package tester

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/tuning"
	"deepmip/engine/network"
)

// The outcomes of asking for a certificate, besides the engine's reasons for having none.
const (
	certified = "valid"
	forReals  = "valid for the reals, though the verdict is for machines"
	tooLate   = "no verdict in time"
)

// certify proves again, with a certificate, what has been proved without, and checks that certificate.
// It counts in forgeries what becomes of the certificate when it is made to fit a neighbour.
func (r *trial) certify(forgeries certificates) (outcome string, err error) {
	options, p, depth := r.options, r.Problem, 20*asWork(*patience)
	options.Certify = true
	if r.want == engine.Unsat {
		depth = asWork(*generous)
	}
	if r.refuse {
		p.Accept = refuseAll
	}
	thresholds := r.tuning
	thresholds.PlannedValues = tuning.Default().PlannedValues // only a plan's proofs are recorded
	ctx, cancel := allow(thresholds, depth)
	defer cancel()
	result, err := engine.Verify(ctx, p, options)
	switch {
	case err != nil:
		return "", err
	case result.Verdict != engine.Unsat && r.want == engine.Unsat:
		return "", fmt.Errorf("missed verdict with a certificate: %v in %s", result.Verdict, result.Stage)
	case result.Verdict == engine.Timeout:
		return tooLate, nil
	case result.Verdict != engine.Unsat:
		return "the verdict is " + result.Verdict.String(), nil
	case result.Certificate == nil && result.Uncertified == "":
		return "", errors.New("missing certificate: no reason is given")
	case strings.HasPrefix(result.Uncertified, "a case was refuted by an inference"): // the reason where no step gave one
		return "", fmt.Errorf("missing certificate: %s", result.Uncertified)
	case result.Certificate == nil && r.family == wellScaled && r.want == engine.Unsat && !r.repeats && len(r.Balls)+len(r.Choices) == 0:
		return "", fmt.Errorf("missing certificate: the margin is clear, yet %s", result.Uncertified)
	case result.Certificate == nil:
		reason, _, _ := strings.Cut(result.Uncertified, " (")
		return reason, nil
	}
	proved, err := engine.Check(context.Background(), p, bytes.NewReader(result.Certificate))
	if err != nil {
		return "", fmt.Errorf("invalid certificate: %w", err)
	}
	if r.circuit != nil && len(r.nodes) > 0 { // or else there is no oracle for a neighbour
		fate, err := r.tryNeighbour(result.Certificate)
		if err != nil {
			return "", err
		}
		forgeries[neighbourTally+fate]++
	}
	rewritten, conditional := false, false
	for _, n := range p.Networks {
		m := (*graph.Model)(n)
		rewritten = rewritten || len(m.Variants()) > 0
		conditional = conditional || (&claim.Problem{Models: []*graph.Model{m}}).Conditional()
	}
	switch {
	case proved == engine.Machine && rewritten:
		return "", errors.New("boastful certificate: it does not cover what a runtime rewrites")
	case proved == engine.Machine || result.Arithmetic != engine.Machine || p.Typed:
		return certified, nil
	case rewritten, conditional: // the checker may show only for the reals that an argument stays in its domain
		return forReals, nil
	case r.open(): // and it cannot rule out an overflow where an input has no bounds
		return forReals, nil
	}
	return "", errors.New("weak certificate: a machine proof is checked only for the reals")
}

func TestMachineProofsThatAreCertifiedOnlyForTheReals(t *testing.T) {
	// root is sqrt(shift - x) in float32, for x from 0 to 1.
	root := func(shift float64) *graph.Graph {
		g := &graph.Graph{Inputs: 1}
		difference := graph.Sum([]float64{-1}, graph.Span(0, 1))
		difference.Bias[0] = shift
		argument := g.Add(difference)
		g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.Sqrt}, In: argument})
		g.Roundings = slices.Repeat([]graph.Rounding{{Format: graph.Single}}, 2)
		return g
	}
	port := []graph.Port{{Shape: []int{1}}}
	large := engine.Linear{Terms: []engine.Term{{Coef: -1, Var: engine.Output(0)}}, Const: 5}
	for name, c := range map[string]struct {
		model *graph.Model
		want  string
	}{
		"inside the domain": {graph.NewModel(root(2), port, port), certified},
		"at its end":        {graph.NewModel(root(1), port, port), forReals},
		"rewritten":         {graph.NewModel(root(2), port, port, graph.Variant{Cause: "it shifts", Graph: root(3)}), forReals},
	} {
		p := engine.Problem{
			Networks: []*network.Network{(*network.Network)(c.model)},
			Regions:  []engine.Region{{Lower: []float64{0}, Upper: []float64{1}, Cases: []engine.Case{{{Linear: large}}}}},
		}
		r := trial{instance: &instance{Problem: p}, options: engine.Options{Arithmetic: engine.Machine}, tuning: tuning.Default(), want: engine.Unsat}
		if got, err := r.certify(certificates{}); got != c.want || err != nil {
			t.Errorf("%s: got %q and %v, want %q", name, got, err, c.want)
		}
	}
}

func TestACaseWhoseTermsCancelHasACertificate(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	g.Outputs = g.Add(&graph.Apply{F: relax.Func{Kind: relax.Tanh}, In: graph.Span(0, 1)})
	storeInFloat32(g)
	port := []graph.Port{{Shape: []int{1}}}
	nothing := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}, {Coef: -1, Var: engine.Output(0)}}}
	p := engine.Problem{
		Networks: []*network.Network{(*network.Network)(graph.NewModel(g, port, port))},
		Regions:  []engine.Region{{Lower: []float64{0}, Upper: []float64{1}, Cases: []engine.Case{{{Linear: nothing, Strict: true}}}}},
	}
	r := trial{instance: &instance{Problem: p}, tuning: tuning.Default(), want: engine.Unsat}
	r.tuning.WorstCaseWeights = -1
	if got, err := r.certify(certificates{}); got != certified || err != nil {
		t.Errorf("got %q and %v", got, err)
	}
}

// certificates counts the outcomes of certify.
type certificates map[string]int

func (c certificates) report(t *testing.T) {
	delete(c, "")
	total := 0
	for _, outcome := range slices.Sorted(maps.Keys(c)) {
		t.Logf("certificates: %6d %s", c[outcome], outcome)
		if !strings.HasPrefix(outcome, neighbourTally) && !strings.Contains(outcome, "there is no rule yet") { // some instances are made to need just that
			total += c[outcome]
		}
	}
	if total >= 100 && c[certified] < total*85/100 {
		t.Errorf("only %d of %d proofs have a certificate", c[certified], total)
	}
	if n := c[neighbourTally+failsInAProof]; total >= 100 && n < total/2 {
		t.Errorf("only %d of %d forgeries get as far as their proof", n, total)
	}
}

// A sound engine proves none of these instances. scripts/mutate.sh runs this with each of its faults
// switched on, to see that the checker believes none of the false proofs.
func TestNoFalseProofIsCertified(t *testing.T) {
	falseProofs := 0
	for i := range instances() / 8 {
		seed := *firstSeed + uint64(i)
		r := drawTrial(seeded(seed))
		if !r.met {
			continue
		}
		result, err := guarded(r.overlookingWitnesses)
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		if result.Verdict != engine.Unsat {
			continue
		}
		falseProofs++
		if _, err := engine.Check(t.Context(), r.Problem, bytes.NewReader(result.Certificate)); err == nil {
			t.Errorf("seed %d: a false proof has a valid certificate\n%v", seed, r)
		}
	}
	t.Logf("%d false proofs", falseProofs)
}

// overlookingWitnesses asks for a certificate and turns every counterexample down.
func (r *trial) overlookingWitnesses() (engine.Result, error) {
	options, p := r.options, r.Problem
	options.Certify = true
	p.Accept = refuseAll
	ctx, cancel := allow(r.tuning, r.depth)
	defer cancel()
	return engine.Verify(ctx, p, options)
}

// The square of relu(x) - relu(x) is 0, but its interval is beyond float32. Only lines show that nothing overflows.
func TestACertificateRulesOutOverflowAsTheProofDoes(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	copies := g.Add(graph.Dense([]float64{1e19, 1e19}, graph.Span(0, 1), []float64{0, 0}))
	difference := g.Add(graph.Dense([]float64{1, -1}, g.Add(&graph.Apply{In: copies}), []float64{0}))
	size := g.Add(&graph.Apply{In: difference})
	g.Outputs = g.Add(&graph.Product{A: size, B: size})
	storeInFloat32(g)
	port := []graph.Port{{Shape: []int{1}}}
	negative := engine.Linear{Terms: []engine.Term{{Coef: 1, Var: engine.Output(0)}}, Const: 1e36}
	p := engine.Problem{
		Networks: []*network.Network{(*network.Network)(graph.NewModel(g, port, port))},
		Regions:  []engine.Region{{Lower: []float64{1}, Upper: []float64{9}, Cases: []engine.Case{{{Linear: negative}}}}},
	}
	r := trial{instance: &instance{Problem: p}, options: engine.Options{Arithmetic: engine.Machine}, tuning: tuning.Default(), want: engine.Unsat}
	if got, err := r.certify(certificates{}); got != certified || err != nil {
		t.Errorf("got %q and %v", got, err)
	}
}
