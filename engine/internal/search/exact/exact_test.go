package exact

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

var rounds = flag.Int("rounds", 150, "random problems of each style")

func dense(g *graph.Graph, in []graph.Value, w []float64, bias ...float64) []graph.Value {
	return g.Add(graph.Dense(w, in, bias))
}

func relu(g *graph.Graph, in []graph.Value) []graph.Value {
	return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
}

func draw(n int, number func() float64) []float64 {
	v := make([]float64, n)
	for i := range v {
		v[i] = number()
	}
	return v
}

// network has the given widths, from its inputs to its outputs. With skips, a layer sees the inputs too.
func network(number func() float64, skips bool, widths ...int) (*graph.Graph, []graph.Value) {
	g := &graph.Graph{Inputs: widths[0]}
	values := graph.Span(0, g.Inputs)
	for i, width := range widths[1:] {
		if i > 0 {
			values = relu(g, values)
			if skips {
				values = append(values, graph.Span(0, g.Inputs)...)
			}
		}
		values = dense(g, values, draw(width*len(values), number), draw(width, number)...)
	}
	return g, values
}

func cube(n int, radius float64) (lo, hi []float64) {
	return slices.Repeat([]float64{-radius}, n), slices.Repeat([]float64{radius}, n)
}

func TestDecideMatchesEnumeration(t *testing.T) {
	for name, number := range map[string]func(r *rand.Rand) float64{
		"normal":         (*rand.Rand).NormFloat64,
		"small integers": func(r *rand.Rand) float64 { return float64(r.IntN(5) - 2) },
		"extremes": func(r *rand.Rand) float64 {
			return float64(r.IntN(3)-1) * []float64{1, 1, 1, 1, 3, 0.1, 1e30, 1e-30, 5e-324}[r.IntN(9)]
		},
	} {
		t.Run(name, func(t *testing.T) {
			seen := map[Outcome]int{}
			for seed := range *rounds {
				r := rand.New(rand.NewPCG(1, uint64(seed)))
				next := func() float64 { return number(r) }
				g, outputs := network(next, r.IntN(2) == 0, 1+r.IntN(2), 1+r.IntN(3), 1+r.IntN(2), 1+r.IntN(3))
				lo, hi := draw(g.Inputs, func() float64 { return -math.Abs(next()) }), draw(g.Inputs, func() float64 { return math.Abs(next()) })
				var atoms []Atom
				for _, v := range outputs {
					atoms = append(atoms, Atom{v, r.IntN(2) == 0})
				}
				if r.IntN(4) == 0 { // an equation
					atoms = append(atoms, Atom{Value: dense(g, outputs[:1], []float64{-1}, 0)[0]})
				}
				got, x := Decide(t.Context(), g, lo, hi, atoms)
				seen[got]++
				if want := enumerate(g, lo, hi, atoms); got == Undecided || (got == Feasible) != want {
					t.Fatalf("seed %d: the outcome is %d, but feasibility is %v", seed, got, want)
				}
				if got == Feasible && name == "normal" && len(atoms) == len(outputs) && !enumerate(g, x, x, atoms) {
					t.Fatalf("seed %d: %v is no solution", seed, x)
				}
			}
			if min(seen[Feasible], seen[Infeasible]) < *rounds/8 {
				t.Errorf("the outcomes %v are too one-sided", seen)
			}
		})
	}
}

