package instance

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"deepmip/engine/network"
	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/verify/eval"
	"deepmip/vnnlib"
)

// inputTolerance is how far the competition lets a witness miss a constraint on inputs alone.
const inputTolerance = 1e-4

// Grade is what the competition's 2026 rules make of a witness.
type Grade uint8

// The grades. The zero value accepts nothing.
const (
	Rejected  Grade = iota // malformed, or no counterexample
	Tolerated              // scores, but misses a constraint on inputs by up to 1e-4
	Strict                 // meets every assertion, and so refutes another tool's unsat
	Close                  // depends on a runtime's rounding, and onnxruntime is not at hand
)

// String returns "rejected", "tolerated", "strict" or "too close to call".
func (g Grade) String() string {
	return [...]string{"rejected", "tolerated", "strict", "too close to call"}[g]
}

// Finding is the outcome of Check.
type Finding struct {
	Grade Grade
	// Reason says in one line why the witness is not strict.
	Reason string
	// Line is where the failing assertion starts in the query, and Miss is the distance between
	// the sides of the comparison that decides it. Both are 0 if no assertion is to blame.
	Line int
	Miss float64
	// ByRuntime says that onnxruntime computed the outputs.
	ByRuntime bool
}

// Check replays a witness, which may be gzipped and may follow the word "sat", under the
// competition's 2026 rules: inputs are cast to the model's type, and the outputs written in the
// witness are ignored. A malformed witness is Rejected; an error means that it could not be read.
// As in engine.Verify, onnxruntime judges a witness whose margin is thin, or whose model is not plain.
func (in *Instance) Check(witness io.Reader) (Finding, error) {
	text, err := textfile.ReadFrom(context.Background(), witness)
	if errors.Is(err, textfile.ErrBinary) {
		return Finding{Reason: "malformed witness: " + err.Error()}, nil
	}
	if err != nil {
		return Finding{}, fmt.Errorf("reading the witness: %w", err)
	}
	inputs, err := in.query.ParseWitness("", text)
	if fault, ok := errors.AsType[*vnnlib.Error](err); ok {
		return Finding{Reason: fmt.Sprintf("malformed witness: line %d: %s", fault.Line, fault.Message)}, nil
	}
	inputs = cast(inputs, in.inputs)
	if i := slices.IndexFunc(inputs, func(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) }); i >= 0 {
		return Finding{Reason: fmt.Sprintf("input %s is %v", in.query.Name(vnnlib.Input, i), inputs[i])}, nil
	}
	outputs, spread, err := in.replay(inputs)
	if err != nil {
		return Finding{}, err
	}
	point := in.point(inputs, outputs)
	if in.differentiates() && !slices.ContainsFunc(outputs, math.IsNaN) && in.isThin(point, make([]float64, len(outputs))) {
		return Finding{Grade: Close, Reason: "the grade depends on a derivative that has no single value there, as at a kink, or on its last digits"}, nil
	}
	thin := in.isThin(point, spread)
	if thin || slices.ContainsFunc(in.problem.Networks, func(n *network.Network) bool { return !n.Plain() }) {
		if finding := in.askRuntime(inputs); thin || finding.Grade != Close {
			return finding, nil
		}
	}
	return in.finding(point), nil
}

// replay computes the outputs in float64, and how far a runtime's may lie from them.
func (in *Instance) replay(inputs []float64) (outputs, spread []float64, err error) {
	for _, net := range in.problem.Networks {
		n := length(net.Inputs())
		values, err := net.Eval(inputs[:n])
		if err != nil {
			return nil, nil, err
		}
		distances, err := net.Spread(inputs[:n])
		if err != nil {
			return nil, nil, err
		}
		inputs = inputs[n:]
		outputs = append(outputs, values...)
		spread = append(spread, distances...)
	}
	return outputs, spread, nil
}

// isThin says whether outputs within the spread could change the grade.
func (in *Instance) isThin(point eval.Point, spread []float64) bool {
	point.Spread = spread
	worst, _ := in.grade(point)
	point.Hopeful = true
	best, _ := in.grade(point)
	return worst != best
}

