package check_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/testkit/seeded"
)

// scalars is a graph with one input, which gains one value at a time.
type scalars struct{ *graph.Graph }

func built(output func(g scalars) graph.Value) *graph.Graph {
	g := scalars{&graph.Graph{Inputs: 1}}
	g.Outputs = []graph.Value{output(g)}
	return g.Graph
}

func (g scalars) sum(weights []float64, values ...graph.Value) graph.Value {
	return g.Add(graph.Dense(weights, values, []float64{0}))[0]
}

func (g scalars) times(w float64, v graph.Value) graph.Value { return g.sum([]float64{w}, v) }

func (g scalars) apply(f relax.Func, v ...graph.Value) []graph.Value {
	return g.Add(&graph.Apply{F: f, In: v})
}

func line(slope float64) *graph.Graph {
	return built(func(g scalars) graph.Value { return g.times(slope, 0) })
}

// question asks whether the output of a model reaches a level, for an input from lo to hi.
type question struct {
	model         *graph.Graph
	lo, hi, level float64
}

func (q question) claim() *claim.Claim {
	reaches := claim.Linear{Terms: []claim.Term{{Coef: -1, Var: 1}}, Const: q.level}
	region := claim.Region{Lower: []float64{q.lo}, Upper: []float64{q.hi}, Cases: [][]claim.Linear{{reaches}}}
	return claim.Of(&claim.Problem{Models: []*graph.Model{seeded.Model(q.model)}, Regions: []claim.Region{region}})
}

// on states the question about a graph.
func (q question) on(g *graph.Graph) *match.Statement {
	return &match.Statement{
		Regions: []claim.Box{{Lower: []float64{q.lo}, Upper: []float64{q.hi}}}, RegionOf: []int{0},
		Parts: []match.Part{{Graph: g, Cases: []int{0}, Atoms: [][]match.Atom{{{Offset: -q.level}}}}},
	}
}

// check runs some steps in the box of the only case.
func (q question) check(t *testing.T, s *match.Statement, steps []byte) error {
	t.Helper()
	body, weights := record.WriteStatement(s, 1)
	_, err := check.Check(t.Context(), q.claim(), slices.Concat(body, counted(append([]byte{check.Refute, 1, 1, 0}, counted(steps...)...)...)), weights, 1)
	return err
}

func expectRejection(t *testing.T, err error, want string) {
	t.Helper()
	if r, ok := errors.AsType[*check.Rejection](err); !ok || !strings.Contains(r.Reason, want) {
		t.Errorf("got %v, want a rejection with %q", err, want)
	}
}

// Each number in these proofs takes one byte.
func counted(steps ...byte) []byte { return append([]byte{byte(len(steps))}, steps...) }

var (
	sweep     = []byte{check.Sweep, 0, 0, 0}
	intervals = []byte{check.Intervals}
	farkas    = []byte{check.Farkas, 1, 0, 1, 1, check.OfAtom, 0, 0} // the atom, with the weight 1
)

func TestATrueStatementIsProvedByEachStep(t *testing.T) {
	q := question{line(1), 0, 1, 1.5}
	for _, steps := range [][]byte{sweep, intervals, farkas} {
		if err := q.check(t, q.on(q.model), steps); err != nil {
			t.Errorf("step %d: %v", steps[0], err)
		}
	}
}

