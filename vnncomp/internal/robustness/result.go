package robustness

import (
	"time"

	"deepmip/engine"
)

// Answer is the engine's at one radius. The Inputs of a counterexample are always those of the user's network.
type Answer struct {
	engine.Result
	// Parameters describe the change of a counterexample to Options.Perturb.
	Parameters Parameters
}

// Result is what is known about one sample.
type Result struct {
	Row int
	ID  string
	// Label is the class's number or a regressor's values, and Name the same for people.
	Label, Name string
	// Misclassified means that the unchanged sample does not get its label. Nothing is searched.
	Misclassified bool
	// Instead names what a misclassified sample, or the counterexample, gets.
	Instead string
	// Answer is that at Epsilon: Unsat if the sample is robust, Sat if it is not.
	Answer
	// Safe is the largest change proved safe, or 0. Unsafe is the least with a counterexample,
	// or +Inf.
	Safe, Unsafe float64
	// SafeIn is the arithmetic that the proof at Safe holds for. It is empty if nothing was proved.
	SafeIn engine.Arithmetic
	// Proof is set by Options.Certify, if anything was proved.
	Proof Proof
	// Elapsed is how long the sample was worked on. It leaves out any wait for other samples.
	Elapsed time.Duration

	sample *sample
}

// Outcome is "proved", "violated", "misclassified" or "undecided".
func (r Result) Outcome() string {
	switch {
	case r.Misclassified:
		return "misclassified"
	case r.Verdict == engine.Unsat:
		return "proved"
	case r.Verdict == engine.Sat:
		return "violated"
	}
	return "undecided"
}

// Obstacle says why a sample is undecided. It is empty for any other.
func (r Result) Obstacle() string {
	switch {
	case r.Outcome() != "undecided":
		return ""
	case r.Reason != "":
		return r.Reason
	case r.Verdict == engine.Timeout:
		return "the time ran out"
	}
	return "the method found neither a proof nor a counterexample"
}

// record notes the answer at one radius. A counterexample gives way only to a nearer one.
func (r *Result) record(radius float64, found Answer) {
	if found.Verdict == engine.Unsat && radius >= r.Safe {
		r.Safe, r.SafeIn = radius, found.Arithmetic
	}
	if found.Verdict == engine.Sat && radius < r.Unsafe {
		r.Answer = found
		r.Unsafe = radius
	} else if r.Verdict != engine.Sat {
		r.Answer = found
	}
}
