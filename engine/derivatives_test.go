package engine

import (
	"bytes"
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

var derivativeSeeds = flag.Int("derivatives", 40, "the number of networks whose derivatives are bounded")

// asFloat32 makes a network of a graph, whose sums a runtime computes in float32.
func asFloat32(g *graph.Graph) *network.Network {
	for i, layer := range g.Layers {
		if _, sums := layer.(*graph.Affine); sums {
			g.SetRounding(i, graph.Rounding{Format: graph.Single})
		}
	}
	return (*network.Network)(seeded.Model(g))
}

func sumOf(constant float64, terms ...Term) Linear { return Linear{Terms: terms, Const: constant} }

func cube(inputs int, lo, hi float64, cases ...Case) []Region {
	return []Region{{Lower: slices.Repeat([]float64{lo}, inputs), Upper: slices.Repeat([]float64{hi}, inputs), Cases: cases}}
}

// verifyWithin decides a problem on one thread, with a limit on the work.
func verifyWithin(t *testing.T, limit work.Amount, p Problem, opts Options) Result {
	t.Helper()
	ctx, cancel := work.Allow(t.Context(), limit)
	defer cancel()
	opts.Threads = 1
	result, err := Verify(ctx, p, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// differentiable draws a network of a few neurons, with some of every kind of layer.
func differentiable(seed uint64, r *rand.Rand) *graph.Graph {
	kinds := []relax.Kind{
		relax.Tanh, relax.Sigmoid, relax.Softplus, relax.Sin, relax.Cos, relax.Erf, relax.Gelu, relax.GeluTanh,
		relax.HardSwish, relax.Atan, relax.Asinh, relax.Decay,
	}
	n := seeded.New(seed, 1+r.IntN(3), 1)
	if seed%10 == 0 {
		n = seeded.New(seed, 1, 2).Conv(2, 1).ReLU().Pool()
	}
	for range 1 + r.IntN(3) {
		before := n.Dense(2 + r.IntN(4)).Image
		switch r.IntN(10) {
		case 0, 1:
			n.Apply(kinds[r.IntN(len(kinds))])
		case 2:
			n.Image = n.Add(&graph.Apply{F: relax.Func{Kind: relax.Elu, Param: float64(1+r.IntN(3)) / 2}, In: before})
		case 3:
			n.Image = n.Add(&graph.Product{A: before, B: n.Dense(len(before)).ReLU().Image})
		case 4:
			n.Image = slices.Concat(n.ReLU().Image, before, graph.Span(0, 1))
		default:
			n.ReLU()
		}
	}
	return n.Dense(2).Done()
}

// slopeAt is the derivative of the first output less the second along an axis, by central differences. It is NaN
// near a kink.
func slopeAt(g *graph.Graph, x []float64, axis int) float64 {
	const step = 1e-6
	at := func(shift float64) float64 {
		moved := slices.Clone(x)
		moved[axis] += shift
		y := graph.Pick(graph.Eval[float64](g, moved), g.Outputs)
		return y[0] - y[1]
	}
	left, right := (at(0)-at(-step))/step, (at(step)-at(0))/step
	if math.Abs(left-right) > 1e-4 {
		return math.NaN()
	}
	return (left + right) / 2
}

// No proof may exclude a sampled derivative, and a counterexample must have the derivative that it claims.
func TestDerivativeBoundsHoldAgainstSamples(t *testing.T) {
	const tolerance = 1e-3
	proved := 0
	for seed := range uint64(*derivativeSeeds) {
		r := rand.New(rand.NewPCG(seed, 2))
		g := differentiable(seed, r)
		axis, sign, radius := r.IntN(g.Inputs), float64(2*r.IntN(2)-1), math.Ldexp(1, -r.IntN(3))
		most := math.Inf(-1)
		for range 300 {
			x := make([]float64, g.Inputs)
			for i := range x {
				x[i] = min(max(1.2*(2*r.Float64()-1), -1), 1) * radius
			}
			if slope := sign * slopeAt(g, x, axis); slope > most {
				most = slope
			}
		}
		p := Problem{Networks: []*network.Network{asFloat32(g)}}
		p.Derived = []Derivation{DerivativeOf(sumOf(0, Term{1, Output(0)}, Term{-1, Output(1)}), axis)}
		for _, limit := range []float64{most - tolerance, most + 0.05*(1+math.Abs(most))} {
			reached := Case{{Linear: sumOf(limit, Term{-sign, Derived(0)})}}
			if seed%3 == 0 { // which always holds, and brings in a runtime's rounding
				reached = append(reached, Constraint{Linear: sumOf(-1e6, Term{1, Output(0)})})
			}
			p.Regions = cube(g.Inputs, -radius, radius, reached)
			opts := Options{NoAttack: seed%2 == 0, Certify: limit > most && seed%4 < 2}
			result := verifyWithin(t, 30*work.Millisecond, p, opts)
			if result.Verdict == Unsat && opts.Certify {
				expectValid(t, p, result.Certificate, Real)
				lower := p
				lower.Regions = cube(g.Inputs, -radius, radius, Case{{Linear: sumOf(most-tolerance, Term{-sign, Derived(0)})}})
				expectRejected(t, lower, result.Certificate)
			}
			switch {
			case result.Verdict == Unsat && limit < most:
				t.Errorf("seed %d: the derivative is proved to be below %g, but it reaches %g", seed, limit, most)
			case result.Verdict == Sat && sign*slopeAt(g, result.Inputs, axis) < limit-tolerance:
				t.Errorf("seed %d: the derivative at %v does not reach %g", seed, result.Inputs, limit)
			case result.Verdict != Sat && result.Verdict != Unsat:
				t.Logf("seed %d: %v at %g, where samples reach %g", seed, result.Verdict, limit, most)
			case limit > most:
				proved++
			}
		}
	}
	if t.Logf("%d of %d bounds near the samples are decided", proved, *derivativeSeeds); proved < *derivativeSeeds*8/10 {
		t.Error("that is too few")
	}
}

func TestEachFunctionHasItsDerivative(t *testing.T) {
	functions := []relax.Func{{Kind: relax.Elu, Param: 1}, {Kind: relax.Elu, Param: 0.3}}
	for _, exponent := range []float64{-1.5, 0, 1, 2, 3, 2.5} {
		functions = append(functions, relax.Func{Kind: relax.Pow, Param: exponent})
	}
	for kind := range relax.CappedExp {
		if f := (relax.Func{Kind: kind}); !f.Stepwise() && kind != relax.Gate {
			functions = append(functions, f)
		}
	}
	for _, f := range functions {
		g := &graph.Graph{Inputs: 1}
		g.Outputs = g.Add(&graph.Apply{F: f, In: graph.Span(0, 1)})
		p := Problem{Networks: []*network.Network{asFloat32(g)}, Derived: []Derivation{DerivativeOf(sumOf(0, Term{1, Output(0)}), 0)}}
		for _, x := range []float64{-4, -2, -0.4, 0.3, 1.7, 3.5} {
			if !f.Defined(x, x) || f.Kind == relax.Share && x < 0 {
				continue
			}
			_, want := f.Tangent(x)
			got, ranges, err := p.DerivedAt([]float64{x})
			if err != nil || !(math.Abs(got[0]-want) < 1e-12*(1+math.Abs(want)) && ranges[0].Upper-ranges[0].Lower < 1e-9) {
				t.Errorf("%v at %g: got %v in %v, %v; want %g", f, x, got, ranges, err, want)
			}
		}
	}
}

// kinked is a·relu(x) + b·relu(-x), with its derivative as the first derived variable.
func kinked(a, b float64) Problem {
	g := &graph.Graph{Inputs: 1}
	sides := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Dense([]float64{1, -1}, graph.Span(0, 1), make([]float64, 2)))})
	g.Outputs = g.Add(graph.Dense([]float64{a, b}, sides, make([]float64, 1)))
	return Problem{Networks: []*network.Network{asFloat32(g)}, Derived: []Derivation{DerivativeOf(sumOf(0, Term{1, Output(0)}), 0)}}
}