// askRuntime grades a witness on the outputs of onnxruntime.
func (in *Instance) askRuntime(inputs []float64) Finding {
	outputs, err := in.problem.Runtime(inputs)
	if errors.Is(err, errors.ErrUnsupported) {
		return Finding{Grade: Close, Reason: "the grade depends on a runtime's rounding or rewrites: " + err.Error()}
	}
	if err != nil {
		return Finding{Grade: Rejected, Reason: err.Error(), ByRuntime: true}
	}
	finding := in.finding(in.point(inputs, outputs))
	finding.ByRuntime = true
	return finding
}

func (in *Instance) finding(point eval.Point) Finding {
	grade, explain := in.grade(point)
	if grade == Strict {
		return Finding{Grade: Strict}
	}
	finding := explain()
	finding.Grade = grade
	return finding
}

// grade applies the competition's rules to inputs of the model's type and their outputs. Unless
// the grade is Strict, explain says why; that is left to the caller, as it takes longer.
//
// The official checker computes in the tensors' own type, except that for version 1 it compares
// outputs in float64. It tolerates a miss in any comparison of inputs alone for version 1, and
// only in a whole assertion of inputs alone for version 2.
func (in *Instance) grade(point eval.Point) (grade Grade, explain func() Finding) {
	if i := slices.IndexFunc(point.Outputs, math.IsNaN); i >= 0 && !point.Hopeful {
		return Rejected, func() Finding {
			return Finding{Reason: fmt.Sprintf("output %s is NaN", in.query.Name(vnnlib.Output, i))}
		}
	}
	if name := in.fractional(point); name != "" {
		return Rejected, func() Finding { return Finding{Reason: name + " is declared Int, but is not a whole number"} }
	}
	narrow := point
	narrow.Outputs = cast(point.Outputs, in.outputs)
	narrow.Round = rounding(in.widestType())
	strict := narrow
	if in.query.Version == 1 {
		strict.Round = nil
		strict.Excuse = func(comparison vnnlib.Expr, _ float64) bool {
			return !eval.Mentions(comparison, vnnlib.Output) && narrow.Holds(comparison)
		}
	}
	lenient := strict
	lenient.Excuse = func(comparison vnnlib.Expr, miss float64) bool {
		return !eval.Mentions(comparison, vnnlib.Output) && (miss <= inputTolerance || narrow.Holds(comparison))
	}
	grade = Strict
	for assertion := range in.query.Assertions() {
		switch {
		case strict.Holds(assertion):
		case in.query.Version == 2 && eval.Mentions(assertion, vnnlib.Output):
			return Rejected, blame(&strict, assertion)
		case !lenient.Holds(assertion):
			return Rejected, blame(&lenient, assertion)
		case grade == Strict:
			grade, explain = Tolerated, blame(&strict, assertion)
		}
	}
	return grade, explain
}

// fractional names a variable that is declared Int and is not whole, if there is one.
func (in *Instance) fractional(point eval.Point) string {
	for kind, values := range [][]float64{vnnlib.Input: point.Inputs, vnnlib.Output: point.Outputs} {
		for _, i := range in.query.Integers(vnnlib.Op(kind)) {
			if values[i] != math.Floor(values[i]) {
				return in.query.Name(vnnlib.Op(kind), i)
			}
		}
	}
	return ""
}

// widestType is the widest floating-point type among the networks' tensors.
func (in *Instance) widestType() string {
	widest := "float16"
	for _, t := range slices.Concat(in.inputs[:len(in.inputs)-len(in.query.Free)], in.outputs) {
		if t.Type != "integer" {
			widest = max(widest, t.Type)
		}
	}
	return widest
}

func blame(p *eval.Point, assertion vnnlib.Expr) func() Finding {
	return func() Finding {
		culprit, miss := p.Miss(assertion)
		line := assertion.Line()
		reason := fmt.Sprintf("the assertion on line %d fails: %s is off by %.3g", line, shorten(culprit.String()), miss)
		return Finding{Reason: reason, Line: line, Miss: miss}
	}
}

// shorten cuts an expression, which is ASCII, to fit a line.
func shorten(text string) string {
	const most = 100
	if len(text) > most {
		return text[:most] + " ..."
	}
	return text
}
