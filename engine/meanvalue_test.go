package engine

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/work"
	"deepmip/engine/network"
)

// layered is a network with one output, and the weights of each of its layers.
func layered(seed uint64, kind relax.Kind, inputs int, widths ...int) (g *graph.Graph, weights []*graph.Weights) {
	n := seeded.New(seed, inputs, 1)
	for _, width := range widths {
		n.Dense(width).Apply(kind)
	}
	for _, layer := range n.Dense(1).Layers {
		if a, ok := layer.(*graph.Affine); ok {
			weights = append(weights, a.Blocks[0].W)
		}
	}
	return n.Done(), weights
}

// rising is a 10-16-8-1 network all of whose paths from the first input are positive.
func rising(kind relax.Kind) *graph.Graph {
	g, weights := layered(1, kind, 10, 16, 8)
	for k, w := range weights {
		data := w.Data()
		for i := range data {
			if k > 0 || i%w.Cols == 0 {
				data[i] = math.Abs(data[i])
			}
		}
	}
	return g
}

// twoPoints is a network at two points of [-1, 1]ⁿ, which differ only in the first few inputs.
func twoPoints(g *graph.Graph, moving int, c Case) Problem {
	net := asFloat32(g)
	p := Problem{Networks: []*network.Network{net, net}, Regions: cube(2*g.Inputs, -1, 1, c)}
	for i := moving; i < g.Inputs; i++ {
		p.Same = append(p.Same, [2]int{i, g.Inputs + i})
	}
	return p
}

func gain(coef float64) []Term { return []Term{{-coef, Output(0)}, {coef, Output(1)}} }

func stride(g *graph.Graph, input int, coef float64) []Term {
	return []Term{{-coef, Input(input)}, {coef, Input(g.Inputs + input)}}
}

// falls asks whether the output can fall by more than a margin when the first input grows.
func falls(g *graph.Graph, margin float64) Problem {
	return twoPoints(g, 1, Case{{Linear: sumOf(0, stride(g, 0, -1)...)}, {Linear: sumOf(margin, gain(1)...), Strict: true}})
}

// steeper asks whether the output can change by more than a margin plus a constant times the distance in a norm.
func steeper(g *graph.Graph, norm, constant, margin float64) Problem {
	var derived []Derivation
	define := func(op Op, args ...Linear) Var {
		derived = append(derived, Derivation{Op: op, Args: args})
		return Derived(len(derived) - 1)
	}
	size := func(terms func(float64) []Term) Var {
		if norm == 2 {
			return define(Product, sumOf(0, terms(1)...), sumOf(0, terms(1)...))
		}
		return define(Max, sumOf(0, terms(1)...), sumOf(0, terms(-1)...))
	}
	if norm == 2 {
		constant *= constant
	}
	excess, sizes := sumOf(margin, Term{-1, size(gain)}), []Linear(nil)
	for i := range g.Inputs {
		v := size(func(coef float64) []Term { return stride(g, i, coef) })
		if sizes = append(sizes, sumOf(0, Term{1, v})); norm <= 2 {
			excess.Terms = append(excess.Terms, Term{constant, v})
		}
	}
	if norm > 2 {
		excess.Terms = append(excess.Terms, Term{constant, define(Max, sizes...)})
	}
	p := twoPoints(g, g.Inputs, Case{{Linear: excess, Strict: true}})
	p.Derived = derived
	return p
}

func TestMonotoneByItsWeights(t *testing.T) {
	for name, test := range map[string]struct {
		kind       relax.Kind
		margin     float64
		arithmetic Arithmetic
		want       []Arithmetic
	}{
		"ReLU keeps an order on any machine": {relax.ReLU, 0, Either, []Arithmetic{Machine}},
		"tanh keeps it in the reals":         {relax.Tanh, 0, Real, []Arithmetic{Real}},
		"and on a machine with a margin":     {relax.Tanh, 0.01, Either, []Arithmetic{Statistical, Machine}},
		"but not without":                    {relax.Tanh, 0, Either, []Arithmetic{""}},
	} {
		got := verifyWithin(t, 2*work.Second, falls(rising(test.kind), test.margin), Options{Arithmetic: test.arithmetic})
		if t.Log(name, got.Verdict, got.Work); !slices.Contains(test.want, got.Arithmetic) || got.Verdict == Sat || got.Verdict == Timeout {
			t.Errorf("%s: got %v %s", name, got.Verdict, got.Arithmetic)
		}
	}
}

// relu(3x + 4) - 2.5·relu(x) rises, but rounding may make it fall.
func TestMonotoneOnlyInTheReals(t *testing.T) {
	g := &graph.Graph{Inputs: 1}
	hidden := g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: g.Add(graph.Dense([]float64{3, 1}, []graph.Value{0}, []float64{4, 0}))})
	g.Outputs = g.Add(graph.Dense([]float64{1, -2.5}, hidden, []float64{0}))
	for _, test := range []struct {
		margin     float64
		arithmetic Arithmetic
		proved     bool
	}{{0, Real, true}, {0, Either, false}, {0, Machine, false}, {1e-9, Either, false}, {1e-9, Machine, false}, {1e-3, Either, true}, {1e-3, Machine, true}} {
		got := verifyWithin(t, 50*work.Millisecond, falls(g, test.margin), Options{Arithmetic: test.arithmetic})
		if (got.Verdict == Unsat) != test.proved {
			t.Errorf("%+v: got %v", test, got.Verdict)
		}
	}
}

