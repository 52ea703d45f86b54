package relational

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

const inputs, width = 6, 12

// copies is a network with two hidden layers, and a second copy with some changes.
type copies struct {
	f         relax.Func
	noise     float64 // on each weight of the second
	reordered bool
	pruned    int  // neurons of each hidden layer
	blocks    bool // each layer holds both copies, with their neurons mixed
	close     bool // the second has inputs of its own
}

// draw returns a graph whose output is the second copy's less the first's.
func (c copies) draw(seed uint64) (*Rebased, spec.Box) {
	g := &graph.Graph{Inputs: 2 * inputs}
	var outputs [2][]graph.Value
	var pairs []Close
	for n := range outputs {
		r, changes := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, 1))
		values, kept := graph.Span(0, inputs), graph.Span(0, inputs) // and their places in the first copy
		for i := 0; n == 1 && c.close && i < inputs; i++ {
			values[i] += inputs
			pairs = append(pairs, Close{Input: inputs + i, Base: i, Lower: -0.01, Upper: 0.02})
		}
		for _, size := range []int{width, width, 1} {
			all := make([]float64, size*(width+1))
			for i := range all {
				all[i] = r.NormFloat64() / 2 * (1 + float64(n)*c.noise*changes.NormFloat64())
			}
			rows := graph.Span(0, size)
			if n == 1 && c.reordered {
				changes.Shuffle(size, func(i, j int) { rows[i], rows[j] = rows[j], rows[i] })
			}
			rows = rows[:max(size-n*c.pruned, 1)]
			var weights, bias []float64
			for _, row := range rows {
				for _, col := range kept {
					weights = append(weights, all[int(row)*(width+1)+int(col)])
				}
				bias = append(bias, all[int(row)*(width+1)+width])
			}
			if values, kept = g.Add(graph.Dense(weights, values, bias)), rows; size > 1 {
				values = g.Add(&graph.Apply{F: c.f, In: values})
			}
		}
		outputs[n] = values
	}
	g.Outputs = g.Add(graph.Sum([]float64{-1, 1}, outputs[0], outputs[1]))
	if c.blocks {
		g = inBlocks(g, seed)
	}
	rebased := Rebase(g, pairs)
	return rebased, rebased.Box(spec.Box{Lower: slices.Repeat([]float64{-1}, g.Inputs), Upper: slices.Repeat([]float64{1}, g.Inputs)})
}

// inBlocks returns a graph in which each layer of the first copy and that of the second are one, in a random order.
func inBlocks(g *graph.Graph, seed uint64) *graph.Graph {
	r, half := rand.New(rand.NewPCG(seed, 3)), len(g.Layers)/2
	joined, moved := &graph.Graph{Inputs: g.Inputs}, graph.Numbering(graph.Span(0, g.Len()))
	for i := range half {
		order := r.Perm(g.Layers[i].Len() + g.Layers[half+i].Len())
		sums, functions := &graph.Affine{Bias: make([]float64, len(order))}, &graph.Apply{In: make([]graph.Value, len(order))}
		var layer graph.Layer
		for _, k := range []int{i, half + i} {
			switch l := moved.Layer(g.Layers[k]).(type) {
			case *graph.Affine:
				l.Each(func(e graph.Entry) {
					sums.Entries = append(sums.Entries, graph.Entry{Row: int32(order[e.Row]), Col: e.Col, W: e.W})
				})
				for row, bias := range l.Bias {
					sums.Bias[order[row]] = bias
				}
				layer = sums
			case *graph.Apply:
				for j, v := range l.In {
					functions.In[order[j]] = v
				}
				functions.F, layer = l.F, functions
			}
			for j := range g.Layers[k].Len() {
				moved[int(g.Start(k))+j], order = graph.Value(joined.Len()+order[0]), order[1:]
			}
		}
		joined.Add(layer)
	}
	joined.Outputs = joined.Add(moved.Layer(g.Layers[len(g.Layers)-1]))
	return joined
}

func sizes(g *graph.Graph, box spec.Box) []float64 {
	lo, hi := graph.Intervals(g, box.Lower, box.Upper)
	for v := range lo {
		hi[v] = max(-lo[v], hi[v])
	}
	return hi
}

var (
	relu = relax.Func{Kind: relax.ReLU}
	all  = []copies{
		{f: relu, reordered: true},
		{f: relu, noise: 0.01},
		{f: relu, noise: 0.01, reordered: true, pruned: 1},
		{f: relu, noise: 0.01, blocks: true},
		{f: relu, close: true, blocks: true},
		{f: relu, close: true},
		{f: relu, close: true, noise: 0.001, reordered: true},
		{f: relax.Func{Kind: relax.Tanh}, close: true},
		{f: relax.Func{Kind: relax.Sigmoid}, close: true, noise: 0.01},
		{f: relax.Func{Kind: relax.Softplus}, close: true},
		{f: relax.Func{Kind: relax.Elu, Param: 1}, close: true},
		{f: relax.Func{Kind: relax.Sin}, close: true},
		{f: relax.Func{Kind: relax.Gelu}, close: true},
	}
)

