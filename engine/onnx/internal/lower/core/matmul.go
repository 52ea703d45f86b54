package core

import (
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// A stored matrix of at least minSparse elements is kept as entries if at most one in sparseShare
// is nonzero. An entry takes twice the memory of a dense weight, and about ten times the work.
const minSparse, sparseShare = 1024, 10

// matrix is constant weights, either dense or as entries whose Col is a column's index.
type matrix struct {
	dense   *graph.Weights
	entries []graph.Entry
	unread  []int // the columns that have no entry
}

// matrix reads the rows×cols matrix that starts at some element of t, where it may lie transposed.
func (a Affine) matrix(t *Tensor, start, rows, cols int, transposed bool) matrix {
	if !t.Type.IsFloat() {
		t.unpack()
	}
	if positions, ok := nonzeros(t, start, rows*cols); ok {
		a.builder.Spend(EntryCost, len(positions))
		entries := make([]graph.Entry, len(positions))
		var w [1]float64
		for i, p := range positions {
			row, col := int(p)/cols, int(p)%cols
			if transposed {
				row, col = int(p)%rows, int(p)/rows
			}
			a.ReadWeights(w[:], t, start+int(p))
			entries[i] = graph.Entry{Row: int32(row), Col: graph.Value(col), W: w[0]}
		}
		return matrix{entries: entries, unread: unreadColumns(entries, cols)}
	}
	a.builder.Spend(WeightCost, rows, cols)
	data := cpu.NewVector[float64](rows * cols)
	if !transposed {
		a.ReadWeights(data, t, start)
		return matrix{dense: graph.NewWeights(rows, cols, data)}
	}
	const line, buffered = 8, 1 << 20 // the numbers in a cache line, and about those of a band of columns
	band := line * max(buffered/line/rows, 1)
	buffer := make([]float64, min(band, cols)*rows)
	for first := 0; first < cols; first += band {
		width := min(band, cols-first)
		a.ReadWeights(buffer[:width*rows], t, start+first*rows)
		InParts(rows, width, func(from, to int) {
			for left := 0; left < width; left += line {
				for row := from; row < to; row++ {
					for j := left; j < min(left+line, width); j++ {
						data[row*cols+first+j] = buffer[j*rows+row]
					}
				}
			}
		})
	}
	return matrix{dense: graph.NewWeights(rows, cols, data)}
}

func unreadColumns(entries []graph.Entry, cols int) []int {
	read := make([]bool, cols)
	for _, e := range entries {
		read[e.Col] = true
	}
	return slices.DeleteFunc(shapes.Iota(cols), func(col int) bool { return read[col] })
}

// nonzeros lists the nonzero ones among n elements of t from start, if they are few enough.
func nonzeros(t *Tensor, start, n int) (positions []int32, ok bool) {
	if n == 0 {
		return nil, true
	}
	if n < minSparse {
		return nil, false
	}
	if t.packed != nil && n == t.Len() {
		return t.packed.Sparse(n / sparseShare)
	}
	for i, w := range t.Floats()[start:][:n] {
		if w != 0 || t.errs != nil && t.errs[start+i] > 0 {
			if positions = append(positions, int32(i)); len(positions) > n/sparseShare {
				return nil, false
			}
		}
	}
	return positions, true
}

// times adds m times the values cols to the results rows.
func (a Affine) times(m matrix, rows []int32, cols []graph.Value) {
	a.builder.Spend(BlockCost + IndexCost*(len(rows)+len(cols)) + EntryCost*(len(m.entries)+len(m.unread)))
	if m.dense != nil {
		a.Blocks = append(a.Blocks, graph.Block{Rows: rows, Cols: cols, W: m.dense})
	}
	a.Entries = slices.Grow(a.Entries, len(m.entries))
	for _, e := range m.entries {
		a.Entries = append(a.Entries, graph.Entry{Row: rows[e.Row], Col: cols[e.Col], W: e.W})
	}
	// Any computed operand may overflow, and infinity times 0 is NaN. A weight of 0 keeps it among the operands.
	for _, col := range m.unread {
		if len(rows) > 0 && int(cols[col]) >= a.builder.Graph.Inputs {
			a.Entries = append(a.Entries, graph.Entry{Row: rows[0], Col: cols[col]})
		}
	}
}

// Factor is a stack of matrices, which lie transposed in the tensor if so marked.
type Factor struct {
	*Tensor
	Transposed bool
}

// Size is the rows and columns of each matrix.
func (f Factor) Size() (rows, cols int) {
	rows, cols = f.Shape[f.Rank()-2], f.Shape[f.Rank()-1]
	if f.Transposed {
		return cols, rows
	}
	return rows, cols
}

func (f Factor) stack() []int { return f.Shape[:f.Rank()-2] }

// Transpose is the same tensor, read as the transposed matrices.
func (f Factor) Transpose() Factor { return Factor{f.Tensor, !f.Transposed} }

// Row lists the positions of a row of one matrix of the stack.
func (f Factor) Row(matrix, i int) []int32 {
	rows, cols := f.Size()
	if f.Transposed {
		return shapes.Grid([][]int{shapes.Sequence(matrix*rows*cols+i, rows, cols)})
	}
	return shapes.Grid([][]int{shapes.Sequence(matrix*rows*cols+i*cols, 1, cols)})
}

// MatMulFactors multiplies stacks of matrices, whose leading axes broadcast.
func (b *Builder) MatMulFactors(x, y Factor) *Tensor {
	height, depth := x.Size()
	yDepth, width := y.Size()
	if depth != yDepth {
		fail.Invalid("shapes %v and %v cannot be multiplied", x.Shape, y.Shape)
	}
	stack := shapes.Broadcast(x.stack(), y.stack())
	shape := append(slices.Clone(stack), height, width)
	if x.IsConstant() == y.IsConstant() {
		return b.matMulByElements(x, y.Transpose()).Reshaped(shape...)
	}

	// Each row of the computed factor x meets the constant y. For a constant on the left, that
	// holds of the transposed product.
	a := b.NewAffine(ResultType(x.Tensor, y.Tensor), shape)
	out := Factor{Tensor: &Tensor{Shape: shape}}
	if x.IsConstant() {
		x, y, out = y.Transpose(), x.Transpose(), out.Transpose()
		height, width = width, height
	}
	matrices := map[int32]matrix{}
	ys := shapes.BroadcastPositions(y.stack(), stack)
	for s, xs := range shapes.BroadcastPositions(x.stack(), stack) {
		m, ok := matrices[ys[s]]
		if !ok {
			m = a.matrix(y.Tensor, int(ys[s])*width*depth, width, depth, !y.Transposed)
			matrices[ys[s]] = m
		}
		for i := range height {
			a.times(m, out.Row(s, i), shapes.Gather(x.Values, x.Row(int(xs), i)))
		}
	}
	product := a.FinishOpen()
	b.AmendRounding(product, func(r *graph.Rounding) { r.Dense = len(a.Entries) > 0 })
	return product
}

// matMulByElements is x times the transpose of y, from the products of their elements.
func (b *Builder) matMulByElements(x, y Factor) *Tensor {
	if x.IsConstant() {
		return b.foldMatMul(x, y)
	}
	rowsOf := func(f Factor, before, after []int) *Tensor {
		t := f.Tensor
		if f.Transposed {
			t = b.Permute(t, append(shapes.Iota(f.Rank()-2), f.Rank()-1, f.Rank()-2)...)
		}
		rows, depth := f.Size()
		return t.Reshaped(slices.Concat(f.stack(), before, []int{rows}, after, []int{depth})...)
	}
	terms := b.Mul(rowsOf(x, nil, []int{1}), rowsOf(y, []int{1}, nil))
	return b.SumRows(b.Rows(terms, []int{terms.Rank() - 1}))
}

// foldMatMul is matMulByElements for constants, which never holds all the products at once.
func (b *Builder) foldMatMul(x, y Factor) *Tensor {
	height, depth := x.Size()
	width, _ := y.Size()
	stack := shapes.Broadcast(x.stack(), y.stack())
	out := b.newSums(ResultType(x.Tensor, y.Tensor), append(slices.Clone(stack), height, width))
	b.Spend(foldCost, out.Len(), depth)
	xs, ys := shapes.BroadcastPositions(x.stack(), stack), shapes.BroadcastPositions(y.stack(), stack)
	for i := range out.data {
		s := i / (height * width)
		right := y.Row(int(ys[s]), i%width)
		for k, p := range x.Row(int(xs[s]), i/width%height) {
			out.accumulate(i, x.At(int(p)).Mul(y.At(int(right[k]))))
		}
	}
	return b.roundSums(out)
}

// MatMul is the matrix product x·y.
func (b *Builder) MatMul(x, y *Tensor) *Tensor {
	return b.MatMulFactors(Factor{Tensor: x}, Factor{Tensor: y})
}

// MatMulTransposed is the matrix product x·yᵀ.
func (b *Builder) MatMulTransposed(x, y *Tensor) *Tensor {
	return b.MatMulFactors(Factor{Tensor: x}, Factor{y, true})
}