func TestDerivativeAtAKink(t *testing.T) {
	above := func(limit float64) Case { return Case{{Linear: sumOf(limit, Term{-1, Derived(0)}), Strict: true}} }
	below := func(limit float64) Case { return Case{{Linear: sumOf(-limit, Term{1, Derived(0)}), Strict: true}} }
	for name, test := range map[string]struct {
		a, b, lo, hi float64
		c            Case
		want         Verdict
	}{
		"relu rises to the right of the region": {1, 0, -1, 0, above(0.5), Unknown},
		"relu is flat to the left of it":        {1, 0, 0, 1, below(0.5), Unknown},
		"the region is the kink alone":          {1, 0, 0, 0, above(0.5), Unknown},
		"both sides meet the case":              {1, 1, 0, 0, below(3), Sat},
		"neither does":                          {1, 1, 0, 0, above(3), Unsat},
		"relu never falls":                      {1, 0, -1, 1, below(0), Unsat},
		"but it is flat":                        {1, 0, -1, 1, Case{{Linear: sumOf(0, Term{1, Derived(0)})}}, Sat},
		"abs does fall":                         {1, 1, -1, 1, below(0), Sat},
		"the identity has the slope 1 at 0":     {1, -1, 0, 0, above(0.5), Sat},
		"and never less":                        {1, -1, -1, 1, below(0.5), Unsat},
		"nor more":                              {1, -1, -1, 1, above(1.5), Unsat},
	} {
		p := kinked(test.a, test.b)
		p.Regions = cube(1, test.lo, test.hi, test.c)
		got := verifyWithin(t, 5*work.Millisecond, p, Options{Certify: true})
		if got.Verdict == Unsat {
			expectValid(t, p, got.Certificate, Real)
		}
		if got.Verdict == Timeout {
			got.Verdict = Unknown
		}
		if got.Verdict != test.want || got.Verdict == Unsat && got.Arithmetic != Real {
			t.Errorf("%s: got %v %s (%s), want %v", name, got.Verdict, got.Arithmetic, got.Reason, test.want)
		}
	}
}

