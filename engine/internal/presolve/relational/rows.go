package relational

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// rows reads an affine layer by rows, without unrolling its blocks.
type rows struct {
	*graph.Affine
	parts   [][]part
	entries [][]graph.Entry
}

// part is a row of a block.
type part struct {
	cols    []graph.Value
	weights []float64
}

func rowsOf(a *graph.Affine) *rows {
	r := &rows{Affine: a, parts: make([][]part, a.Len()), entries: make([][]graph.Entry, a.Len())}
	for _, b := range a.Blocks {
		for i, row := range b.Rows {
			r.parts[row] = append(r.parts[row], part{b.Cols, b.W.Data[i*len(b.Cols):][:len(b.Cols)]})
		}
	}
	for _, e := range a.Entries {
		r.entries[e.Row] = append(r.entries[e.Row], e)
	}
	return r
}

// each visits the weights of a row that are not 0.
func (r *rows) each(row int, visit func(col graph.Value, w float64)) {
	for _, p := range r.parts[row] {
		for j, w := range p.weights {
			if w != 0 {
				visit(p.cols[j], w)
			}
		}
	}
	for _, e := range r.entries[row] {
		if e.W != 0 {
			visit(e.Col, e.W)
		}
	}
}

// vector adds up weights by their column.
type vector struct {
	weights []float64
	listed  []bool
	cols    []graph.Value
}

func newVector(values int) *vector {
	return &vector{weights: make([]float64, values), listed: make([]bool, values)}
}

func (v *vector) reset() {
	for _, col := range v.cols {
		v.weights[col], v.listed[col] = 0, false
	}
	v.cols = v.cols[:0]
}

// add returns the magnitude of its rounding error.
func (v *vector) add(col graph.Value, w float64) (err float64) {
	if !v.listed[col] {
		v.listed[col], v.cols = true, append(v.cols, col)
	}
	err = sumErr(v.weights[col], w)
	v.weights[col] += w
	return err
}

// sumErr is the magnitude of the rounding error of a + b, by Knuth's two-sum.
func sumErr(a, b float64) float64 {
	sum := a + b
	part := sum - a
	return math.Abs((a - (sum - part)) + (b - part))
}

// blocker gathers rows into blocks: a run of rows with the same columns makes one, and equal blocks
// share their weights, as those of a convolution do.
type blocker struct {
	layer  *graph.Affine
	open   graph.Block
	data   []float64
	shared map[string]*graph.Weights
}

// leastBlock is the fewest columns for which a block pays.
const leastBlock = 4

func (b *blocker) add(row int32, cols []graph.Value, weights []float64) {
	if len(cols) < leastBlock {
		for j, col := range cols {
			b.layer.Entries = append(b.layer.Entries, graph.Entry{Row: row, Col: col, W: weights[j]})
		}
		return
	}
	if !slices.Equal(cols, b.open.Cols) {
		b.flush()
		b.open.Cols = slices.Clone(cols)
	}
	b.open.Rows = append(b.open.Rows, row)
	b.data = append(b.data, weights...)
}

func (b *blocker) flush() {
	if len(b.open.Rows) == 0 {
		return
	}
	key := binary.LittleEndian.AppendUint32(nil, uint32(len(b.open.Rows)))
	for _, w := range b.data {
		key = binary.LittleEndian.AppendUint64(key, math.Float64bits(w))
	}
	if b.open.W = b.shared[string(key)]; b.open.W == nil {
		b.open.W = &graph.Weights{Rows: len(b.open.Rows), Cols: len(b.open.Cols), Data: slices.Clone(b.data)}
		b.shared[string(key)] = b.open.W
	}
	b.layer.Blocks = append(b.layer.Blocks, b.open)
	b.open, b.data = graph.Block{}, b.data[:0]
}

// order lists the rows as the blocks have them, which keeps a pixel's channels together.
func (r *rows) order() []int32 {
	seen := make([]bool, r.Len())
	var all []int32
	note := func(row int32) {
		if !seen[row] {
			seen[row], all = true, append(all, row)
		}
	}
	for _, b := range r.Blocks {
		for _, row := range b.Rows {
			note(row)
		}
	}
	for row := range r.Len() {
		note(int32(row))
	}
	return all
}
