package simplify

import (
	"cmp"
	"encoding/binary"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// run is some terms of a sum.
type run struct {
	cols    []graph.Value
	weights []float64
}

// runsOf lists the terms of each result of a layer, without copying those of its blocks.
func runsOf(a *graph.Affine) [][]run {
	rows := make([][]run, a.Len())
	for _, b := range a.Blocks {
		for i, row := range b.Rows {
			rows[row] = append(rows[row], run{b.Cols, b.W.Data[i*len(b.Cols):][:len(b.Cols)]})
		}
	}
	if len(a.Entries) == 0 {
		return rows
	}
	for row, terms := range termsOf(&graph.Affine{Entries: a.Entries, Bias: a.Bias}) {
		if len(terms) > 0 {
			rows[row] = append(rows[row], runOf(terms))
		}
	}
	return rows
}

// termsOf lists the weights of each result that are not 0, in order of column. Two on one column stay
// apart, since their errors do not cancel.
func termsOf(a *graph.Affine) [][]graph.Entry {
	rows := make([][]graph.Entry, a.Len())
	a.Each(func(e graph.Entry) {
		if e.W != 0 {
			rows[e.Row] = append(rows[e.Row], e)
		}
	})
	for _, row := range rows {
		slices.SortStableFunc(row, func(a, b graph.Entry) int { return cmp.Compare(a.Col, b.Col) })
	}
	return rows
}

func runOf(terms []graph.Entry) run {
	r := run{make([]graph.Value, len(terms)), make([]float64, len(terms))}
	for i, e := range terms {
		r.cols[i], r.weights[i] = e.Col, e.W
	}
	return r
}

// pack gives a layer the terms of each of its results. Those that read the same values form a block.
func pack(a *graph.Affine, rows [][]graph.Entry) {
	var groups [][]int32
	groupOf := map[string]int{}
	var key []byte
	for row, terms := range rows {
		key = key[:0]
		for _, e := range terms {
			key = binary.LittleEndian.AppendUint32(key, uint32(e.Col))
		}
		i, seen := groupOf[string(key)]
		if !seen {
			i = len(groups)
			groupOf[string(key)] = i
			groups = append(groups, nil)
		}
		groups[i] = append(groups[i], int32(row))
	}
	for _, group := range groups {
		cols := runOf(rows[group[0]]).cols
		if len(group) == 1 || len(cols) <= 1 {
			for _, row := range group {
				a.Entries = append(a.Entries, rows[row]...)
			}
			continue
		}
		w := &graph.Weights{Rows: len(group), Cols: len(cols)}
		for _, row := range group {
			w.Data = append(w.Data, runOf(rows[row]).weights...)
		}
		a.Blocks = append(a.Blocks, graph.Block{Rows: group, Cols: cols, W: w})
	}
}

// reads reports whether a layer reads any value of another.
func (s *simplifier) reads(a *graph.Affine, layer int) bool {
	inside := func(v graph.Value) bool { return s.Start(layer) <= v && v < s.Start(layer+1) }
	return slices.ContainsFunc(a.Blocks, func(b graph.Block) bool { return slices.ContainsFunc(b.Cols, inside) }) ||
		slices.ContainsFunc(a.Entries, func(e graph.Entry) bool { return inside(e.Col) })
}
