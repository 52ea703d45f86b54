package prepare

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/machine"
	"deepmip/engine/internal/noise"
)

// runWriter is what a writer needs to move comparisons so that they hold for a runtime too.
type runWriter struct {
	closed int // how many of the query's orders belong to earlier regions
}

// resultError bounds how far a runtime's result of a function is from the true one, where that is about
// as large as a threshold. It is 0 unless the query is for a runtime.
func (w *writer) resultError(result graph.Value, threshold float64) float64 {
	if w.run == nil {
		return 0
	}
	layer := w.LayerOf(result)
	off, known := machine.ResultError(w.Layers[layer], w.Rounding(layer))
	if !known || off.OfArgument > 0 || !(off.Relative < 0.5) {
		return math.Inf(1)
	}
	return 2 * (off.Relative*math.Abs(threshold) + off.Absolute)
}

// peelOrder moves the comparison of two results back by one function, and notes that in the query.
func (w *writer) peelOrder(terms []graph.Entry) {
	results := [2]graph.Value{terms[0].Col, terms[1].Col}
	if terms[0].W < 0 {
		results[0], results[1] = results[1], results[0]
	}
	if w.peelPair(&terms[0].Col, &terms[1].Col) {
		w.Peeled = true
		w.Orders = append(w.Orders, noise.Order{Output: int(w.row(terms, false)), Weight: math.Abs(terms[0].W), Results: results})
	}
}

// closeOrders marks the orders of a region whose second result is unrivalled: for each other result of its
// softmax, the region has a case that only asks for that one to be no smaller.
func (w *writer) closeOrders(r Region) {
	if w.run == nil || w.run.closed == len(w.Orders) {
		return
	}
	rivals := map[graph.Value]map[graph.Value]bool{}
	for _, c := range r.Cases {
		if len(c) != 1 || c[0].Err != 0 || len(c[0].Terms) != 2 || !comparesTwo(c[0].Linear) {
			continue
		}
		terms := c[0].Terms
		lesser, greater := w.Value(terms[0].Var), w.Value(terms[1].Var)
		if terms[0].Coef < 0 {
			lesser, greater = greater, lesser
		}
		if rivals[lesser] == nil {
			rivals[lesser] = map[graph.Value]bool{lesser: true}
		}
		rivals[lesser][greater] = true
	}
	unrivalled := map[graph.Value]bool{}
	for v, met := range rivals {
		rank, ranked := w.ranked[v]
		unrivalled[v] = ranked && !slices.ContainsFunc(w.Rankings[rank.ranking].Out, func(other graph.Value) bool { return !met[other] })
	}
	for i := w.run.closed; i < len(w.Orders); i++ {
		w.Orders[i].Unrivalled = unrivalled[w.Orders[i].Results[1]]
	}
	w.run.closed = len(w.Orders)
}