func TestLipschitzByTheNormsOfItsWeights(t *testing.T) {
	for _, norm := range []float64{1, 2, math.Inf(1)} {
		g, weights := layered(2, relax.ReLU, 10, 16, 8)
		constant := 2.0
		for _, w := range weights {
			matrix := mat.NewDense(w.Rows, w.Cols, w.Data())
			var svd mat.SVD
			if norm == 2 && svd.Factorize(matrix, mat.SVDNone) {
				constant *= svd.Values(nil)[0]
			} else {
				constant *= mat.Norm(matrix, norm)
			}
		}
		got := verifyWithin(t, 20*work.Millisecond, steeper(g, norm, constant, 0), Options{Arithmetic: Real})
		if t.Log(norm, got.Work, got.Nodes); got.Verdict != Unsat {
			t.Errorf("norm %g: got %v", norm, got.Verdict)
		}
	}
}

// Whatever two sampled points show, no proof may deny.
func TestMeanValueHoldsAgainstSamples(t *testing.T) {
	proved := 0
	for seed := range uint64(*derivativeSeeds) {
		r := rand.New(rand.NewPCG(seed, 3))
		g, _ := layered(seed, []relax.Kind{relax.ReLU, relax.ReLU, relax.Tanh}[seed%3], 1+r.IntN(2), 2+r.IntN(3))
		norm, steepest, deepest := []float64{1, 2, math.Inf(1)}[r.IntN(3)], 0.0, 0.0
		output := func(x []float64) float64 { return graph.Eval[float64](g, x)[g.Outputs[0]] }
		for range 500 {
			a, b, reach := make([]float64, g.Inputs), make([]float64, g.Inputs), math.Ldexp(2, -r.IntN(5))
			for i := range a {
				a[i] = 2*r.Float64() - 1
				b[i] = min(max(a[i]+reach*(2*r.Float64()-1), -1), 1)
			}
			steepest = max(steepest, math.Abs(output(b)-output(a))/floats.Distance(a, b, norm))
			if copy(b[1:], a[1:]); a[0] < b[0] {
				deepest = max(deepest, output(a)-output(b))
			}
		}
		decide := func(p Problem) Verdict {
			return verifyWithin(t, 20*work.Millisecond, p, Options{Arithmetic: Real, NoAttack: true}).Verdict
		}
		if steepest > 0 && decide(steeper(g, norm, 0.98*steepest, 0)) == Unsat {
			t.Errorf("seed %d: a slope of %g is denied", seed, steepest)
		}
		if deepest > 0 && decide(falls(g, 0.98*deepest*float64(seed%2))) == Unsat {
			t.Errorf("seed %d: a fall of %g is denied", seed, deepest)
		}
		if decide(steeper(g, norm, 1.5*steepest+0.01, 0)) == Unsat {
			proved++
		}
	}
	if proved < *derivativeSeeds*8/10 {
		t.Errorf("only %d of %d constants are proved", proved, *derivativeSeeds)
	}
}

// Each of these has a solution, though no derivative between its two points meets it.
func TestWhatTheMeanValueTheoremDoesNotShow(t *testing.T) {
	g := (*graph.Model)(kinked(1, 1).Networks[0]).Graph() // |x|
	far := Constraint{Linear: sumOf(1, stride(g, 0, -1)...)}
	level := twoPoints(g, 1, Case{far, {Linear: sumOf(-0.1, gain(1)...)}, {Linear: sumOf(-0.1, gain(-1)...)}})
	small := twoPoints(g, 1, Case{far, {Linear: sumOf(-0.1, Term{1, Derived(0)})}})
	small.Derived = []Derivation{{Op: Max, Args: []Linear{sumOf(0, gain(1)...), sumOf(0, gain(-1)...)}}}
	// |x2| - |x1| > 1.5·(x2 - x1) - 0.1 with x1 < x2 holds only for short steps.
	short := twoPoints(g, 1, Case{
		{Linear: sumOf(0, stride(g, 0, -1)...), Strict: true},
		{Linear: sumOf(-0.1, slices.Concat(gain(-1), stride(g, 0, 1.5))...)},
	})
	equal := twoPoints(g, 1, Case{{Linear: sumOf(0, stride(g, 0, -1)...)}, {Linear: sumOf(0, slices.Concat(gain(-1), stride(g, 0, 1.5))...)}})
	uneven := twoPoints(g, 1, Case{far, {Linear: sumOf(-1.2, stride(g, 0, 1)...)}, {Linear: sumOf(1.5, Term{-2, Output(0)}, Term{1, Output(1)})}})
	for name, p := range map[string]Problem{"two constraints": level, "a convex one": small, "short steps": short, "equal points": equal, "no difference": uneven} {
		if got := verifyWithin(t, work.Second, p, Options{Arithmetic: Real}).Verdict; got == Unsat {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
