package engine

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/bits"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/network"
)

// These tests write their proofs by hand, so they say what the checker accepts whatever the solver does.

// written joins the bytes of naturals, of numbers, and of other bytes.
func written(items ...any) (out []byte) {
	for _, item := range items {
		switch x := item.(type) {
		case int:
			out = binary.AppendUvarint(out, uint64(x))
		case float64:
			out = binary.AppendUvarint(out, bits.Reverse64(math.Float64bits(x)))
		case []byte:
			out = append(out, x...)
		}
	}
	return out
}

func blockOf(items ...any) []byte {
	steps := written(items...)
	return written(len(steps), steps)
}

// proofOf refutes case 0 in its box by some steps, with each of its constraints as an atom.
func proofOf(mode claim.Mode, constraints int, steps ...any) []byte {
	part := written(int(mode), 1, 0, constraints)
	for i := range constraints {
		part = append(part, written(i, check.AsGiven)...)
	}
	return written(part, blockOf(check.Refute, 1, 1, 0, blockOf(steps...)))
}

// plainSweep has one empty frame, and no lemmas.
var plainSweep = written(check.Sweep, 0, 1, 0, 0)

// scalar builds a network of one input, value by value.
type scalar struct{ *graph.Graph }

func (s scalar) apply(kind relax.Kind, v graph.Value) graph.Value {
	return s.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: []graph.Value{v}})[0]
}

func (s scalar) power(v graph.Value, exponent float64) graph.Value {
	return s.Add(&graph.Apply{F: relax.Func{Kind: relax.Pow, Param: exponent}, In: []graph.Value{v}})[0]
}

func (s scalar) sum(bias float64, weights []float64, values ...graph.Value) graph.Value {
	return s.Add(graph.Dense(weights, values, []float64{bias}))[0]
}

func (s scalar) line(weight float64, v graph.Value, bias float64) graph.Value {
	return s.sum(bias, []float64{weight}, v)
}

func (s scalar) where(chosen, v graph.Value) graph.Value {
	return s.Add(&graph.Product{A: []graph.Value{chosen}, B: []graph.Value{v}, Selects: true})[0]
}

func (s scalar) rounded(v graph.Value) graph.Value {
	s.SetRounding(s.LayerOf(v), graph.Rounding{Format: graph.Single})
	return v
}

// reaches asks whether a function of x in [lo, hi] reaches a level.
func reaches(level, lo, hi float64, build func(s scalar) graph.Value) Problem {
	g := &graph.Graph{Inputs: 1}
	output := build(scalar{g})
	g.Outputs = append([]graph.Value{output}, g.Outputs...)
	return reaching(Problem{Networks: []*network.Network{networkOf(g)}, Regions: []Region{{Lower: []float64{lo}, Upper: []float64{hi}}}}, level)
}

func expectProved(t *testing.T, p Problem, body []byte, want Arithmetic) {
	t.Helper()
	if got, err := inFormat1(t.Context(), p, body); got != want || err != nil {
		t.Errorf("got %q and %v, want a proof for %q", got, err, want)
	}
}

func TestUndefinedNetworksHaveNoCertificate(t *testing.T) {
	const hair = 0x1p-40
	for name, c := range map[string]struct {
		f       relax.Func
		in, out [2]float64 // a range in the domain, and one that leaves it
	}{
		"root":         {relax.Func{Kind: relax.Sqrt}, [2]float64{0, 1}, [2]float64{-hair, 1}},
		"logarithm":    {relax.Func{Kind: relax.Log}, [2]float64{hair, 1}, [2]float64{-1, 1}},
		"reciprocal":   {relax.Func{Kind: relax.Reciprocal}, [2]float64{-1, -hair}, [2]float64{-1, 1}},
		"power":        {relax.Func{Kind: relax.Pow, Param: 1.5}, [2]float64{0, 1}, [2]float64{-hair, 1}},
		"pole":         {relax.Func{Kind: relax.Pow, Param: -2}, [2]float64{-2, -1}, [2]float64{-1, 1}},
		"inverse root": {relax.Func{Kind: relax.Pow, Param: -0.5}, [2]float64{1, 2}, [2]float64{-2, -1}},
		"arc sine":     {relax.Func{Kind: relax.Asin}, [2]float64{-1, 1}, [2]float64{0, 1 + hair}},
		"arc cosine":   {relax.Func{Kind: relax.Acos}, [2]float64{-1, 1}, [2]float64{-1 - hair, 0}},
		"area cosine":  {relax.Func{Kind: relax.Acosh}, [2]float64{1, 2}, [2]float64{1 - hair, 2}},
		"area tangent": {relax.Func{Kind: relax.Atanh}, [2]float64{0, 0.5}, [2]float64{0, 2}},
	} {
		// Each of these has a bound on its first output, whatever the function gives.
		for use, build := range map[string]func(s scalar, v graph.Value) graph.Value{
			"saturated":    func(s scalar, v graph.Value) graph.Value { return s.apply(relax.Tanh, v) },
			"weight of 0":  func(s scalar, v graph.Value) graph.Value { return s.line(0, s.apply(relax.Tanh, v), 0) },
			"selected":     func(s scalar, v graph.Value) graph.Value { return s.where(s.line(0, 0, 1), s.apply(relax.Tanh, v)) },
			"other output": func(s scalar, v graph.Value) graph.Value { s.Outputs = []graph.Value{v}; return 0 },
		} {
			t.Run(name+", "+use, func(t *testing.T) {
				on := func(x [2]float64) Problem {
					return reaches(3, x[0], x[1], func(s scalar) graph.Value {
						return build(s, s.Add(&graph.Apply{F: c.f, In: []graph.Value{0}})[0])
					})
				}
				byAtom := written(plainSweep, check.Bound, 0, 0, 1, 0, 1.0, 0)
				expectProved(t, on(c.in), proofOf(claim.Real, 1, byAtom), Machine)
				for _, mode := range []claim.Mode{claim.Real, claim.Machine} {
					expectRejection(t, forged(t.Context(), on(c.out), proofOf(mode, 1, byAtom)), "the network is defined")
				}
			})
		}
	}
}

