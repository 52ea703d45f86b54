package simplify

import (
	"encoding/binary"
	"slices"

	"deepmip/engine/internal/model/graph"
)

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
		first := rows[group[0]]
		if len(group) == 1 || len(first) <= 1 {
			for _, row := range group {
				a.Entries = append(a.Entries, rows[row]...)
			}
			continue
		}
		b, weights := graph.Block{Rows: group}, make([]float64, 0, len(group)*len(first))
		for _, e := range first {
			b.Cols = append(b.Cols, e.Col)
		}
		for _, row := range group {
			for _, e := range rows[row] {
				weights = append(weights, e.W)
			}
		}
		b.W = graph.NewWeights(len(group), len(first), weights)
		a.Blocks = append(a.Blocks, b)
	}
}

// reads reports whether a layer reads any value of another.
func (s *simplifier) reads(a *graph.Affine, layer int) bool {
	inside := func(v graph.Value) bool { return s.Start(layer) <= v && v < s.Start(layer+1) }
	return slices.ContainsFunc(a.Blocks, func(b graph.Block) bool { return slices.ContainsFunc(b.Cols, inside) }) ||
		slices.ContainsFunc(a.Entries, func(e graph.Entry) bool { return inside(e.Col) })
}