func TestDerivativeIsPartialWhereInputsAreTied(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	g.Outputs = g.Add(graph.Dense([]float64{2, -2}, graph.Span(0, 2), make([]float64, 1)))
	net, steep := asFloat32(g), Case{{Linear: sumOf(1, Term{-1, Derived(0)})}}
	tied := Problem{Networks: []*network.Network{net}, Same: [][2]int{{0, 1}}, Regions: cube(2, 0, 1, steep)}
	tied.Derived = []Derivation{DerivativeOf(sumOf(0, Term{1, Output(0)}), 0)}
	if got := verifyWithin(t, work.Second, tied, Options{}).Verdict; got != Sat {
		t.Errorf("with equal inputs: got %v, though the derivative is 2", got)
	}
	sum := sumOf(-1, Term{1, Input(0)}, Term{1, Input(1)})
	tied.Same, tied.Regions = nil, cube(2, 0, 1, Case{{Linear: sum}, {Linear: sumOf(1, Term{-1, Input(0)}, Term{-1, Input(1)})}, {Linear: sumOf(3, Term{-1, Derived(0)})}})
	if got := verifyWithin(t, work.Second, tied, Options{}).Verdict; got != Unsat {
		t.Errorf("on a line: got %v, though the derivative is 2", got)
	}
	fed := Problem{Networks: []*network.Network{net, net}, Feeds: []Feed{{Output: 0, Input: 2}}, Regions: cube(4, -9, 9, steep)}
	fed.Derived = []Derivation{DerivativeOf(sumOf(0, Term{1, Output(1)}), 0)}
	if got := verifyWithin(t, work.Second, fed, Options{}).Verdict; got != Unsat {
		t.Errorf("with a fed input: got %v, though the derivative is 0", got)
	}
}

