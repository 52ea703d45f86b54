package engine

import (
	"context"
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/noise"
	"deepmip/engine/internal/presolve/prepare"
)

// DerivativeOf defines a variable as the partial derivative of a term with respect to an input. All other inputs
// are held still, even those that Same or Feeds tie to it. It is an error if a step function lies on the way.
//
// The derivative is that of the networks in exact arithmetic. At a kink it has several values: the limits of the
// derivatives around that point. A proof covers all of them, so a bound on it also holds for Clarke's generalised
// derivative, and a counterexample is one with each of them. If the cases read the networks only through
// derivatives, then no runtime has a part in them, and the proof is for Real. Otherwise a derivative is taken at the
// activations of the same run as the outputs, be that exact or rounded.
func DerivativeOf(term Linear, input int) Derivation {
	return Derivation{Op: Derivative, Args: []Linear{term, {Terms: []Term{{Coef: 1, Var: Input(input)}}}}}
}

// DerivedAt computes the derived variables at some inputs in float64, and encloses their exact values. At a kink
// a derivative has one of its values, and its range holds all of them.
func (p Problem) DerivedAt(inputs []float64) (values []float64, ranges []Interval, err error) {
	// Each input is taken as it is given, even where the problem ties it to another.
	j, err := prepare.Join(Problem{Networks: p.Networks, Derived: p.Derived}.internal())
	if err != nil {
		return nil, nil, err
	}
	if len(inputs) != j.Inputs {
		return nil, nil, fmt.Errorf("the problem has %d inputs, not %d", j.Inputs, len(inputs))
	}
	j.Outputs = j.Add(graph.Sum([]float64{1}, j.Values[prepare.Derived]))
	pass, err := noise.Analyse(noise.Subject{Graph: j.Graph, Real: true}).Over(context.Background(), spec.Box{Lower: inputs, Upper: inputs}, nil)
	if err != nil {
		return nil, nil, err
	}
	for _, v := range j.Outputs {
		ranges = append(ranges, Interval{pass.Range(v).Lo, pass.Range(v).Hi})
	}
	return graph.Pick(graph.Eval[float64](j.Graph, inputs), j.Outputs), ranges, nil
}

func (p Problem) differentiates() bool {
	return slices.ContainsFunc(p.Derived, func(d Derivation) bool { return d.Op == Derivative })
}

// arithmeticFor is the arithmetic that is asked for. But the default becomes Real if the cases and an objective have
// derivatives, and nothing that a runtime computes or rounds.
func (p Problem) arithmeticFor(asked Arithmetic, objective Linear) Arithmetic {
	if asked != "" && asked != Either || !p.differentiates() || p.Typed || len(p.Feeds) > 0 {
		return asked
	}
	var ofOutputs []bool // of each derived variable so far
	readsOutputs := func(l Linear) bool {
		return slices.ContainsFunc(l.Terms, func(t Term) bool {
			i := int(t.Var.index)
			return t.Var.kind == prepare.Output || t.Var.kind == prepare.Derived && 0 <= i && i < len(ofOutputs) && ofOutputs[i]
		})
	}
	for _, d := range p.Derived {
		ofOutputs = append(ofOutputs, d.Op != Derivative && slices.ContainsFunc(d.Args, readsOutputs))
	}
	for _, r := range p.Regions {
		if slices.ContainsFunc(slices.Concat(r.Cases...), func(c Constraint) bool { return readsOutputs(c.Linear) }) {
			return asked
		}
	}
	if readsOutputs(objective) {
		return asked
	}
	return Real
}