// Each question has a witness. A model seldom has numbers that overflow or underflow, but a stated graph may have any.
func TestExtremeNumbersProveNothingFalse(t *testing.T) {
	var relu relax.Func
	cancelling := func(w float64) *graph.Graph {
		return built(func(g scalars) graph.Value { return g.sum([]float64{w, -w}, 0, 0) })
	}
	// flat rises so gently that its slope is 0 in float64.
	flat := relax.Func{Kind: relax.Piecewise, Shape: &relax.Polyline{X: []float64{0, 1e100}, Y: []float64{0, 1e-250}}}
	withKinks := built(func(g scalars) graph.Value {
		g.apply(relu, 0, g.Add(graph.Dense([]float64{1}, []graph.Value{0}, []float64{-1}))[0])
		return g.times(1, 0)
	})
	product := built(func(g scalars) graph.Value {
		return g.times(1e12, g.Add(&graph.Product{A: []graph.Value{0}, B: []graph.Value{g.times(2, 0)}})[0])
	})
	vague := line(math.SmallestNonzeroFloat64)
	vague.Layers[0].(*graph.Affine).WeightErr = 1e308

	for name, c := range map[string]struct {
		question
		stated *graph.Graph
		steps  []byte
	}{
		"the sum of the weights on a value overflows":  {question{line(1), 0, 1, 0.5}, cancelling(1e308), farkas},
		"the error that the weights need underflows":   {question{line(1e-30), 0, 1, 5e-31}, cancelling(1e300), farkas},
		"the terms that an error is part of underflow": {question{line(1e-17), 0, 0.4, 2e-18}, vague, sweep},
		"the slope of a polyline underflows": {question{withKinks, 1, 2, 1.5}, built(func(g scalars) graph.Value {
			return g.sum([]float64{1, -1e250}, 0, g.apply(flat, g.times(1e100, 0))[0])
		}), intervals},
		"the weights on a square overflow": {question{product, 1, 1.1, 1e12}, built(func(g scalars) graph.Value {
			square := g.apply(relax.Func{Kind: relax.Pow, Param: 2}, 0)[0]
			return g.sum([]float64{1e308, -1e308}, square, square)
		}), slices.Concat(intervals, farkas)},
		// The reduced graph keeps the value 2, and then the values 5 and 6.
		"a weight of a reduced graph overflows": {question{line(1), 1, 2, 1.5}, built(func(g scalars) graph.Value {
			large := g.times(1e160, g.times(1e160, g.apply(relu, g.times(1e-150, 0))[0]))
			kept := g.apply(relu, large, 0)[1]
			return g.sum([]float64{1, 1e-30}, 0, kept)
		}), slices.Concat(sweep, []byte{check.Reduce, 2, 1, 4, 2, 6, 2}, counted(intervals...))},
	} {
		t.Run(name, func(t *testing.T) { expectRejection(t, c.check(t, c.on(c.stated), c.steps), "") })
	}
}

