package match

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// sketch is a graph on the inputs x and y, which gains one value at a time.
type sketch struct{ *graph.Graph }

const x, y graph.Value = 0, 1

func drawn(output func(g sketch) graph.Value) *graph.Graph {
	g := sketch{&graph.Graph{Inputs: 2}}
	g.Outputs = []graph.Value{output(g)}
	return g.Graph
}

// sum adds a row. The number after the weights, if there is one, is its bias.
func (g sketch) sum(numbers []float64, values ...graph.Value) graph.Value {
	bias := append(slices.Clone(numbers[len(values):]), 0)[:1]
	return g.Add(graph.Dense(numbers[:len(values)], values, bias))[0]
}

func (g sketch) apply(f relax.Func, z graph.Value) graph.Value {
	return g.Add(&graph.Apply{F: f, In: []graph.Value{z}})[0]
}

type w = []float64

var plane = claim.Box{Lower: w{-2, -2}, Upper: w{2, 2}}

// expectTight requires that a pair is matched soundly, with errors that a proof will not notice.
func expectTight(t *testing.T, p pair, most float64) {
	t.Helper()
	m, err := p.cover(t, rand.New(rand.NewPCG(1, 2)), 40)
	if m == nil || m.Mode != p.mode {
		t.Fatalf("got %+v and %v", m, err)
	}
	for k, layer := range m.Graph.Layers {
		if a, ok := layer.(*graph.Affine); ok && max(a.WeightErr, slices.Max(a.BiasErr)) > most {
			t.Errorf("layer %d needs the errors %v and %v", k, a.WeightErr, a.BiasErr)
		}
	}
}

// A stored certificate must outlive a loader that splits, merges or reorders layers. Each of these is one function.
func TestAnySpellingMatchesAnyOther(t *testing.T) {
	spellings := map[string]*graph.Graph{
		"in whole layers": drawn(func(g sketch) graph.Value {
			hidden := g.Add(&graph.Apply{F: relu, In: g.Add(graph.Dense(w{0.3, 0.7, -1.1, 0.2}, []graph.Value{x, y}, w{0.1, -0.4}))})
			return g.sum(w{1.5, 0.6}, hidden...)
		}),
		"in another order": drawn(func(g sketch) graph.Value {
			second := g.apply(relu, g.sum(w{0.2, -1.1, -0.4}, y, x))
			return g.sum(w{0.6, 1.5}, second, g.apply(relu, g.sum(w{0.3, 0.7, 0.1}, x, y)))
		}),
		"in more layers": drawn(func(g sketch) graph.Value {
			third, unused := g.sum(w{1.0 / 3}, x), g.sum(w{5}, y)
			g.apply(relu, unused)
			first := g.apply(relu, g.sum(w{1, 0.1}, g.sum(w{0.9, 0.7}, third, y)))
			second := g.apply(relu, g.sum(w{-3.3, 0.2, -0.4}, third, y))
			return g.sum(w{3}, g.sum(w{0.5, 0.2}, first, second))
		}),
	}
	for loaded, model := range spellings {
		for stored, stated := range spellings {
			t.Run(stored+" as "+loaded, func(t *testing.T) { expectTight(t, pair{model: model, stated: stated, box: plane}, 1e-12) })
		}
	}
}

