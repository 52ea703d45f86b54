package lower

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// A stored matrix of at least minSparse elements is kept as entries if at most one in sparseShare
// is nonzero. An entry takes twice the memory of a dense weight, and about ten times the work.
const minSparse, sparseShare = 1024, 10

// matrix is constant weights, either dense or as entries whose Col is a column's index.
type matrix struct {
	dense   *graph.Weights
	entries []graph.Entry
}

// weights is the elements of a constant from start on, as floats to hold in a layer.
func (a affine) weights(dst []float64, t *tensor, start int) {
	if !t.read(dst, start) {
		fail("a weight is infinite")
	}
	if t.errs != nil {
		for i := range dst {
			dst[i] = a.weight(t.at(start + i))
		}
	}
}

// matrix reads the rows×cols matrix that starts at some element of t, where it may lie transposed.
func (a affine) matrix(t *tensor, start, rows, cols int, transposed bool) matrix {
	if !t.kind.IsFloat() {
		t.unpack()
	}
	if positions, ok := nonzeros(t, start, rows*cols); ok {
		a.builder.spend(entryCost, len(positions))
		entries := make([]graph.Entry, len(positions))
		var w [1]float64
		for i, p := range positions {
			row, col := int(p)/cols, int(p)%cols
			if transposed {
				row, col = int(p)%rows, int(p)/rows
			}
			a.weights(w[:], t, start+int(p))
			entries[i] = graph.Entry{Row: int32(row), Col: graph.Value(col), W: w[0]}
		}
		if a.builder.partial && rows > 0 {
			entries = withEveryColumn(entries, cols)
		}
		return matrix{entries: entries}
	}
	a.builder.spend(weightCost, rows, cols)
	data := make([]float64, rows*cols)
	if !transposed {
		a.weights(data, t, start)
		return matrix{dense: &graph.Weights{Rows: rows, Cols: cols, Data: data}}
	}
	const band = 8 // columns at a time, which fill a cache line of each row
	buffer := make([]float64, min(band, cols)*rows)
	for first := 0; first < cols; first += band {
		width := min(band, cols-first)
		a.weights(buffer[:width*rows], t, start+first*rows)
		for row := range rows {
			for j, to := 0, data[row*cols+first:][:width]; j < len(to); j++ {
				to[j] = buffer[j*rows+row]
			}
		}
	}
	return matrix{dense: &graph.Weights{Rows: rows, Cols: cols, Data: data}}
}

// withEveryColumn adds a weight of 0 for each column that has no entry, so that a NaN there reaches the result.
func withEveryColumn(entries []graph.Entry, cols int) []graph.Entry {
	read := make([]bool, cols)
	for _, e := range entries {
		read[e.Col] = true
	}
	for col := range cols {
		if !read[col] {
			entries = append(entries, graph.Entry{Col: graph.Value(col)})
		}
	}
	return entries
}

// nonzeros lists the nonzero ones among n elements of t from start, if they are few enough.
func nonzeros(t *tensor, start, n int) (positions []int32, ok bool) {
	if n == 0 {
		return nil, true
	}
	if n < minSparse {
		return nil, false
	}
	if t.packed != nil && n == t.len() {
		return t.packed.Sparse(n / sparseShare)
	}
	for i, w := range t.floats()[start:][:n] {
		if w != 0 || t.errs != nil && t.errs[start+i] > 0 {
			if positions = append(positions, int32(i)); len(positions) > n/sparseShare {
				return nil, false
			}
		}
	}
	return positions, true
}

// times adds m times the values cols to the results rows.
func (a affine) times(m matrix, rows []int32, cols []graph.Value) {
	a.builder.spend(blockCost + indexCost*(len(rows)+len(cols)) + entryCost*len(m.entries))
	if m.dense != nil {
		a.Blocks = append(a.Blocks, graph.Block{Rows: rows, Cols: cols, W: m.dense})
	}
	a.Entries = slices.Grow(a.Entries, len(m.entries))
	for _, e := range m.entries {
		a.Entries = append(a.Entries, graph.Entry{Row: rows[e.Row], Col: cols[e.Col], W: e.W})
	}
}

// factor is a stack of matrices, which lie transposed in the tensor if so marked.
type factor struct {
	*tensor
	transposed bool
}

// size is the rows and columns of each matrix.
func (f factor) size() (rows, cols int) {
	rows, cols = f.shape[f.rank()-2], f.shape[f.rank()-1]
	if f.transposed {
		return cols, rows
	}
	return rows, cols
}

func (f factor) stack() []int { return f.shape[:f.rank()-2] }

func (f factor) transpose() factor { return factor{f.tensor, !f.transposed} }

// row lists the positions of a row of one matrix of the stack.
func (f factor) row(matrix, i int) []int32 {
	rows, cols := f.size()
	if f.transposed {
		return grid([][]int{sequence(matrix*rows*cols+i, rows, cols)})
	}
	return grid([][]int{sequence(matrix*rows*cols+i*cols, 1, cols)})
}

