package engine

import "time"

// Method is a way of bounding a network.
type Method string

// The methods, from the weakest to the strongest. The empty Method means Auto.
const (
	DeepPoly   Method = "deeppoly"    // back-substitution with fixed lines
	AlphaCROWN Method = "alpha-crown" // the lines are optimised for each bound
	PRIMA      Method = "prima"       // cuts tie each ReLU to the inputs, and to others of its layer
	MiniMIP    Method = "minimip"     // the first layer is solved as a MIP for each bound
	DeepMIP    Method = "deepmip"     // a MIP also bounds the error at every other layer
	Auto       Method = "auto"        // all that pays, then complete search
)

// Solver chooses what solves the MIPs of MiniMIP and DeepMIP.
type Solver string

// The solvers. The empty Solver means Builtin.
const (
	Builtin Solver = "builtin"
	HiGHS   Solver = "highs" // needs the HiGHS shared library
)

// Arithmetic is what a proof must hold for.
type Arithmetic string

// The kinds of arithmetic. The empty Arithmetic means Either, except for a Problem that is OverReals.
const (
	// Real takes the stored weights as exact numbers, and the operators as exact functions. It covers the
	// models as they are written, and neither a runtime's rounding nor its rewrites.
	Real Arithmetic = "real"
	// Machine covers that, and also every execution in the network's own types, in any order of summation,
	// with the rewrites that onnxruntime may make.
	Machine Arithmetic = "machine"
	// Statistical covers the same executions, as long as their rounding stays within eight times a bound on its
	// standard deviation. It is only ever a result.
	Statistical Arithmetic = "statistical"
	// Either proves Machine where that costs next to nothing, and otherwise Statistical.
	Either Arithmetic = "auto"
)

// Options tune a run. The zero value is the recommended one; the context carries the deadline.
type Options struct {
	Method     Method
	Solver     Solver
	Arithmetic Arithmetic
	Device     Device
	NoAttack   bool  // skip the gradient attack
	Threads    int   // 0 means every core
	Budget     int   // nodes for each MIP of MiniMIP and DeepMIP; 0 picks a default
	Memory     int64 // bytes that the search may keep; 0 means 2 GiB
	// TimeLimit, if set, is how long the context allows. It ends nothing: the last rounds of tightening
	// are sized to fit it, by a count of work and not by the clock.
	TimeLimit time.Duration
	// Gap is how near an optimisation must bring the two ends of its answer; 0 means 1e-4.
	Gap float64
	// TightNeurons has Bounds search on every hidden neuron before it turns to the outputs, which may take minutes.
	TightNeurons bool
	// Counterexamples, if above 1, has Verify go on after Sat to find up to that many that lie far apart.
	Counterexamples int
	// Worst has Verify go on after Sat, until Gap is reached or the context ends, to find the counterexample with
	// the greatest Result.Violation. It then comes first.
	Worst bool
	// Hints are inputs that Verify tries before anything else, each moved to the nearest point of a region's box. The
	// counterexamples of a larger region, or of a network before it was retrained, often spare it the search.
	Hints [][]float64
	// Seed chooses the random starts of the attack.
	Seed uint64
	// Certify asks for a certificate, and keeps the proof in memory. Optimize and Bounds prove their result a second
	// time for it, so their search gets only SearchShare of the time until the context's deadline.
	Certify bool
	// Progress, if set, is called now and then, by one goroutine at a time. It must return quickly.
	Progress func(Progress)
}