func TestABranchThatIsNotTakenPlaysNoPart(t *testing.T) {
	guarded := func(lo, hi float64) Problem {
		return reaches(2, lo, hi, func(s scalar) graph.Value {
			return s.where(s.apply(relax.Step, s.line(1, 0, -0.5)), s.apply(relax.Tanh, s.apply(relax.Log, 0)))
		})
	}
	expectProved(t, guarded(-2, -1), proofOf(claim.Real, 1, plainSweep), Machine)
	expectRejection(t, forged(t.Context(), guarded(-1, 1), proofOf(claim.Real, 1, plainSweep)), "Log")
	expectProved(t, guarded(-1, 1), proofOf(claim.Real, 1, check.Split, 0, 0.25, blockOf(plainSweep), plainSweep), Machine)
}

// The lines of a root that are drawn for a range around 0 cross just below it. That must not empty its range.
func TestLinesOutsideTheDomainProveNothing(t *testing.T) {
	for _, exponent := range []float64{0.5, 1.5} {
		p := reaches(-1, -3e-13, -1e-13, func(s scalar) graph.Value {
			s.power(0, exponent) // value 1, which no output reads
			return 0
		})
		sweep := written(check.Sweep, 0, 1, 1, 2, 0, -3e-13, 1e-30, 0)
		var lemmas []byte
		for sign := range 2 {
			for _, alpha := range []byte{0, 128, 255} {
				lemmas = written(lemmas, check.Lemma, 1, sign, blockOf(check.Bound, 0, 0, 0, 1, 1, 1, 0, 1, []byte{alpha}, 0, 0, 0))
			}
		}
		expectRejection(t, forged(t.Context(), p, proofOf(claim.Real, 1, sweep, lemmas)), "still open")
	}
}

func TestArgumentsAtTheEndOfTheirDomain(t *testing.T) {
	abs := func(s scalar) graph.Value {
		return s.sum(0, []float64{1, 1}, s.line(-1, 0, 0), s.line(2, s.apply(relax.ReLU, 0), 0))
	}
	clipped := func(s scalar) graph.Value {
		above := s.line(1, s.apply(relax.ReLU, s.line(3, 0, 1)), -1)
		return s.line(-1, s.apply(relax.ReLU, s.line(-1, above, 1)), 1)
	}
	squares := func(s scalar) graph.Value {
		square := s.rounded(s.power(0, 2))
		return s.rounded(s.sum(0, []float64{0.1, 0.3}, square, square))
	}
	for name, c := range map[string]struct {
		f             relax.Kind
		argument      func(s scalar) graph.Value
		inReals, want Arithmetic // what a part of each mode proves
	}{
		"magnitude":      {relax.Sqrt, abs, Machine, Machine},
		"clipped":        {relax.Acos, clipped, Machine, Machine},
		"sum of squares": {relax.Sqrt, squares, Real, Machine},
		"difference":     {relax.Sqrt, func(s scalar) graph.Value { return s.rounded(s.line(-3, 0, 3)) }, Real, Real},
	} {
		t.Run(name, func(t *testing.T) {
			shifted := func(by float64) Problem {
				return reaches(10, -1, 1, func(s scalar) graph.Value { return s.apply(c.f, s.line(1, c.argument(s), by)) })
			}
			expectProved(t, shifted(0), proofOf(claim.Machine, 1, plainSweep), c.want)
			expectProved(t, shifted(0), proofOf(claim.Real, 1, plainSweep), c.inReals)
			expectRejection(t, forged(t.Context(), shifted(-1e-15), proofOf(claim.Real, 1, plainSweep)), "the network is defined")
		})
	}
}