func TestIdentities(t *testing.T) {
	fixed := claim.Box{Lower: w{-2, 0.5}, Upper: w{2, 0.5}}
	softmax := func(exp relax.Func) func(g sketch) graph.Value {
		return func(g sketch) graph.Value {
			others := g.sum(w{1, 1}, g.apply(exp, g.sum(w{20}, x)), g.apply(exp, g.sum(w{1, -1}, x, y)))
			return g.sum(w{2}, g.apply(relax.Func{Kind: relax.Share}, others))
		}
	}
	clip := relax.Func{Kind: relax.Piecewise, Shape: &relax.Polyline{X: w{0, 0.3}, Y: w{0, 0.9}, Right: 1}}
	for name, c := range map[string]struct {
		model, stated func(g sketch) graph.Value
		box           claim.Box
	}{
		"a fixed input": {
			func(g sketch) graph.Value { return g.sum(w{1, 3}, x, g.apply(relax.Func{Kind: relax.Exp}, y)) },
			func(g sketch) graph.Value { return g.sum(w{1, 3 * math.Exp(0.5)}, x) }, fixed,
		},
		"a fixed factor": {
			func(g sketch) graph.Value {
				return g.sum(w{4}, g.Add(&graph.Product{A: []graph.Value{y}, B: []graph.Value{x}})...)
			},
			func(g sketch) graph.Value { return g.sum(w{2}, x) }, fixed,
		},
		"twins": {
			func(g sketch) graph.Value {
				return g.sum(w{1, 1}, g.apply(relu, g.sum(w{1, -1}, x, y)), g.apply(relu, g.sum(w{-3, 3}, x, y)))
			},
			func(g sketch) graph.Value { return g.sum(w{4, -3, 3}, g.apply(relu, g.sum(w{1, -1}, x, y)), x, y) }, plane,
		},
		"a ReLU of ReLUs": {
			func(g sketch) graph.Value { return g.sum(w{1}, g.apply(relu, g.sum(w{2, 1}, g.apply(relu, x)))) },
			func(g sketch) graph.Value { return g.sum(w{2, 1}, g.apply(relu, x)) }, plane,
		},
		"a polyline": {
			func(g sketch) graph.Value {
				return g.sum(w{3, -2}, g.apply(relu, x), g.apply(relu, g.sum(w{1, -0.3}, x)))
			},
			func(g sketch) graph.Value { return g.sum(w{1}, g.apply(clip, x)) }, plane,
		},
		"squares": {
			func(g sketch) graph.Value {
				return g.sum(w{4}, g.Add(&graph.Product{A: []graph.Value{x}, B: []graph.Value{y}})...)
			},
			func(g sketch) graph.Value {
				return g.sum(w{1, -1}, g.apply(square, g.sum(w{1, 1}, x, y)), g.apply(square, g.sum(w{1, -1}, x, y)))
			}, plane,
		},
		"a capped softmax": {softmax(relax.Func{Kind: relax.Exp}), softmax(cappedExp), plane},
	} {
		t.Run(name, func(t *testing.T) {
			expectTight(t, pair{model: drawn(c.model), stated: drawn(c.stated), box: c.box}, 1e-11)
		})
	}
}

func TestWhatIsLeftGoesIntoTheErrorsOfWeights(t *testing.T) {
	long := func(weight float64) *graph.Graph {
		g := sketch{&graph.Graph{Inputs: longRun}}
		g.Outputs = []graph.Value{g.sum(slices.Repeat(w{weight}, longRun), graph.Span(0, longRun)...)}
		return g.Graph
	}
	cube := claim.Box{Lower: make(w, longRun), Upper: slices.Repeat(w{1}, longRun)}
	expectTight(t, pair{model: long(1), stated: long(1 + 1e-7), box: cube}, 2e-7)

	// The product has a wide range, but is at most half the sum of the squares.
	model := drawn(func(g sketch) graph.Value {
		product := g.Add(&graph.Product{A: []graph.Value{x}, B: []graph.Value{y}})[0]
		return g.sum(w{1, 1, 2e-7}, g.apply(square, x), g.apply(square, y), product)
	})
	stated := drawn(func(g sketch) graph.Value { return g.sum(w{1, 1}, g.apply(square, x), g.apply(square, y)) })
	expectTight(t, pair{model: model, stated: stated, box: claim.Box{Lower: w{-100, -100}, Upper: w{100, 100}}}, 2e-7)
}

// Where the exponentials have small weights, the cap changes the share a good deal.
func TestASoftmaxWithSmallWeightsIsNotUncapped(t *testing.T) {
	softmax := func(exp relax.Func) *graph.Graph {
		return drawn(func(g sketch) graph.Value {
			return g.sum(w{2}, g.apply(relax.Func{Kind: relax.Share}, g.sum(w{0.01}, g.apply(exp, g.sum(w{20}, x)))))
		})
	}
	p := pair{model: softmax(relax.Func{Kind: relax.Exp}), stated: softmax(cappedExp), box: plane}
	if _, err := p.cover(t, rand.New(rand.NewPCG(1, 2)), 20); err != nil {
		t.Error(err)
	}
}

// One row may stand for two that round, if it has the errors of both. Without those it is taken only for the reals.
func TestTheErrorsOfAMachineMayBeGathered(t *testing.T) {
	model := drawn(func(g sketch) graph.Value { return g.sum(w{3, 0.1}, g.sum(w{0.5, 0.25}, x, y)) })
	model.Roundings = slices.Repeat([]graph.Rounding{{Format: graph.Single}}, 2)
	p := pair{model, drawn(func(g sketch) graph.Value { return g.sum(w{1.5, 0.75, 0.1}, x, y) }), plane, claim.Machine}
	cover, err := Cover(t.Context(), p.claim([]claim.Linear{p.reaches(1)}), p.statement(Atom{Offset: -1}))
	if err != nil || !cover.OnlyReal || cover.Parts[0].Mode != claim.Real {
		t.Errorf("without errors: got %+v and %v", cover, err)
	}
	row := p.stated.Layers[0].(*graph.Affine)
	row.WeightErr, row.BiasErr = 1e-6, w{1e-6}
	expectTight(t, p, 1e-6)
}