// matMul multiplies stacks of matrices, whose leading axes broadcast.
func (b *builder) matMul(x, y factor) *tensor {
	height, depth := x.size()
	yDepth, width := y.size()
	if depth != yDepth {
		fail("shapes %v and %v cannot be multiplied", x.shape, y.shape)
	}
	stack := common(x.stack(), y.stack())
	shape := append(slices.Clone(stack), height, width)
	if x.isConstant() == y.isConstant() {
		return b.matMulByElements(x, y.transpose()).reshaped(shape...)
	}

	// Each row of the computed factor x meets the constant y. For a constant on the left, that
	// holds of the transposed product.
	a := b.affine(resultKind(x.tensor, y.tensor), shape)
	out := factor{tensor: &tensor{shape: shape}}
	if x.isConstant() {
		x, y, out = y.transpose(), x.transpose(), out.transpose()
		height, width = width, height
	}
	matrices := map[int32]matrix{}
	ys := spread(y.stack(), stack)
	for s, xs := range spread(x.stack(), stack) {
		m, ok := matrices[ys[s]]
		if !ok {
			m = a.matrix(y.tensor, int(ys[s])*width*depth, width, depth, !y.transposed)
			matrices[ys[s]] = m
		}
		for i := range height {
			a.times(m, out.row(s, i), gathered(x.values, x.row(int(xs), i)))
		}
	}
	result := a.finish()
	result.unbiased = a.Affine
	return result
}

// matMulByElements is x times the transpose of y, from the products of their elements.
func (b *builder) matMulByElements(x, y factor) *tensor {
	if x.isConstant() {
		return b.foldMatMul(x, y)
	}
	rowsOf := func(f factor, before, after []int) *tensor {
		t := f.tensor
		if f.transposed {
			t = b.permute(t, append(count(f.rank()-2), f.rank()-1, f.rank()-2)...)
		}
		rows, depth := f.size()
		return t.reshaped(slices.Concat(f.stack(), before, []int{rows}, after, []int{depth})...)
	}
	terms := b.mul(rowsOf(x, nil, []int{1}), rowsOf(y, []int{1}, nil))
	return b.total(b.rows(terms, []int{terms.rank() - 1}))
}

// foldMatMul is matMulByElements for constants, which never holds all the products at once.
func (b *builder) foldMatMul(x, y factor) *tensor {
	height, depth := x.size()
	width, _ := y.size()
	stack := common(x.stack(), y.stack())
	out := b.newSums(resultKind(x.tensor, y.tensor), append(slices.Clone(stack), height, width))
	b.spend(foldCost, out.len(), depth)
	xs, ys := spread(x.stack(), stack), spread(y.stack(), stack)
	for i := range out.data {
		s := i / (height * width)
		right := y.row(int(ys[s]), i%width)
		for k, p := range x.row(int(xs[s]), i/width%height) {
			out.accumulate(i, x.at(int(p)).mul(y.at(int(right[k]))))
		}
	}
	return b.roundSums(out)
}

// matMul treats a vector as a matrix, and drops the added axis from the result.
func matMul(n *node) *tensor {
	x, y := n.ranked(0, 1), n.ranked(1, 1)
	xVector, yVector := x.rank() == 1, y.rank() == 1
	if xVector {
		x = x.reshaped(1, x.len())
	}
	if yVector {
		y = y.reshaped(y.len(), 1)
	}
	out := n.withFusedLoss(n.times(n.asMultiplied(x), y), factor{tensor: x}, factor{tensor: y}, literal(1))
	if xVector {
		out.shape = slices.Delete(slices.Clone(out.shape), out.rank()-2, out.rank()-1)
	}
	if yVector {
		out.shape = out.shape[:out.rank()-1]
	}
	return out
}

// asMatrix drops leading axes of length 1, which MATLAB leaves on the operand of a Gemm.
func asMatrix(t *tensor) *tensor {
	if t.rank() < 2 || product(t.shape[:t.rank()-2]) != 1 {
		refuseWith("put a Flatten before it", "an operand of shape %v, which is no matrix,", t.shape)
	}
	return t.reshaped(t.shape[t.rank()-2:]...)
}

func gemm(n *node) *tensor {
	x, y, alpha := n.asMultiplied(asMatrix(n.in(0))), asMatrix(n.in(1)), n.real("alpha", 1)
	left, right := factor{x, n.flag("transA")}, factor{y, n.flag("transB")}
	switch {
	case alpha.is(1):
	case y.isConstant():
		y = n.mul(y, alpha)
	default:
		x = n.mul(x, alpha)
	}
	out := n.withFusedLoss(n.matMul(factor{x, left.transposed}, factor{y, right.transposed}), left, right, alpha)
	if c := n.optional(2); c != nil {
		return n.addOrBias(out, n.expand(n.mul(c, n.real("beta", 1)), out.shape))
	}
	return out
}