func TestConstraintsOnInputsMayRuleOutWhatIsUndefined(t *testing.T) {
	steps := written(plainSweep, check.Bound, 0, 0, 1, 1, 1.0, 0, plainSweep)
	limiting := func(v Var) Problem {
		p := reaches(2, -1, 1, func(s scalar) graph.Value {
			s.Outputs = []graph.Value{0}
			return s.apply(relax.Tanh, s.apply(relax.Log, 0))
		})
		p.Regions[0].Cases[0] = append(p.Regions[0].Cases[0], Constraint{Linear: Linear{Terms: []Term{{-1, v}}, Const: 0.5}})
		return p
	}
	expectProved(t, limiting(Input(0)), proofOf(claim.Real, 2, steps), Machine)
	expectRejection(t, forged(t.Context(), limiting(Output(1)), proofOf(claim.Real, 2, steps)), "Log")
}

func TestPremisesNeedAProof(t *testing.T) {
	within := func(limit float64) Problem {
		return reaches(2, -1, 1, func(s scalar) graph.Value {
			output := s.rounded(s.apply(relax.Tanh, 0))
			s.Premises = []graph.Premise{{Value: s.rounded(s.line(5, 0, 0)), Lower: math.Inf(-1), Upper: limit, Claim: "the mask hides its logit"}}
			return output
		})
	}
	for mode, want := range map[claim.Mode]Arithmetic{claim.Real: Real, claim.Machine: Machine} {
		expectProved(t, within(6), proofOf(mode, 1, plainSweep), want)
		expectRejection(t, forged(t.Context(), within(4), proofOf(mode, 1, plainSweep)), "that the mask hides its logit")
	}
}

func TestWhatAMachineProofDoesNotCover(t *testing.T) {
	body := proofOf(claim.Machine, 1, plainSweep)
	scaled := func(r graph.Rounding, weight float64) Problem {
		return reaches(2, 0, 1, func(s scalar) graph.Value {
			v := s.line(weight, 0, 0)
			s.SetRounding(0, r)
			return s.apply(relax.Tanh, v)
		})
	}
	int8s, halves := graph.Rounding{Limits: &graph.Limits{Least: -128, Most: 127}}, graph.Rounding{Format: graph.Half}
	expectProved(t, scaled(int8s, 100), body, Machine)
	expectProved(t, scaled(int8s, 200), body, Real)
	expectProved(t, scaled(int8s, 200), proofOf(claim.Real, 1, plainSweep), Real)
	expectProved(t, scaled(halves, 6e4), body, Machine)
	expectProved(t, scaled(halves, 7e4), body, Real)

	p := scaled(halves, 1)
	m := (*graph.Model)(p.Networks[0])
	p.Networks[0] = (*network.Network)(graph.NewModel(m.Graph(), m.Inputs(), m.Outputs(), graph.Variant{Cause: "it fuses two nodes"}))
	expectProved(t, p, body, Real)
}

// Each problem is unsat in the reals, and is met when its numbers are read as float32.
func TestTypedProblemsThatOnlyRoundingMeets(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	twice := func(s scalar) graph.Value { return s.line(2, 0, 0) }
	equal := reaches(0, 0, 0, twice)
	equal.Networks, equal.Same = append(equal.Networks, equal.Networks[0]), [][2]int{{0, 1}}
	equal.Regions[0].Lower, equal.Regions[0].Upper = []float64{0, 0.100000001}, []float64{0.1, 1}
	chosen := reaches(0, 0.100000001, 1, twice)
	chosen.Choices = []Choice{{Inputs: []int{0}, Options: []Option{{[]float64{0.1}, []float64{0.1}}}}}
	for name, p := range map[string]Problem{
		"box":          reaches(0, 0.100000001, 0.1, twice),
		"equal inputs": equal,
		"choice":       chosen,
		"underflow":    reaches(1e-50, -2, -1, func(s scalar) graph.Value { return s.apply(relax.ReLU, 0) }),
	} {
		t.Run(name, func(t *testing.T) {
			p.Typed = true
			if err := forged(t.Context(), p, nil); err == nil {
				t.Error("an empty proof is valid")
			}
			constraints := len(claim.Of(p.stated()).Cases[0].Constraints)
			expectRejection(t, forged(t.Context(), p, proofOf(claim.Typed, constraints, plainSweep)), "still open")
			expectOnlyInReals(t, p)
		})
	}
}

func expectOnlyInReals(t *testing.T, p Problem) {
	t.Helper()
	for _, opts := range []Options{{}, {Method: AlphaCROWN}, {Arithmetic: Machine}, {Arithmetic: Real}} {
		if result, err := Verify(t.Context(), p, opts); err != nil || (result.Verdict == Unsat) != (opts.Arithmetic == Real) {
			t.Errorf("with %+v, got %v and %v: %s", opts, result.Verdict, err, result.Reason)
		}
	}
}