// At a single point, intervals show all that the errors of the graph allow.
func TestDifferencesEncloseTheTruthAndLittleElse(t *testing.T) {
	for _, c := range all {
		var doubt, truth float64
		for seed := range uint64(20) {
			g, box := c.draw(seed)
			m := Match(t.Context(), g, box, true)
			if m == nil {
				t.Fatalf("%+v, seed %d: no match", c, seed)
			}
			r := rand.New(rand.NewPCG(seed, 2))
			for trial := range 6 {
				x := make([]float64, g.Inputs)
				for i := range x {
					x[i] = box.Lower[i] + r.Float64()*(box.Upper[i]-box.Lower[i])
				}
				values := graph.Eval[float64](g.Graph, x)
				known := Known{Size: sizes(g.Graph, box), Reach: make([]float64, len(values)), Extreme: trial%2 == 0}
				for v, partner := range m.partner {
					known.Reach[v] = math.Abs(values[v]-values[partner]) + 1e-14
				}
				d := m.Differences(known)
				lo, hi := graph.Intervals(d.Graph, x, x)
				want, out := values[g.Outputs[0]], d.Outputs[0]
				if want < lo[out]-1e-13 || want > hi[out]+1e-13 {
					t.Fatalf("%+v, seed %d: %v is not between %v and %v", c, seed, want, lo[out], hi[out])
				}
				doubt, truth = doubt+hi[out]-lo[out], truth+math.Abs(want)
			}
		}
		if doubt > truth/2+1e-9 {
			t.Errorf("%+v: the ranges add up to %v, for differences of %v", c, doubt, truth)
		}
	}
}

func TestEveryNeuronOfAChangedCopyFindsItsPartner(t *testing.T) {
	for _, c := range all {
		for seed := range uint64(20) {
			g, box := c.draw(seed)
			m, matched := Match(t.Context(), g, box, true), 0
			for v := range m.partner {
				if layer := g.LayerOf(graph.Value(v)); layer >= 0 && m.hasPartner(graph.Value(v)) {
					if _, ok := g.Layers[layer].(*graph.Apply); ok {
						matched++
					}
				}
			}
			if want := 2 * (width - c.pruned); matched < want-c.pruned || c.pruned == 0 && m.Apart > 2*c.noise {
				t.Errorf("%+v, seed %d: %d of %d neurons are matched, %v apart", c, seed, matched, want, m.Apart)
			}
		}
	}
}

func TestAReorderedCopyCancels(t *testing.T) {
	g, box := copies{f: relu, reordered: true}.draw(1)
	d := Match(t.Context(), g, box, true).Differences(Known{Size: sizes(g.Graph, box)})
	if size := sizes(d.Graph, box)[d.Outputs[0]]; size > 1e-200 {
		t.Errorf("the difference may be %v", size)
	}
}

func TestTheErrorsOfBothCopiesStay(t *testing.T) {
	g, box := copies{f: relu}.draw(1)
	for _, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			a.WeightErr = 1e-6
		}
	}
	d := Match(t.Context(), g, box, true).Differences(Known{Size: sizes(g.Graph, box)})
	x := slices.Repeat([]float64{0.5}, g.Inputs)
	_, want := graph.Intervals(g.Graph, x, x)
	_, got := graph.Intervals(d.Graph, x, x)
	if want, got := want[g.Outputs[0]], got[d.Outputs[0]]; got < want || got > 1e-2 {
		t.Errorf("the difference is at most %v, where the errors allow about %v", got, want)
	}
}

func TestUnrelatedNetworksHaveNoMatch(t *testing.T) {
	for seed := range uint64(20) {
		if g, box := (copies{f: relu, noise: 30}).draw(seed); Match(t.Context(), g, box, true) != nil {
			t.Errorf("seed %d: found a match", seed)
		}
	}
}

func TestTheQuickTestFindsTwinsInALayer(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	box := spec.Box{Lower: slices.Repeat([]float64{-1}, inputs), Upper: slices.Repeat([]float64{1}, inputs)}
	for noise, want := range map[float64]bool{0: true, 0.01: true, 1: false} {
		weights := make([]float64, 2*width*inputs)
		for i := range width * inputs {
			weights[i] = r.NormFloat64()
			weights[width*inputs+i] = weights[i] + noise*r.NormFloat64()
		}
		g := &graph.Graph{Inputs: inputs}
		g.Add(graph.Dense(weights, graph.Span(0, inputs), make([]float64, 2*width)))
		if got := MayHaveTwins(g, box); got != want {
			t.Errorf("with the noise %v: got %v", noise, got)
		}
	}
}

// The second copy reads x + e for a small input e, and the first reads x itself.
func TestAPerturbedInputHasTheInputAsItsPartner(t *testing.T) {
	g := &graph.Graph{Inputs: 2}
	perturbed := g.Add(graph.Sum([]float64{1, 1}, []graph.Value{0}, []graph.Value{1}))
	results := g.Add(&graph.Apply{F: relu, In: []graph.Value{0, perturbed[0]}})
	g.Outputs = g.Add(graph.Sum([]float64{-1, 1}, results[:1], results[1:]))
	box := spec.Box{Lower: []float64{-1, 0}, Upper: []float64{1, 0.001}}
	m := Match(t.Context(), Rebase(g, nil), box, true)
	if m == nil || !MayHaveTwins(g, box) {
		t.Fatal("no match")
	}
	d := m.Differences(Known{Size: sizes(g, box)})
	if size := sizes(d.Graph, box)[d.Outputs[0]]; size < 0.001 || size > 0.00101 {
		t.Errorf("the difference is at most %v; want 0.001", size)
	}
}
