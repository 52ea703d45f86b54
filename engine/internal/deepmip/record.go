package deepmip

import (
	"math"
	"math/big"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/record"
	"deepmip/engine/internal/model/graph"
)

// A certificate repeats a bound by the ideal encoding as a sum of premises. Each ReLU whose coefficient is positive gets an
// inequality of its own, between its result and the shares of its weights, which is proved in both of its phases.

// record enters a case in the certificate, given the trace that has refuted its goal. The plan's only activations must be
// the ReLUs of one layer.
func (m *Method[T]) record(caseID int, t trace, layers []int) {
	ranges := m.Bounds.Proof
	if t.upper < 0 {
		ranges.Cite(t.pass.Snapshot)
		ranges.Refute([]int{caseID}, func(w *record.Writer) { w.Bound(t.pass) })
		return
	}
	layer := layers[0]
	var keep []int // the encoding takes them for independent inputs
	for _, below := range m.Bounds.View[1:layer] {
		for _, row := range below.Rows {
			keep = append(keep, int(ranges.Result(row)))
		}
	}
	slices.Sort(keep)
	ranges.Refute([]int{caseID}, func(w *record.Writer) {
		var sum []record.Multiple
		var facets []record.Inequality
		add := func(weight float64, p record.Premise) {
			sum = append(sum, record.Multiple{Premise: p, Weight: big.NewFloat(math.Abs(weight))})
		}
		for i, weight := range t.pass.Mix {
			add(weight, record.Premise{Kind: check.OfAtom, Index: i})
		}
		for _, x := range t.stops[layer].terms {
			row := m.Bounds.View[layer].Rows[x.neuron]
			if x.s < 0 {
				add(x.s, record.Premise{Kind: check.OfSlope, Value: w.Result(row), Sign: -1, Slope: x.edges[0].share})
				continue
			}
			add(x.s, record.Premise{Kind: check.OfInequality, Index: len(facets)})
			facets = append(facets, x.facet(w, row, keep))
		}
		w.Assert(facets...)
		w.Farkas(sum, keep)
	})
}

// facet bounds the result of a term's ReLU, less the shares of its weights.
func (t *term) facet(w *record.Writer, row int32, keep []int) (q record.Inequality) {
	q.Terms = graph.Run{Cols: []graph.Value{w.Result(row)}, Weights: []float64{1}}
	var read []int
	for i, e := range t.edges {
		v := w.Result(int32(e.input))
		if _, kept := slices.BinarySearch(keep, int(v)); kept {
			read = append(read, int(v))
		}
		if e.share > 0 {
			q.Terms.Cols, q.Terms.Weights = append(q.Terms.Cols, v), append(q.Terms.Weights, -e.share*t.weights[i].W)
		}
	}
	slices.Sort(read)
	read = slices.Compact(read)
	inPhase := func() { w.Farkas(nil, read) }
	q.Steps = func() { w.Divide(record.Division{Value: w.Argument(row)}, inPhase, inPhase) }
	return q
}