// Each constraint is far from being met in the reals, and is met in float32, where its sum is infinite.
func TestTypedArithmeticThatOverflows(t *testing.T) {
	x, y := Input(0), Output(0)
	for name, c := range map[string]struct {
		upper float64
		Linear
	}{
		"product":     {100, Linear{Terms: []Term{{-1e37, x}, {0.9e37, y}}, Const: 2e38}},
		"coefficient": {1e-10, Linear{Terms: []Term{{-1e39, y}}, Const: 1e35}},
	} {
		t.Run(name, func(t *testing.T) {
			p := reaches(0, 0, c.upper, func(s scalar) graph.Value { return s.apply(relax.ReLU, 0) })
			p.Typed, p.Regions[0].Cases = true, []Case{{{Linear: c.Linear}}}
			expectOnlyInReals(t, p)
			body := proofOf(claim.Typed, 1, plainSweep, check.Bound, 0, 0, 1, 0, 1.0, 0)
			if got, _ := inFormat1(t.Context(), p, body); got == Machine {
				t.Error("a certificate is valid for machines")
			}
		})
	}
}

func TestAProofThatLeavesRoomForAnOverflowHoldsOnlyInReals(t *testing.T) {
	for upper, want := range map[float64]Arithmetic{10: Machine, 100: Real} {
		p := reaches(1e60, 0, upper, func(s scalar) graph.Value {
			result := s.apply(relax.Exp, 0)
			s.SetRounding(0, graph.Rounding{Format: graph.Single})
			return result
		})
		expectProved(t, p, proofOf(claim.Machine, 1, plainSweep), want)
	}
}

func TestTypedBoxesThatRoundingLeavesSafe(t *testing.T) {
	twice := func(s scalar) graph.Value { return s.line(2, 0, 0) }
	for name, p := range map[string]Problem{"empty": reaches(0, 0.10000001, 0.1, twice), "one safe number": reaches(1, 0.100000001, 0.1, twice)} {
		p.Typed = true
		result, err := Verify(t.Context(), p, Options{Arithmetic: Machine, Certify: true})
		if err != nil || result.Certificate == nil {
			t.Fatalf("%s: got %v and no certificate: %s, %v", name, result.Verdict, result.Uncertified, err)
		}
		expectValid(t, p, result.Certificate, Machine)
	}
}

// peakHeap is the most memory that the collector found in use while a job ran.
func peakHeap(job func()) (peak uint64) {
	defer debug.SetGCPercent(debug.SetGCPercent(25))
	runtime.GC()
	done := make(chan struct{})
	go func() { defer close(done); job() }()
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for {
		metrics.Read(sample)
		peak = max(peak, sample[0].Value.Uint64())
		select {
		case <-done:
			return peak
		default:
			runtime.GC()
		}
	}
}

func TestNestingTakesLittleMemory(t *testing.T) {
	const depth, groups = 400, 8
	p := reaching(chain(0, relax.ReLU, 1, 2000, 2), 0)
	p.Regions[0].Cases = slices.Repeat(p.Regions[0].Cases, groups) // a step may have as many groups as there are cases
	var steps []byte
	for range depth {
		steps = written(check.Clip, groups, bytes.Repeat([]byte{1, 0, 0}, groups-1), 1, 0, blockOf(steps))
	}
	idle := peakHeap(func() {})
	peak := peakHeap(func() {
		expectRejection(t, forged(t.Context(), p, written(0, 1, 0, 0, blockOf(steps))), "still open")
	})
	if peak > idle+50<<20 { // a box for each group would take 220 MB
		t.Errorf("checking took %d MB", (peak-idle)>>20)
	}
}

func TestLimitsOfAProof(t *testing.T) {
	p := reaches(2, -1, 1, func(s scalar) graph.Value { return s.apply(relax.Tanh, 0) })
	expectRejection(t, forged(t.Context(), p, bytes.Repeat(proofOf(claim.Real, 1, plainSweep), 17)), "more than 16 parts")

	halves := bytes.Repeat(written(check.Split, 0, 0.0, blockOf(plainSweep)), check.MaxDepth)
	expectRejection(t, forged(t.Context(), p, proofOf(claim.Real, 1, halves, plainSweep)), "nested more than")

	wide := reaching(chain(0, relax.ReLU, 1, 50000, 1), 0)
	frames := written(check.Sweep, 0, check.MaxFrames, make([]byte, check.MaxFrames), 0)
	expectRejection(t, forged(t.Context(), wide, proofOf(claim.Real, 1, bytes.Repeat(frames, 30))), "more than 1024 MiB")
}
