package check

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Where most ReLUs are stable, a proof may go on in a reduced graph, which has only the functions that the proof
// lists. The checker computes the weights of that graph itself. Whatever they leave out becomes an error of a bias,
// so the values of the whole graph are also values of the reduced one.

// reduction is a reduced graph under construction.
type reduction struct {
	*graph.Graph
	frame   *frame                      // skips the stable ReLUs that are not kept
	numbers map[graph.Value]graph.Value // of the results that the graph has so far
	ranges  map[graph.Value]span        // that its values start with
}

// reduce runs a block on a reduced graph. That block must close every case.
func (w *worker) reduce(r *reader) {
	inner := w.readReduced(r)
	inner.nested(r, func() { inner.block(r.block(), aim{closing: true}) })
	w.held.Add(-inner.kept)
	w.open = nil
}

// readReduced reads lists of results to keep, and returns a worker on the graph that has only those.
func (w *worker) readReduced(r *reader) *worker {
	if w.doubt != "" {
		r.fail("a graph is reduced before its ranges show that %s", w.doubt)
	}
	g := &reduction{&graph.Graph{Inputs: w.Inputs}, w.newFrame(r, 0), map[graph.Value]graph.Value{}, map[graph.Value]span{}}
	lists := make([][]graph.Value, r.count(w.Len()))
	var v graph.Value
	for i := range lists {
		w.hold(r, 8*blockBytes)
		for range r.count(w.Len()) {
			v = r.near(v, w.Len())
			w.hold(r, 4*workerBytes)
			lists[i], g.frame.place[v] = append(lists[i], v), 1
		}
	}
	for k := range w.Layers {
		w.markStable(g.frame, k)
	}
	for _, results := range lists {
		w.addKept(r, g, results)
	}
	w.hold(r, 2*workerBytes*(w.Inputs+len(w.Outputs)))
	w.addOutputs(r, g)

	n := newNetwork(r, g.Graph, w.goals)
	n.shared = w.shared
	inner := n.newWorker(n.noFacts())
	inner.open, inner.depth = w.open, w.depth
	for v := range graph.Value(w.Inputs) {
		inner.narrow(v, w.facts[v].lo, w.facts[v].hi)
	}
	for v, s := range g.ranges {
		inner.narrow(v, s.lo, s.hi)
	}
	return inner
}

// addKept adds two layers: the arguments of some results of one function, and those results.
func (w *worker) addKept(r *reader, g *reduction, results []graph.Value) {
	layer, arguments := &graph.Apply{}, make([]graph.Value, len(results))
	for i, v := range results {
		l, z := applied(r, w.Graph, v)
		if i > 0 && l.F != layer.F {
			r.fail("values %d and %d are results of different functions", results[0], v)
		}
		layer.F, arguments[i] = l.F, z
		g.ranges[graph.Value(g.Len()+i)] = span{w.facts[z].lo, w.facts[z].hi}
	}
	layer.In = g.Add(w.linearise(r, g, arguments, slices.Repeat([]bool{true}, len(results))))
	for i, v := range g.Add(layer) {
		g.numbers[results[i]] = v
	}
}

// addOutputs adds the last layer. An output that no open case reads is left unknown.
func (w *worker) addOutputs(r *reader, g *reduction) {
	wanted := make([]bool, len(w.Outputs))
	for _, c := range w.open {
		for _, a := range w.goals[c] {
			wanted[a.output] = true
		}
	}
	g.Outputs = g.Add(w.linearise(r, g, w.Outputs, wanted))
}

// linearise returns a layer that computes the wanted ones of some values from the values that g has so far.
func (w *worker) linearise(r *reader, g *reduction, values []graph.Value, wanted []bool) *graph.Affine {
	a := &graph.Affine{Bias: make([]float64, len(values)), BiasErr: slices.Repeat([]float64{inf}, len(values))}
	rows, at := make([]sum, len(values)), make([]*reader, len(values))
	for i := range at {
		at[i] = &reader{end: r.at + i, at: r.at} // each pass counts as a byte of work
	}
	w.each(at, func(w *worker, i int) {
		if wanted[i] {
			rows[i], a.Bias[i], a.BiasErr[i] = w.rowOf(g, values[i])
			w.reserve(at[i], weightBytes*len(rows[i].values))
		}
	})
	// Neighbours that read the same values share a block.
	for first, end := 0, 0; first < len(rows); first = end {
		b, weights := graph.Block{Cols: rows[first].values}, []float64{}
		for ; end < len(rows) && slices.Equal(rows[end].values, b.Cols); end++ {
			b.Rows, weights = append(b.Rows, int32(end)), append(weights, rows[end].weights...)
		}
		w.holding += int64(weightBytes * len(weights))
		b.W = graph.NewWeights(len(b.Rows), len(b.Cols), weights)
		a.Blocks = append(a.Blocks, b)
	}
	return a
}

// rowOf writes a value in terms of those of g, by a pass that stops at them.
func (w *worker) rowOf(g *reduction, value graph.Value) (row sum, bias, err float64) {
	w.add(value, 1)
	w.substitute(g.frame.place, func(layer graph.Layer, start graph.Value, values []graph.Value) {
		l, _ := layer.(*graph.Apply)
		for _, v := range values {
			s, result := w.coef[v], &w.facts[v]
			if kept, ok := g.numbers[v]; ok {
				row.values, row.weights = append(row.values, kept), append(row.weights, s)
				continue
			}
			rest := span{result.lo, result.hi}
			if l != nil && l.F.Kind == relax.ReLU {
				if z := &w.facts[l.In[v-start]]; z.lo+z.hi > 0 { // relu(z) = z + relu(-z)
					rest = span{0, max(-z.lo, 0)}
					w.add(l.In[v-start], s)
				}
			}
			middle := rest.lo/2 + rest.hi/2
			w.charge(s * middle)
			w.spread = up(w.spread + math.Abs(s)*max(rest.hi-middle, middle-rest.lo))
		}
	})
	inputs := w.takeInputs()
	bias, err = w.total, up(w.spread+0x1p-50*w.roundoff)
	w.total, w.spread, w.roundoff = 0, 0, 0
	row = sum{append(inputs.values, row.values...), append(inputs.weights, row.weights...)}
	if !(err < inf) || slices.ContainsFunc(row.weights, func(x float64) bool { return x-x != 0 }) {
		return sum{}, 0, inf
	}
	return row, bias, err
}