func TestDamagedStatementsAreRefused(t *testing.T) {
	q := question{line(1), 0, 1, 1.5}
	row := func(change func(*graph.Affine)) *match.Statement {
		g := line(1)
		change(g.Layers[0].(*graph.Affine))
		return q.on(g)
	}
	function := func(f relax.Func) *match.Statement {
		return q.on(built(func(g scalars) graph.Value { return g.sum([]float64{1, 0}, 0, g.apply(f, 0)[0]) }))
	}
	polyline := func(x, y []float64) *match.Statement {
		return function(relax.Func{Kind: relax.Piecewise, Shape: &relax.Polyline{X: x, Y: y}})
	}
	changed := func(change func(*match.Statement)) *match.Statement {
		s := q.on(line(1))
		change(s)
		return s
	}
	repeated := func(n int, s *match.Statement) *match.Statement {
		s.Parts = slices.Repeat(s.Parts, n)
		return s
	}
	manyCases := changed(func(s *match.Statement) { s.RegionOf = make([]int, 1<<20) })
	for name, c := range map[string]struct {
		*match.Statement
		want string
	}{
		"negative error":          {row(func(a *graph.Affine) { a.BiasErr = []float64{-1} }), "an error is below 0"},
		"negative relative error": {row(func(a *graph.Affine) { a.WeightErr = -1 }), "an error is below 0"},
		"infinite bias":           {row(func(a *graph.Affine) { a.Bias[0] = math.Inf(-1) }), "a number is -Inf"},
		"error of NaN":            {row(func(a *graph.Affine) { a.BiasErr = []float64{math.NaN()} }), "a number is NaN"},
		"infinite weight":         {q.on(line(math.Inf(1))), "a weight is +Inf"},
		"reads itself":            {row(func(a *graph.Affine) { a.Blocks[0].Cols[0] = 1 }), "there is no value 1"},
		"beyond its layer":        {row(func(a *graph.Affine) { a.Entries = []graph.Entry{{Row: 1}} }), "there is no value 1"},
		"shifted too far": {row(func(a *graph.Affine) {
			w := graph.NewWeights(2, 1, []float64{1, 1})
			a.Bias = []float64{0, 0}
			a.Blocks = []graph.Block{{Rows: []int32{0, 1}, Cols: []graph.Value{0}, W: w}, {Rows: []int32{1, 2}, Cols: []graph.Value{0}, W: w}}
		}), "there is no value or row 2"},
		"column twice in a crop": {row(func(a *graph.Affine) {
			a.Blocks[0].Cols, a.Blocks[0].W = []graph.Value{0, 0}, a.Blocks[0].W.Crop([]int32{0, 0})
		}), "different columns"},
		"falling kinks":    {polyline([]float64{1, 0}, []float64{0, 0}), "do not rise"},
		"steep polyline":   {polyline([]float64{0, 1}, []float64{0, 1e300}), "a number is 1e+300"},
		"gentle polyline":  {polyline([]float64{0, 1}, []float64{0, 1e-300}), "all but level"},
		"unknown function": {function(relax.Func{Kind: relax.Piecewise + 1}), "out of range"},
		"foreign function": {function(relax.Func{Kind: relax.Pow, Param: 1e300}), "a function that the model lacks"},
		"input as output":  {q.on(built(func(scalars) graph.Value { return 0 })), "not an affine row"},
		"output that is read": {q.on(built(func(g scalars) graph.Value {
			return g.times(1, g.times(1, 0)) - 1
		})), "that nothing reads"},
		"no such output": {changed(func(s *match.Statement) { s.Parts[0].Atoms[0][0].Output = 1 }), "out of range"},
		"no such case":   {changed(func(s *match.Statement) { s.Parts[0].Cases[0] = 1 }), "out of range"},
		"no such mode":   {changed(func(s *match.Statement) { s.Parts[0].Mode = claim.Modes }), "out of range"},
		"too many parts": {repeated(17, q.on(line(1))), "more than 16 parts"},
		// A few bytes ask for each of these.
		"many cases in many parts": {repeated(16, manyCases), "needs more than 1024 MiB"},
		"many outputs":             {changed(func(s *match.Statement) { s.Parts[0].Graph.Outputs = make([]graph.Value, 3<<20) }), "needs more than 1024 MiB"},
	} {
		t.Run(name, func(t *testing.T) { expectRejection(t, q.check(t, c.Statement, sweep), c.want) })
	}
}

// Stored certificates name functions by these numbers, which docs/certificate-format.md lists.
func TestTheKindsOfFunctionKeepTheirNumbers(t *testing.T) {
	for number, kind := range []relax.Kind{
		relax.ReLU, relax.Sigmoid, relax.Tanh, relax.Exp, relax.Log, relax.Sqrt, relax.Reciprocal, relax.Pow,
		relax.Sin, relax.Cos, relax.Erf, relax.Gelu, relax.GeluTanh, relax.Elu, relax.Softplus, relax.HardSwish,
		relax.Sign, relax.Step, relax.Floor, relax.Trunc, relax.Round, relax.Gate, relax.Asin, relax.Acos,
		relax.Atan, relax.Asinh, relax.Acosh, relax.Atanh, relax.Share, relax.Decay, relax.CappedExp, relax.Piecewise,
	} {
		if int(kind) != number {
			t.Errorf("%v has the number %d, and certificates know it as %d", relax.Func{Kind: kind}, kind, number)
		}
	}
	if relax.ExpCap != 30 {
		t.Errorf("exponentials are capped at %v, and certificates take that to be 30", relax.ExpCap)
	}
}