func TestSimplexMatchesElimination(t *testing.T) {
	for seed := range 10 * *rounds {
		r := rand.New(rand.NewPCG(2, uint64(seed)))
		n := 1 + r.IntN(3)
		var rows []row
		var system []inequality
		for i := range n {
			x := constant(n, 0)
			x[i] = rat(1)
			system = append(system, inequality{linear: x}, inequality{linear: constant(n, 1).plus(rat(-1), x)})
		}
		for range 1 + r.IntN(4) {
			c := float64(r.IntN(5)-2) / 2
			f, twin, strict := &form{constant: big.NewFloat(c)}, constant(n, c), r.IntN(3) == 0
			for j := range n {
				if w := float64(r.IntN(5) - 2); w != 0 || j == 0 {
					w += float64(1 - min(int(w*w), 1))
					f.terms, twin[j] = append(f.terms, term{j, big.NewFloat(w)}), rat(w)
				}
			}
			rows, system = append(rows, row{constraint: constraint{form: f, strict: strict}}), append(system, inequality{twin, strict})
		}
		got, point := solver(n).solve(t.Context(), rows)
		if want := solvable(system, n); got == Undecided || (got == Feasible) != want {
			t.Fatalf("seed %d: the outcome is %d, but feasibility is %v", seed, got, want)
		}
		if got == Feasible && slices.ContainsFunc(rows, func(r row) bool { return !r.admits(plus(r.at(point), powerOfTwo(-2000))) }) {
			t.Fatalf("seed %d: %v is no solution", seed, point)
		}
	}
}

func TestMarginsBelowRounding(t *testing.T) {
	// The output is offset + scale·(relu(x) - relu(-x) - x) + gain·relu(x - 1/2), for x in [-1, 1].
	for _, c := range []struct {
		offset, scale, gain float64
		strict              bool
		want                Outcome
	}{
		{-5e-324, 1, 0, false, Infeasible},
		{5e-324, 1e60, -1, true, Feasible},
		{0, 1e30, -1, true, Infeasible},
		{0, 1e30, -1, false, Feasible},
		{-0.5, 1e300, 1, true, Infeasible},
		{-0.5, 1e300, 1, false, Feasible},
		{0, 1e300, 5e-324, true, Feasible},
	} {
		g := &graph.Graph{Inputs: 1}
		hidden := relu(g, dense(g, graph.Span(0, 1), []float64{1, -1, 1}, 0, 0, -0.5))
		atoms := []Atom{{dense(g, append(hidden, 0), []float64{c.scale, -c.scale, c.gain, -c.scale}, c.offset)[0], c.strict}}
		got, x := Decide(t.Context(), g, []float64{-1}, []float64{1}, atoms)
		if got != c.want || got == Feasible && !enumerate(g, x, x, atoms) {
			t.Errorf("%+v: the outcome is %d at %v", c, got, x)
		}
	}
}

// twins is the difference between two copies of a network, which is 0 everywhere.
func twins(seed uint64, widths ...int) (*graph.Graph, graph.Value) {
	g, first := network(rand.New(rand.NewPCG(3, seed)).NormFloat64, false, widths...)
	values := graph.Span(0, g.Inputs)
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			values = dense(g, values, a.Blocks[0].W.Data(), a.Bias...)
		} else {
			values = relu(g, values)
		}
	}
	return g, dense(g, []graph.Value{first[0], values[0]}, []float64{1, -1}, 0)[0]
}

func TestEqualNetworksNeverDiffer(t *testing.T) {
	for _, c := range []struct {
		radius float64
		widths []int
	}{{1, []int{3, 5, 5, 1}}, {1e-9, []int{30, 40, 40, 40, 1}}} {
		g, difference := twins(1, c.widths...)
		lo, hi := cube(g.Inputs, c.radius)
		for strict, want := range map[bool]Outcome{true: Infeasible, false: Feasible} {
			if got, _ := Decide(t.Context(), g, lo, hi, []Atom{{difference, strict}}); got != want {
				t.Errorf("%v with strict %v: the outcome is %d", c.widths, strict, got)
			}
		}
	}
}

func TestSolutionHasRoom(t *testing.T) {
	// The output is -|x - 0.3| + 0.01, behind kinks that cut slivers off the feasible set's ends.
	g := &graph.Graph{Inputs: 1}
	hidden := relu(g, dense(g, graph.Span(0, 1), []float64{1, -1, 1, -1}, -0.3, 0.3, -0.30999, 0.29001))
	out := dense(g, hidden, []float64{-1, -1, 0.9, 0.9}, 0.01)
	if got, x := Decide(t.Context(), g, []float64{-1}, []float64{1}, []Atom{{Value: out[0]}}); got != Feasible || math.Abs(x[0]-0.3) > 0.007 {
		t.Errorf("the outcome is %d at %v", got, x)
	}
}

