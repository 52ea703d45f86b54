// Package affine multiplies the weights of a graph.Affine with a few vectors, on all the cores of a task.
//
// A plan fills the lanes of the kernels with 32 problems. Here there may be only one, so the lanes are blocks
// that share their weights, such as the pixels of a convolution. A block that shares them with too few others,
// such as a dense layer, is multiplied in plain Go, which keeps up with the memory.
package affine

import (
	"math"
	"slices"
	"sort"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// Matrix is the weights of a layer, without its bias. It copies none of them, and is safe for concurrent use.
type Matrix struct {
	layer  *graph.Affine
	groups []group
	sorted bool // whether the entries are in the order of their rows
}

// group is the blocks that share some weights.
type group struct {
	weights *graph.Weights
	strips  []strip
	blocks  int
}

// strip is n blocks, each of which is the one before with all its rows and columns moved by a stride. A line
// of pixels is a strip, so its operands are copied rather than looked up one by one.
type strip struct {
	first                *graph.Block
	n                    int
	rowStride, colStride int
}

// New prepares a layer. It reads the rows and columns of each block once.
func New(a *graph.Affine) *Matrix {
	m := &Matrix{layer: a, sorted: true}
	for i := 1; i < len(a.Entries) && m.sorted; i++ {
		m.sorted = a.Entries[i-1].Row <= a.Entries[i].Row
	}
	index := map[*graph.Weights]int{}
	for i := range a.Blocks {
		b := &a.Blocks[i]
		if b.W.Len() == 0 {
			continue
		}
		g := m.groupOf(b.W, index)
		if g.blocks++; len(g.strips) == 0 || !g.strips[len(g.strips)-1].extend(b) {
			g.strips = append(g.strips, strip{first: b, n: 1})
		}
	}
	for i := range m.groups {
		g := &m.groups[i]
		// A kernel that is cropped for many blocks fills the lanes by itself, and has fewer terms.
		if whole := g.weights.Whole(); whole != g.weights && g.blocks < lanes {
			adopter := m.groupOf(whole, index)
			adopter.adopt(&m.groups[i])
		}
	}
	return m
}

// groupOf finds or adds the group of some weights, given the place of each group.
func (m *Matrix) groupOf(w *graph.Weights, index map[*graph.Weights]int) *group {
	if _, seen := index[w]; !seen {
		index[w] = len(m.groups)
		m.groups = append(m.groups, group{weights: w})
	}
	return &m.groups[index[w]]
}

// missing is the column of a block that has no operand.
const missing = -1

// adopt takes over the blocks of a group whose weights are a crop of its own.
func (g *group) adopt(cropped *group) {
	for _, s := range cropped.strips {
		cols := slices.Repeat([]graph.Value{missing}, g.weights.Cols)
		for j, v := range s.first.Cols {
			cols[cropped.weights.Column(j)] = v
		}
		s.first = &graph.Block{Rows: s.first.Rows, Cols: cols}
		g.strips = append(g.strips, s)
	}
	g.blocks += cropped.blocks
	cropped.strips, cropped.blocks = nil, 0
}

// extend adds a block to the strip, if it is the one that comes next.
func (s *strip) extend(b *graph.Block) bool {
	if s.n == 1 {
		s.rowStride, s.colStride = int(b.Rows[0]-s.first.Rows[0]), int(b.Cols[0]-s.first.Cols[0])
	}
	if !isShifted(b.Rows, s.first.Rows, s.n*s.rowStride) || !isShifted(b.Cols, s.first.Cols, s.n*s.colStride) {
		return false
	}
	s.n++
	return true
}

func isShifted[I ~int32](moved, first []I, by int) bool {
	for i, v := range moved[:len(first)] {
		if int(v-first[i]) != by {
			return false
		}
	}
	return true
}

// Mode says what is done to the factors of each term.
type Mode uint8

// The modes.
const (
	Plain          Mode = iota // w·x
	Magnitudes                 // |w|·|x|
	SquaredWeights             // w²·x
)

// Vectors is the result and the operand of one product. They may be parts of one array, if the product reads
// nothing that it writes.
type Vectors[T cpu.Float] struct {
	Dst, Src []T
	// First is the value of the graph that Src begins with, in Mul. It may be 0.
	First graph.Value
}

// Mul sets each Dst, which has an element for each result of the layer, to the matrix times its Src, which is
// indexed by the values of the graph. Several vectors together fill more lanes, and read the weights once.
// The work is counted for the task, which may be nil.
func Mul[T cpu.Float](task *work.Task, m *Matrix, mode Mode, vectors ...Vectors[T]) {
	for _, v := range vectors {
		task.InParts(len(v.Dst), Part, func(from, to int) {
			if clear(v.Dst[from:to]); m.sorted {
				addEntries(v, m.layer.Entries[m.firstEntry(from):m.firstEntry(to)], mode)
			}
		})
		if !m.sorted {
			addEntries(v, m.layer.Entries, mode)
		}
	}
	(&product[T]{mode: mode, vectors: vectors}).run(task, m)
}

// Part is how many values are worth a worker of their own, for a few operations on each. Of float64, they fill a huge page.
const Part = 1 << 18

// firstEntry is the place of the first of the sorted entries whose row is no less than the given one.
func (m *Matrix) firstEntry(row int) int {
	return sort.Search(len(m.layer.Entries), func(i int) bool { return int(m.layer.Entries[i].Row) >= row })
}

func addEntries[T cpu.Float](v Vectors[T], entries []graph.Entry, mode Mode) {
	dst, src := v.Dst, v.Src
	for _, e := range entries {
		dst[e.Row] += term(mode, e.W, src[e.Col-v.First])
	}
}

// AddTransposed adds the transposed matrix times each Src, which has an element for each result of the layer,
// to its Dst, which is indexed by the values of the graph.
func AddTransposed[T cpu.Float](task *work.Task, m *Matrix, mode Mode, vectors ...Vectors[T]) {
	for _, v := range vectors {
		for _, e := range m.layer.Entries {
			v.Dst[e.Col] += term(mode, e.W, v.Src[e.Row])
		}
	}
	(&product[T]{mode: mode, vectors: vectors, transposed: true}).run(task, m)
}

func term[T cpu.Float](mode Mode, w float64, x T) T {
	switch mode {
	case Magnitudes:
		return T(math.Abs(float64(T(w) * x)))
	case SquaredWeights:
		w *= w
	}
	return T(w) * x
}

// run is how many terms are summed before they join the rest. Their operands stay in the first cache, and a
// term of a long sum passes through far fewer roundings than the sum has terms.
const run = 64

// Roundings is the most roundings that a term of Mul passes through, with one to spare for adding a bias. So a
// result is within γ(Roundings) times the sum of its terms' magnitudes, plus one underflow for each term.
// Squaring a weight is one more rounding, and so is taking it to float32. Each call counts anew.
func (m *Matrix) Roundings() int {
	additions := make([]int32, m.layer.Len())
	for _, e := range m.layer.Entries {
		additions[e.Row]++
	}
	return m.roundings(additions, false)
}

// TransposedRoundings is Roundings for AddTransposed, where the layer reads only values below n. It also covers
// what Dst held before, as one more term.
func (m *Matrix) TransposedRoundings(n int) int {
	additions := make([]int32, n)
	for _, e := range m.layer.Entries {
		additions[e.Col]++
	}
	return m.roundings(additions, true)
}

// roundings adds the blocks to a count of the additions that each result takes. A block takes one for each run,
// and one to join Dst. Before those come the product and the additions within a run.
func (m *Matrix) roundings(additions []int32, transposed bool) int {
	longest := 0
	for _, g := range m.groups {
		terms := g.weights.Cols
		if transposed {
			terms = g.weights.Rows
		}
		longest = max(longest, min(terms, run))
		each := int32((terms+run-1)/run + 1)
		for _, s := range g.strips {
			if transposed {
				count(additions, s.first.Cols, s.n, s.colStride, each)
			} else {
				count(additions, s.first.Rows, s.n, s.rowStride, each)
			}
		}
	}
	const product, bias, partialSums = 1, 1, 2 // the last are those of dot
	return product + longest + partialSums + int(slices.Max(append(additions, 0))) + bias
}

func count[I ~int32](counts []int32, places []I, n, stride int, by int32) {
	for _, place := range places {
		for i := 0; i < n && place != missing; i++ {
			counts[int(place)+i*stride] += by
		}
	}
}