// An empty proof is enough wherever intervals refute the case, so it shows what the checker takes a derivative to be.
func TestWhatTheCheckerTakesADerivativeToBe(t *testing.T) {
	steep, flat := Case{{Linear: sumOf(0.5, Term{-1, Derived(0)})}}, Case{{Linear: sumOf(-0.5, Term{1, Derived(0)})}}
	g := &graph.Graph{Inputs: 2}
	g.Outputs = g.Add(graph.Dense([]float64{2, -2}, graph.Span(0, 2), make([]float64, 1)))
	net, root := asFloat32(g), &graph.Graph{Inputs: 1}
	root.Outputs = root.Add(&graph.Apply{F: relax.Func{Kind: relax.Sqrt}, In: root.Add(graph.Sum([]float64{1}, graph.Span(0, 1)))})
	slopeOf := func(output int) []Derivation { return []Derivation{DerivativeOf(sumOf(0, Term{1, Output(output)}), 0)} }
	tied := Problem{Networks: []*network.Network{net}, Same: [][2]int{{0, 1}}, Derived: slopeOf(0)}
	fed := Problem{Networks: []*network.Network{net, net}, Feeds: []Feed{{Output: 0, Input: 2}}, Derived: slopeOf(1)}
	sqrt, falling := Problem{Networks: []*network.Network{asFloat32(root)}, Derived: slopeOf(0)}, Case{{Linear: sumOf(1, Term{1, Derived(0)})}}
	large := Constraint{Linear: sumOf(5, Term{-1, Output(0)})} // which intervals refute, wherever all is defined
	for name, test := range map[string]struct {
		p       Problem
		regions []Region
		refuted bool
	}{
		"left of a kink":         {kinked(1, 0), cube(1, -1, -1e-30, steep), true},
		"up to it":               {kinked(1, 0), cube(1, -1, 0, steep), false},
		"from it on":             {kinked(1, 0), cube(1, 0, 1, flat), false},
		"an equal input stays":   {tied, cube(2, 0, 1, flat), true},
		"and so does not cancel": {tied, cube(2, 0, 1, steep), false},
		"a fed input stays":      {fed, cube(4, -9, 9, steep), true},
		"and so passes nothing":  {fed, cube(4, -9, 9, flat), false},
		"a root rises":           {sqrt, cube(1, 0.5, 1, falling), true},
		"but has no slope at 0":  {sqrt, cube(1, 0, 1, append(falling, large)), false},
	} {
		var empty record.File
		test.p.Regions = test.regions
		empty.Body, _ = record.WriteStatement(&match.Statement{}, len(test.regions[0].Lower))
		if proved, err := Check(t.Context(), test.p, bytes.NewReader(empty.Pack())); (err == nil) != test.refuted || proved == Machine {
			t.Errorf("%s: got %q, %v", name, proved, err)
		}
	}
}

// The signs of the weights refute each case only in its own box.
func TestDerivativesOfBothSignsHaveACertificate(t *testing.T) {
	p := kinked(1, 1)
	rising, falling := Constraint{Linear: sumOf(0, Term{-1, Derived(0)}), Strict: true}, Constraint{Linear: sumOf(0, Term{1, Derived(0)}), Strict: true}
	p.Regions = append(cube(1, -2, -1, Case{rising}), cube(1, 1, 2, Case{falling})...)
	expectValid(t, p, verifyWithin(t, work.Second, p, Options{Certify: true}).Certificate, Real)
}

func TestWhatHasNoDerivative(t *testing.T) {
	p := kinked(1, 0)
	p.Regions = cube(1, 0, 1, Case{{Linear: sumOf(9, Term{-1, Derived(0)})}})
	p.Derived = append(p.Derived, DerivativeOf(sumOf(0, Term{1, Derived(0)}), 0))
	_, err := Verify(t.Context(), p, Options{})
	if expectError(t, err, "step function"); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("%v does not say that this is unsupported", err)
	}
	p.Derived[1].Args[1] = sumOf(0, Term{1, Output(0)})
	_, err = Verify(t.Context(), p, Options{})
	expectError(t, err, "needs a term and then one input")
}
