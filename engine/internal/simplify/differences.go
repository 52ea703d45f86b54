package simplify

import (
	"math"
	"slices"

	"deepmip/engine/internal/graph"
	"deepmip/engine/internal/relax"
)

// Two networks that differ only slightly have nearly the same neurons. Relaxed one by one, each
// unstable pair loses its whole range, although its two results differ by next to nothing. So the
// second network is written as the first plus a difference δ at every neuron. For a ReLU,
//
//	relu(z+δ) - relu(z) = θ·δ
//
// where θ is 1 if both are active, 0 if neither is, and between otherwise. The graph holds that
// freedom as the error of a bias. It therefore encloses the true one, and serves only to refute.

// Pair is two networks of one shape, included in a graph on the same inputs.
type Pair struct {
	First, Second int // the index of each one's first layer
	Layers        int
}

// nearby is how far, relative to their size, two networks' weights may be apart.
const nearby = 0.02

// Differences returns a graph whose outputs enclose those of g, or nil unless the pair is made of
// exact affine layers and ReLUs, with weights that are nearly equal. The outputs of g must be its
// last layer, an affine one of entries.
func Differences(g *graph.Graph, pair Pair) *graph.Graph {
	d := &differ{Graph: g.Rewritten(), from: g.Start(pair.First), shift: g.Start(pair.Second) - g.Start(pair.First)}
	d.zero = d.Add(&graph.Affine{Bias: []float64{0}})[0]
	for i := range pair.Layers {
		var delta []graph.Value
		switch a := g.Layers[pair.First+i].(type) {
		case *graph.Affine:
			if b, ok := g.Layers[pair.Second+i].(*graph.Affine); ok && d.alike(a, b) {
				delta = d.affine(a, b)
			}
		case *graph.Apply:
			if b, ok := g.Layers[pair.Second+i].(*graph.Apply); ok && a.F.Kind == relax.ReLU && b.F == a.F && d.match(a.In, b.In) {
				delta = d.relu(a.In)
			}
		}
		if delta == nil {
			return nil
		}
		d.deltas = append(d.deltas, delta...)
	}
	if !(d.apart <= nearby*d.size) {
		return nil
	}
	last := g.Layers[len(g.Layers)-1].(*graph.Affine)
	rows := sparseRows(last.Len(), func(visit func(graph.Entry)) {
		for _, e := range last.Entries {
			if twin := e.Col - d.shift; d.delta(twin) != d.zero {
				visit(graph.Entry{Row: e.Row, Col: d.delta(twin), W: e.W})
				e.Col = twin
			}
			visit(e)
		}
	})
	if last.WeightErr != 0 { // the terms that cancelled may not have been equal
		return nil
	}
	d.Outputs = d.Add(&graph.Affine{Entries: slices.Concat(rows...), Bias: last.Bias})
	return d.Graph
}

type differ struct {
	*graph.Graph
	from, shift graph.Value   // the first network's first value, and how much later the second's is
	deltas      []graph.Value // for each value of the first network
	zero        graph.Value
	apart, size float64 // of the weights, summed
}

func (d *differ) delta(v graph.Value) graph.Value {
	if v < d.from || int(v-d.from) >= len(d.deltas) {
		return d.zero
	}
	return d.deltas[v-d.from]
}

// same reports whether b is to the second network what a is to the first.
func (d *differ) same(a, b graph.Value) bool {
	return a < d.from && b == a || a >= d.from && b == a+d.shift
}

func (d *differ) match(a, b []graph.Value) bool { return slices.EqualFunc(a, b, d.same) }

func (d *differ) alike(a, b *graph.Affine) bool {
	exact := func(l *graph.Affine) bool {
		return l.WeightErr == 0 && !slices.ContainsFunc(l.BiasErr, func(err float64) bool { return err != 0 })
	}
	return a.Len() == b.Len() && exact(a) && exact(b) &&
		slices.EqualFunc(a.Blocks, b.Blocks, func(x, y graph.Block) bool { return slices.Equal(x.Rows, y.Rows) && d.match(x.Cols, y.Cols) }) &&
		slices.EqualFunc(a.Entries, b.Entries, func(x, y graph.Entry) bool { return x.Row == y.Row && d.same(x.Col, y.Col) })
}

func (d *differ) minus(b, a float64) float64 {
	d.apart, d.size = d.apart+math.Abs(b-a), d.size+math.Abs(a)
	return b - a
}

// affine adds δ = W₂·δ + (W₂-W₁)·y + b₂ - b₁.
func (d *differ) affine(a, b *graph.Affine) []graph.Value {
	out := &graph.Affine{WeightErr: unit}
	for i := range a.Bias {
		out.Bias = append(out.Bias, d.minus(b.Bias[i], a.Bias[i]))
		out.BiasErr = append(out.BiasErr, sumErr(b.Bias[i], -a.Bias[i]))
	}
	changes := map[[2]*graph.Weights]*graph.Weights{}
	for i, block := range a.Blocks {
		key := [2]*graph.Weights{block.W, b.Blocks[i].W}
		if changes[key] == nil {
			changes[key] = &graph.Weights{Rows: block.W.Rows, Cols: block.W.Cols}
			for j, w := range block.W.Data {
				changes[key].Data = append(changes[key].Data, d.minus(key[1].Data[j], w))
			}
		}
		deltas := make([]graph.Value, len(block.Cols))
		for j, v := range block.Cols {
			deltas[j] = d.delta(v)
		}
		out.Blocks = append(out.Blocks, graph.Block{Rows: block.Rows, Cols: deltas, W: key[1]}, graph.Block{Rows: block.Rows, Cols: block.Cols, W: changes[key]})
	}
	for i, e := range a.Entries {
		w := b.Entries[i].W
		out.Entries = append(out.Entries, graph.Entry{Row: e.Row, Col: d.delta(e.Col), W: w}, graph.Entry{Row: e.Row, Col: e.Col, W: d.minus(w, e.W)})
	}
	return d.Add(out)
}

// relu adds θ·δ. θ is 2·(s₁+s₂) - 3/2 ± 1/2 for the two steps s, clipped to [0, 1].
func (d *differ) relu(z []graph.Value) []graph.Value {
	deltas := make([]graph.Value, len(z))
	for i, v := range z {
		deltas[i] = d.delta(v)
	}
	step := relax.Func{Kind: relax.Step}
	first := d.Add(&graph.Apply{F: step, In: z})
	second := d.Add(&graph.Apply{F: step, In: d.Add(graph.Sum([]float64{1, 1}, z, deltas))})
	sum := graph.Sum([]float64{2, 2}, first, second)
	sum.Bias, sum.BiasErr = slices.Repeat([]float64{-1.5}, len(z)), slices.Repeat([]float64{0.5}, len(z))
	return d.Add(&graph.Product{A: d.Add(&graph.Apply{F: relax.Func{Kind: relax.Gate}, In: d.Add(sum)}), B: deltas})
}