func TestAtomsAreNoStrongerThanAnyCaseThatTheyCover(t *testing.T) {
	sum := drawn(func(g sketch) graph.Value { return g.sum(w{1, 1}, x, y) })
	p := pair{model: sum, stated: sum, box: plane}
	strictly := func(l claim.Linear) claim.Linear { l.Strict = true; return l }
	const below = 1 - 1e-9
	for name, c := range map[string]struct {
		cases []claim.Linear // each of one constraint
		want  Atom
	}{
		"strict":             {[]claim.Linear{strictly(p.reaches(1))}, Atom{Offset: -1, Strict: true}},
		"not strict":         {[]claim.Linear{p.reaches(1)}, Atom{Offset: -1}},
		"harder":             {[]claim.Linear{p.reaches(2)}, Atom{Offset: -1, Strict: true}},
		"a little easier":    {[]claim.Linear{p.reaches(below)}, Atom{Offset: -below}},
		"first easier":       {[]claim.Linear{p.reaches(below), p.reaches(1)}, Atom{Offset: -below}},
		"first not strict":   {[]claim.Linear{p.reaches(1), strictly(p.reaches(1))}, Atom{Offset: -1}},
		"inputs":             {[]claim.Linear{{Terms: []claim.Term{{Coef: -1}, {Coef: -1, Var: 1}}, Const: 1}}, Atom{Offset: -1, OfInputs: true}},
		"output, then input": {[]claim.Linear{p.reaches(1), {Terms: []claim.Term{{Coef: -1}, {Coef: -1, Var: 1}}, Const: 1}}, Atom{Offset: -1}},
	} {
		cover, err := Cover(t.Context(), p.claim(slices.Collect(slices.Chunk(c.cases, 1))...), p.statement(Atom{Offset: -1, Strict: true}))
		if err != nil || cover.Parts[0].Atoms[0][0] != c.want {
			t.Errorf("%s: got %+v and %v, want %+v", name, cover.Parts[0].Atoms, err, c.want)
		}
	}
	if _, err := Cover(t.Context(), p.claim([]claim.Linear{p.reaches(0.9)}), p.statement(Atom{Offset: -1})); err == nil {
		t.Error("an atom covers a constraint that is much easier")
	}
}

// A bound may move to the argument of a sigmoid, but only as far as the sigmoid's range shows.
func TestAMovedBoundMustFollow(t *testing.T) {
	p := pair{
		model:  drawn(func(g sketch) graph.Value { return g.apply(relax.Func{Kind: relax.Sigmoid}, g.sum(w{1, 1}, x, y)) }),
		stated: drawn(func(g sketch) graph.Value { return g.sum(w{1, 1}, x, y) }), box: plane,
	}
	for offset, follows := range map[float64]bool{1e-9: true, -1e-9: false} {
		if _, err := Cover(t.Context(), p.claim([]claim.Linear{p.reaches(0.5)}), p.statement(Atom{Offset: offset})); (err == nil) != follows {
			t.Errorf("the offset %v gives %v", offset, err)
		}
	}
}

// The proof is checked in the query's own boxes, whatever the statement says of them.
func TestAStatedCaseGetsTheBoxesThatItCovers(t *testing.T) {
	sum := drawn(func(g sketch) graph.Value { return g.sum(w{1, 1}, x, y) })
	p := pair{model: sum, stated: sum, box: plane}
	problem := p.claim([]claim.Linear{p.reaches(1)}).Problem
	problem.Regions = append(problem.Regions, problem.Regions[0])
	problem.Regions[0].Lower, problem.Regions[1].Upper = w{-2 - 1e-9, 0}, w{1, 2 + 1e-9}
	cover, err := Cover(t.Context(), claim.Of(problem), p.statement(Atom{Offset: -1}))
	if err != nil {
		t.Fatal(err)
	}
	if got := cover.Parts[0].Claim.Cases[0]; !slices.Equal(got.Lower, w{-2 - 1e-9, -2}) || !slices.Equal(got.Upper, w{2, 2 + 1e-9}) {
		t.Errorf("got %+v", got)
	}
}

func TestAFallingSumOfReLUsIsNotItsOwnReLU(t *testing.T) {
	falling := func(g sketch) graph.Value { return g.sum(w{-1, 1}, g.apply(relu, x)) }
	p := pair{model: drawn(func(g sketch) graph.Value { return g.sum(w{1}, g.apply(relu, falling(g))) }), stated: drawn(falling), box: plane}
	if _, err := p.cover(t, rand.New(rand.NewPCG(1, 2)), 20); err != nil {
		t.Error(err)
	}
}
