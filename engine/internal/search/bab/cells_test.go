package bab_test

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/bound/cells"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/work"
)

const cellInputs = 4

// ensemble draws trees on inputs in [-1, 1], whose thresholds are multiples of 1/2.
type ensemble struct {
	*graph.Graph
	*rand.Rand
}

func (e ensemble) sum(bias float64, weights []float64, values ...graph.Value) graph.Value {
	return e.Add(graph.Dense(weights, values, []float64{bias}))[0]
}

func (e ensemble) apply(kind relax.Kind, v graph.Value) graph.Value {
	return e.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: []graph.Value{v}})[0]
}

// tree is written as nested Wheres are. It returns its least and its greatest leaf too.
func (e ensemble) tree(depth int) (v graph.Value, least, most float64) {
	if depth == 0 {
		leaf := float64(e.IntN(65)-32) / 32
		return e.Add(&graph.Affine{Bias: []float64{leaf}})[0], leaf, leaf
	}
	argument := graph.Dense([]float64{float64(2*e.IntN(2) - 1)}, []graph.Value{graph.Value(e.IntN(cellInputs))}, []float64{float64(e.IntN(5)-2) / 2})
	holds := e.apply(relax.Step, e.Add(argument)[0])
	yes, least, most := e.tree(depth - 1)
	no, otherLeast, otherMost := e.tree(depth - 1)
	chosen := e.Add(&graph.Product{A: []graph.Value{holds, e.sum(1, []float64{-1}, holds)}, B: []graph.Value{yes, no}})
	return e.sum(0, []float64{1, 1}, chosen...), min(least, otherLeast), max(most, otherMost)
}

func (e ensemble) forest(trees int) (v graph.Value, least, most float64) {
	var values []graph.Value
	for range trees {
		v, lo, hi := e.tree(3)
		values, least, most = append(values, v), least+lo, most+hi
	}
	return e.sum(0, slices.Repeat([]float64{1}, trees), values...), least, most
}

var cellBox = spec.Box{Lower: slices.Repeat([]float64{-1}, cellInputs), Upper: slices.Repeat([]float64{1}, cellInputs)}

func tabulate(t *testing.T, g *graph.Graph) *cells.Network {
	t.Helper()
	n := cells.New(work.Start(t.Context(), 1), g, cellBox, cells.Options{Fixed: func(lo, hi float64) bool { return lo == hi }, TailWeights: 1000, Memory: 1 << 30})
	if n == nil {
		t.Fatal("the graph was not written as tables")
	}
	return n
}

// greatest evaluates the least output in every cell: at each threshold, and between each two.
func greatest(g *graph.Graph) float64 {
	best, x := math.Inf(-1), make([]float64, cellInputs)
	for number := range 9 * 9 * 9 * 9 {
		for i := range x {
			x[i], number = float64(number%9-4)/4, number/9
		}
		best = max(best, slices.Min(graph.Pick(graph.Eval[float64](g, x), g.Outputs)))
	}
	return best
}

// reaches searches for a point at which all outputs reach a threshold. It reports whether the search has tried such a
// point, and whether it has refuted the case.
func reaches(t *testing.T, g *graph.Graph, threshold float64, strict bool) (found, refuted bool) {
	t.Helper()
	goal := &cells.Goal{Case: &spec.Case{Box: cellBox}, Strict: slices.Repeat([]bool{strict}, len(g.Outputs))}
	for row := range g.Outputs {
		goal.Goal = append(goal.Goal, spec.Atom{Row: int32(row), Sign: 1, Offset: -threshold})
	}
	goal.Try = func(x []float64, _ float64) {
		found = found || slices.Min(graph.Pick(graph.Eval[float64](g, x), g.Outputs)) >= threshold
	}
	search := bab.NewCells(tabulate(t, g), []*cells.Goal{goal}, &bab.Limits{Memory: 1 << 14})
	search.Branch(work.Start(t.Context(), 1), work.Never)
	return found, len(search.OpenCases()) == 0
}

func TestCellsDecideAtTheMaximum(t *testing.T) {
	tails := []func(ensemble, graph.Value, graph.Value) []graph.Value{
		func(_ ensemble, x, _ graph.Value) []graph.Value { return []graph.Value{x} },
		func(_ ensemble, x, y graph.Value) []graph.Value { return []graph.Value{x, y} },
		func(e ensemble, x, y graph.Value) []graph.Value {
			return []graph.Value{e.sum(0, []float64{1, -2}, e.apply(relax.ReLU, x), e.apply(relax.Floor, y))}
		},
		func(e ensemble, x, y graph.Value) []graph.Value {
			return e.Add(&graph.Product{A: []graph.Value{x}, B: []graph.Value{y}})
		},
	}
	for seed := range uint64(12) {
		e := ensemble{Graph: &graph.Graph{Inputs: cellInputs}, Rand: rand.New(rand.NewPCG(seed, 0))}
		x, _, _ := e.forest(5)
		y, _, _ := e.forest(3)
		e.Outputs = tails[int(seed)%len(tails)](e, x, y)
		best := greatest(e.Graph) // all the numbers are exact
		if found, refuted := reaches(t, e.Graph, best, false); !found || refuted {
			t.Errorf("seed %d: at the maximum %v, found %v and refuted %v", seed, best, found, refuted)
		}
		if _, refuted := reaches(t, e.Graph, best, true); !refuted {
			t.Errorf("seed %d: it is not proved that nothing is above the maximum %v", seed, best)
		}
	}
}

