package relational

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// rows reads an affine layer by rows, without unrolling its blocks.
type rows struct {
	*graph.Affine
	runs [][]graph.Run
}

// each visits the weights of a row that are not 0.
func (r *rows) each(row int, visit func(col graph.Value, w float64)) {
	for _, run := range r.runs[row] {
		for j, w := range run.Weights {
			if w != 0 {
				visit(run.Cols[j], w)
			}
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
	err = graph.SumErr(v.weights[col], w)
	v.weights[col] += w
	return err
}

// mass is the sum of the magnitudes of the weights.
func (v *vector) mass() (sum float64) {
	for _, col := range v.cols {
		sum += math.Abs(v.weights[col])
	}
	return sum
}

// squares is the sum of their squares.
func (v *vector) squares() (sum float64) {
	for _, col := range v.cols {
		sum += v.weights[col] * v.weights[col]
	}
	return sum
}

// heaviest lists up to n columns with the largest weights, in that order. Among equal weights the lower column is first.
func (v *vector) heaviest(n int) (columns []graph.Value) {
	order := func(a, b graph.Value) int {
		return cmp.Or(cmp.Compare(math.Abs(v.weights[b]), math.Abs(v.weights[a])), cmp.Compare(a, b))
	}
	for _, col := range v.cols {
		if len(columns) < n || order(col, columns[n-1]) < 0 {
			at, _ := slices.BinarySearchFunc(columns, col, order)
			columns = slices.Insert(columns, at, col)
			columns = columns[:min(n, len(columns))]
		}
	}
	return columns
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
		b.open.W = graph.NewWeights(len(b.open.Rows), len(b.open.Cols), slices.Clone(b.data))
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
