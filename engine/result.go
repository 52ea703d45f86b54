package engine

// Verdict is the answer to a Problem.
type Verdict uint8

// The verdicts. The zero value claims nothing.
const (
	Unknown Verdict = iota // the method ended without an answer
	Timeout                // the context ended first
	Sat                    // some input meets a case: the property is violated
	Unsat                  // no input meets any case: the property holds
)

// String returns "unknown", "timeout", "sat" or "unsat".
func (v Verdict) String() string {
	return [...]string{"unknown", "timeout", "sat", "unsat"}[v]
}

// Progress says how far a run has come.
type Progress struct {
	Stage string // the step of the method, in words for people; not a stable name
	Open  int    // cases not yet refuted
	// Gap is how far the worst open case's bound is from a proof, in the units of its
	// constraints. It is +Inf while there is no bound.
	Gap   float64
	Nodes int64 // subproblems bounded so far
}

// Result is the outcome of Verify. Its Progress is the state at the end.
type Result struct {
	Verdict Verdict
	// Inputs and Outputs are the counterexample if the verdict is Sat. Each input is exactly
	// representable in its network's input type.
	Inputs, Outputs []float64
	// Counterexamples has that one first, and then any others that Options.Counterexamples has asked for.
	Counterexamples []Counterexample
	// Violation is set by Options.Worst. A point's violation is the least room that a constraint on outputs of its
	// case has to spare. That of the first counterexample is at least Lower, and that of no input is above Upper.
	Violation Interval
	// Arithmetic is what was proved if the verdict is Unsat: Real, Statistical or Machine.
	Arithmetic Arithmetic
	// Empty says that the verdict is Unsat whatever the networks compute, as no input meets the constraints on inputs.
	Empty bool
	// Reason says why the verdict is Unknown, and what may help.
	Reason string
	// Certificate is a file for Check, if the verdict is Unsat and Options.Certify was set. Where there
	// is none even so, Uncertified says why.
	Certificate []byte
	Uncertified string
	// Work measures the computation done, in a unit that is the same on every machine. A fast core
	// does about 2·10⁹ a second.
	Work int64
	Progress
}

// Counterexample is an input that violates the property.
type Counterexample struct {
	Inputs, Outputs []float64
	// Case is the one of the problem's cases that it meets, which says what part of the property fails.
	Case Case
}

// Interval is a closed range of real numbers.
type Interval struct{ Lower, Upper float64 }

// Enclosure is the outcome of Bounds.
type Enclosure struct {
	// Arithmetic is what the bounds hold for: Real, Statistical or Machine.
	Arithmetic Arithmetic
	// Reason, unless empty, says why no finite bound holds for that.
	Reason  string
	Outputs []Interval
	// Gap is the most by which an end of an output's interval may lie beyond a value that the output takes. It is
	// +Inf where that is not known.
	Gap float64
	// Neurons holds, for each layer of activations in order, the range of each one's argument in
	// the networks as they are written.
	Neurons [][]Interval
	// Certificate proves Outputs, if Options.Certify was set. It is for the problem that Outside returns. Where there
	// is none, Uncertified says why.
	Certificate []byte
	Uncertified string
}