func TestCellsBoundTreesByTheirLeaves(t *testing.T) {
	for seed := range uint64(20) {
		e := ensemble{Graph: &graph.Graph{Inputs: cellInputs}, Rand: rand.New(rand.NewPCG(seed, 0))}
		sum, least, most := e.forest(10)
		e.Outputs = []graph.Value{sum}
		if lo, hi := tabulate(t, e.Graph).Range(sum); lo < least || hi > most {
			t.Errorf("seed %d: the range [%v, %v] is wider than that of the extreme leaves, [%v, %v]", seed, lo, hi, least, most)
		}
	}
}

// Two steps at one threshold are never both on. With errors they may be, and a step may be on beyond its threshold.
func TestCellsAllowForErrorsAtAJump(t *testing.T) {
	for _, c := range []struct {
		name               string
		first, second, err float64 // the sum is of x > first and x < second
		bothMayBeOn        bool
	}{
		{"the same threshold", 0.5, 0.5, 0, false},
		{"the same threshold, with errors", 0.5, 0.5, 1e-3, true},
		{"thresholds further apart than their errors", 0.5, 0.49, 1e-3, false},
		{"a threshold at the end of the box", 1, 2, 0, false},
		{"a threshold that an error brings into the box", 1.0005, 2, 1e-3, true},
	} {
		e := ensemble{Graph: &graph.Graph{Inputs: cellInputs}}
		arguments := graph.Dense([]float64{1, -1}, []graph.Value{0}, []float64{-c.first, c.second})
		arguments.BiasErr = []float64{c.err, c.err}
		steps := e.Add(&graph.Apply{F: relax.Func{Kind: relax.Step}, In: e.Add(arguments)})
		e.Outputs = []graph.Value{e.sum(0, []float64{1, 1}, steps...)}
		if _, refuted := reaches(t, e.Graph, 1.5, false); refuted == c.bothMayBeOn {
			t.Errorf("%s: refuted is %v", c.name, refuted)
		}
	}
}

// clip is written as the loader writes it.
func (e ensemble) clip(v graph.Value, least, most float64) graph.Value {
	raised := e.sum(least, []float64{1}, e.apply(relax.ReLU, e.sum(-least, []float64{1}, v)))
	return e.sum(most, []float64{-1}, e.apply(relax.ReLU, e.sum(most, []float64{-1}, raised)))
}

func TestCellsTakeAClipBeforeAStep(t *testing.T) {
	for seed := range uint64(12) {
		e := ensemble{Graph: &graph.Graph{Inputs: cellInputs}, Rand: rand.New(rand.NewPCG(seed, 0))}
		sign := func() float64 { return float64(2*e.IntN(2) - 1) }
		var steps []graph.Value
		var weights []float64
		for _, kind := range []relax.Kind{relax.Round, relax.Floor, relax.Trunc, relax.Sign, relax.Step} {
			least := float64(e.IntN(5)-3) / 2
			clipped := e.clip(e.sum(0, []float64{sign()}, graph.Value(e.IntN(2))), least, least+float64(1+e.IntN(3))/2)
			steps, weights = append(steps, e.apply(kind, e.sum(float64(e.IntN(3)-1)/2, []float64{sign()}, clipped))), append(weights, sign())
		}
		e.Outputs = []graph.Value{e.sum(0, weights, steps...)}
		best := greatest(e.Graph)
		if found, refuted := reaches(t, e.Graph, best, false); !found || refuted {
			t.Errorf("seed %d: at the maximum %v, found %v and refuted %v", seed, best, found, refuted)
		}
		if _, refuted := reaches(t, e.Graph, best, true); !refuted {
			t.Errorf("seed %d: it is not proved that nothing is above the maximum %v", seed, best)
		}
	}
}

// The steps are of max(x, 0) and of -x - 1/2. With an error after the clip, the first may be on wherever x is negative.
func TestCellsAllowForErrorsAtTheLimitOfAClip(t *testing.T) {
	for _, err := range []float64{0, 1e-3} {
		e := ensemble{Graph: &graph.Graph{Inputs: cellInputs}}
		arguments := graph.Sum([]float64{1}, []graph.Value{e.apply(relax.ReLU, 0), e.sum(-0.5, []float64{-1}, 0)})
		arguments.BiasErr = []float64{err, 0}
		steps := e.Add(&graph.Apply{F: relax.Func{Kind: relax.Step}, In: e.Add(arguments)})
		e.Outputs = []graph.Value{e.sum(0, []float64{1, 1}, steps...)}
		if _, refuted := reaches(t, e.Graph, 1.5, false); refuted != (err == 0) {
			t.Errorf("with the error %v, refuted is %v", err, refuted)
		}
	}
}
