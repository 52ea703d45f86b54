package partial

import (
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// sumStaticTerms adds up, in the static part, what the dynamic rows of a layer read of it.
func (p *splitter) sumStaticTerms(m *dynamicLayer, l *graph.Affine) {
	terms := p.terms(l, m.rows, false)
	reads := make([]bool, len(m.rows))
	for _, b := range terms.Blocks {
		for _, row := range b.Rows {
			reads[row] = true
		}
	}
	for _, e := range terms.Entries {
		reads[e.Row] = true
	}
	for row, v := range p.static.Add(terms) {
		if reads[row] {
			m.sums = append(m.sums, graph.Entry{Row: int32(row), Col: p.constant(v), W: 1})
		}
	}
}

func (p *splitter) movedAffine(m dynamicLayer, l *graph.Affine) *graph.Affine {
	a := p.place.Layer(p.terms(l, m.rows, true)).(*graph.Affine)
	a.Entries = append(a.Entries, m.sums...)
	a.Bias = pick(l.Bias, m.rows)
	if l.BiasErr != nil {
		a.BiasErr = pick(l.BiasErr, m.rows)
	}
	return a
}

// terms is some rows of a layer, with no bias, and with either its dynamic or its static terms.
func (p *splitter) terms(l *graph.Affine, rows []int32, dynamic bool) *graph.Affine {
	a := &graph.Affine{Bias: make([]float64, len(rows)), WeightErr: l.WeightErr}
	position := slices.Repeat([]int32{-1}, l.Len())
	for i, row := range rows {
		position[row] = int32(i)
	}
	for _, b := range l.Blocks {
		outs := where(b.Rows, func(row int32) bool { return position[row] >= 0 })
		ins := where(b.Cols, func(v graph.Value) bool { return p.moves[v] == dynamic })
		if len(outs) > 0 && len(ins) > 0 {
			kept := graph.Block{Rows: pick(position, pick(b.Rows, outs)), Cols: pick(b.Cols, ins), W: p.submatrix(b.W, outs, ins)}
			a.Blocks = append(a.Blocks, kept)
		}
	}
	for _, e := range l.Entries {
		if position[e.Row] >= 0 && p.moves[e.Col] == dynamic {
			a.Entries = append(a.Entries, graph.Entry{Row: position[e.Row], Col: e.Col, W: e.W})
		}
	}
	return a
}

// selection names some rows and columns of a matrix.
type selection struct {
	of    *graph.Weights
	which string
}

// submatrix returns some rows and columns of a matrix. Blocks that take the same ones go on sharing them.
func (p *splitter) submatrix(w *graph.Weights, rows, cols []int32) *graph.Weights {
	if len(rows) == w.Rows && len(cols) == w.Cols {
		return w
	}
	key := selection{w, fmt.Sprint(rows, cols)}
	if p.submatrices[key] == nil {
		var part []float64
		for _, row := range rows {
			part = append(part, pick(w.Row(int(row)), cols)...)
		}
		p.submatrices[key] = graph.NewWeights(len(rows), len(cols), part)
	}
	return p.submatrices[key]
}

// where lists the positions of the elements that pass a test.
func where[E any](all []E, passes func(E) bool) (positions []int32) {
	for i, e := range all {
		if passes(e) {
			positions = append(positions, int32(i))
		}
	}
	return positions
}