func TestInexactLayersOnlyRefute(t *testing.T) {
	for _, c := range []struct {
		bias, weightErr, biasErr float64
		want                     Outcome
	}{
		{-2.5, 0.125, 0.125, Infeasible}, {-2.5, 0.25, 0, Undecided}, {-2.5, 0, 0.5, Undecided}, {0, 1e-16, 0, Undecided}, {0, 0, 0, Feasible},
	} {
		g, layer := &graph.Graph{Inputs: 1}, &graph.Affine{
			Entries: []graph.Entry{{W: -1}}, Bias: []float64{c.bias}, WeightErr: c.weightErr, BiasErr: []float64{c.biasErr},
		}
		if got, x := Decide(t.Context(), g, []float64{-2}, []float64{1}, []Atom{{Value: g.Add(layer)[0]}}); got != c.want || (x == nil) != (got == Infeasible) {
			t.Errorf("%+v: the outcome is %d at %v", c, got, x)
		}
	}
}

func TestWhatIsNotTried(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	linear, broken := dense(g, graph.Span(0, 1), []float64{1}, -0.5), dense(g, graph.Span(0, 1), []float64{math.NaN()}, 0)
	if !Suits(g) {
		t.Error("a small linear graph does not suit")
	}
	smooth, product := g.Add(&graph.Apply{F: relax.Func{Kind: relax.Tanh}, In: linear}), g.Add(&graph.Product{A: linear, B: linear})
	wide, _ := network(func() float64 { return 1 }, false, 1100, 1000)
	if Suits(g) || Suits(wide) {
		t.Error("a smooth or a large graph suits")
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	lo, hi := []float64{0, math.Inf(-1)}, []float64{1, 7}
	for name, c := range map[string]struct {
		ctx   context.Context
		value graph.Value
		lo    []float64
		want  Outcome
	}{
		"the linear part": {t.Context(), linear[0], lo, Feasible},
		"empty box":       {t.Context(), linear[0], []float64{0, 8}, Infeasible},
		"ended context":   {ended, linear[0], lo, Undecided},
		"NaN weight":      {t.Context(), broken[0], lo, Undecided},
		"smooth function": {t.Context(), smooth[0], lo, Undecided},
		"product":         {t.Context(), product[0], lo, Undecided},
		"unbounded input": {t.Context(), 1, lo, Undecided},
	} {
		if got, x := Decide(c.ctx, g, c.lo, hi, []Atom{{Value: c.value}}); got != c.want || got == Feasible && !(x[0] > 0.5 && finite(x[1]) && x[1] <= 7) {
			t.Errorf("%s: the outcome is %d at %v", name, got, x)
		}
	}
}

// BenchmarkRefute puts a threshold just above the greatest output that a hill climb finds.
func BenchmarkRefute(b *testing.B) {
	for _, widths := range [][]int{{2, 10, 10, 1}, {5, 10, 10, 1}, {5, 20, 1}, {4, 7, 7, 7, 1}} {
		b.Run(fmt.Sprint(widths), func(b *testing.B) {
			r := rand.New(rand.NewPCG(4, 1))
			g, out := network(r.NormFloat64, false, widths...)
			lo, hi := cube(g.Inputs, 2)
			best, most := lo, math.Inf(-1)
			for range 20000 {
				x, stride := slices.Clone(best), math.Ldexp(8, -r.IntN(16))
				for i := range x {
					x[i] = min(max(x[i]+stride*r.NormFloat64(), lo[i]), hi[i])
				}
				if y := graph.Eval[float64](g, x)[out[0]]; y > most {
					best, most = x, y
				}
			}
			atoms := []Atom{{Value: dense(g, out, []float64{1}, -most-0.1)[0]}}
			for b.Loop() {
				if got, _ := Decide(b.Context(), g, lo, hi, atoms); got != Infeasible {
					b.Fatalf("the outcome is %d", got)
				}
			}
		})
	}
}

// solver solves rows with that many columns, and records nothing.
func solver(columns int) *relaxation {
	return &relaxation{system: &system{}, columns: make([]int, columns)}
}
