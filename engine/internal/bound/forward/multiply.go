package forward

import (
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

const lanes = cpu.Lanes

// tile is what one worker multiplies at a time: blocks that share their weights, one in each lane, or
// some rows of a single block.
type tile struct {
	blocks   []*graph.Block
	from, to int // the rows of the weights
}

const (
	fewBlocks   = 2       // are quicker one by one than in lanes
	tileWeights = 1 << 16 // of a single block
	longestRun  = 64
)

// runLength is how many of a block's terms are added up before they join the rest. Summing in runs keeps
// the operands in the cache, and lowers the roundings of n terms from n to about 2√n.
func runLength(terms int) int { return min(max(int(math.Sqrt(float64(terms))), 14), longestRun) }

// tilesOf also returns the most roundings that a term of a result passes through, its bias included.
func tilesOf(a *graph.Affine) (tiles []tile, roundings int) {
	additions := make([]int32, a.Len())
	var groups [][]*graph.Block
	index := map[*graph.Weights]int{}
	longest := 1
	for i := range a.Blocks {
		b := &a.Blocks[i]
		if len(b.W.Data) == 0 {
			continue
		}
		if _, seen := index[b.W]; !seen {
			index[b.W] = len(groups)
			groups = append(groups, nil)
		}
		groups[index[b.W]] = append(groups[index[b.W]], b)
		run := runLength(len(b.Cols))
		longest = max(longest, run)
		for _, row := range b.Rows {
			additions[row] += int32(len(b.Cols)/run + 2)
		}
	}
	for _, e := range a.Entries {
		additions[e.Row]++
	}
	for _, group := range groups {
		for blocks := range slices.Chunk(group, lanes) {
			tiles = appendTiles(tiles, blocks)
		}
	}
	return tiles, longest + int(slices.Max(append(additions, 0)))
}

func appendTiles(tiles []tile, blocks []*graph.Block) []tile {
	w := blocks[0].W
	if len(blocks) > fewBlocks {
		return append(tiles, tile{blocks, 0, w.Rows})
	}
	rows := max(tileWeights/w.Cols, 32)
	for i := range blocks {
		for from := 0; from < w.Rows; from += rows {
			tiles = append(tiles, tile{blocks[i : i+1], from, min(from+rows, w.Rows)})
		}
	}
	return tiles
}

// scratch is one worker's memory for a tile.
type scratch struct {
	columns   []column
	in, out   []float64
	ins, outs []cpu.Tap
}

func (n *Net) scratch(worker int) *scratch {
	if n.workers[worker] == nil {
		n.workers[worker] = &scratch{}
	}
	return n.workers[worker]
}

// cleared returns n zeros in the memory of a vector, or in new memory that is aligned for the kernels.
func cleared(vector []float64, n int) []float64 {
	if n > cap(vector) {
		return cpu.NewMatrices[float64](1, n/lanes+1)[0][:n]
	}
	clear(vector[:n])
	return vector[:n]
}

// strided lists n rows from 0, whose weights lie a stride apart from an offset on.
func strided(taps []cpu.Tap, n, offset, stride int) []cpu.Tap {
	taps = taps[:0]
	for i := range n {
		taps = append(taps, cpu.Tap{Row: int32(i), W: int32(offset + i*stride)})
	}
	return taps
}

// mode says whether a product takes the numbers as they are, or the magnitudes of both factors.
type mode bool

const (
	signed     mode = false
	magnitudes mode = true
)

func (m mode) of(x float64) float64 {
	if m == magnitudes {
		return math.Abs(x)
	}
	return x
}

// product is the weights of a step times some values, without the bias.
type product struct{ out, values []float64 }

// column is what one lane of a tile computes.
type column struct {
	block *graph.Block
	product
}

// multiply computes some products of one step. Together they fill more lanes, and read the weights once.
func (n *Net) multiply(s *step, m mode, products ...product) {
	for _, p := range products {
		clear(p.out)
		for _, e := range s.affine.Entries {
			p.out[e.Row] += m.of(e.W * p.values[e.Col])
		}
		n.charge(s)
	}
	var mu sync.Mutex
	n.task.Each(len(n.workers), len(s.tiles), func(worker, i int) {
		t, w := s.tiles[i], n.scratch(worker)
		w.columns = w.columns[:0]
		for _, p := range products {
			for _, b := range t.blocks {
				w.columns = append(w.columns, column{b, p})
			}
		}
		width := lanes
		if len(t.blocks) == 1 {
			width = 1
		}
		for columns := range slices.Chunk(w.columns, width) {
			if width == 1 {
				w.single(t, columns[0].values, m)
			} else {
				w.across(columns, m)
			}
			mu.Lock()
			for lane, c := range columns {
				sums := w.out[lane:]
				for i, row := range c.block.Rows[t.from:t.to] {
					c.out[row] += sums[i*width]
				}
			}
			mu.Unlock()
		}
	})
}

func (n *Net) charge(s *step) {
	n.task.Add(work.Amount(s.affine.Size()/productsPerUnit + s.len()*valueWork))
}

// across leaves the results of some columns in w.out, one to a lane.
func (w *scratch) across(columns []column, m mode) {
	weights := columns[0].block.W
	run := runLength(weights.Cols)
	w.in = cleared(w.in, run*lanes)
	w.out = cleared(w.out, weights.Rows*lanes)
	w.outs = strided(w.outs, weights.Rows, 0, weights.Cols)
	mask := uint64(math.MaxUint64)
	mul := cpu.Mul[float64]
	if m == magnitudes {
		mask >>= 1
		mul = cpu.MulAbs[float64]
	}
	for from := 0; from < weights.Cols; from += run {
		to := min(from+run, weights.Cols)
		var seen uint64
		for lane, c := range columns {
			in, values := w.in[lane:], c.values
			for j, v := range c.block.Cols[from:to] {
				bits := math.Float64bits(values[v]) & mask
				in[j*lanes] = math.Float64frombits(bits)
				seen |= bits
			}
		}
		if seen != 0 {
			w.ins = strided(w.ins, to-from, from, 1)
			mul(w.out, w.in, weights.Data, w.outs, w.ins)
		}
	}
}

// single leaves the results of a tile with one block in w.out.
func (w *scratch) single(t tile, values []float64, m mode) {
	b := t.blocks[0]
	w.in = cleared(w.in, len(b.Cols))
	w.out = cleared(w.out, t.to-t.from)
	for j, v := range b.Cols {
		w.in[j] = m.of(values[v])
	}
	run := runLength(len(b.Cols))
	for i := range w.out {
		row := b.W.Data[(t.from+i)*len(w.in):][:len(w.in)]
		for from := 0; from < len(row); from += run {
			to := min(from+run, len(row))
			w.out[i] += dot(row[from:to], w.in[from:to], m)
		}
	}
}

func dot(weights, x []float64, m mode) float64 {
	var a, b, c, d float64
	for ; len(weights) >= 4 && len(x) >= 4; weights, x = weights[4:], x[4:] {
		if m == magnitudes {
			a += math.Abs(weights[0]) * x[0]
			b += math.Abs(weights[1]) * x[1]
			c += math.Abs(weights[2]) * x[2]
			d += math.Abs(weights[3]) * x[3]
			continue
		}
		a += weights[0] * x[0]
		b += weights[1] * x[1]
		c += weights[2] * x[2]
		d += weights[3] * x[3]
	}
	for i, w := range weights {
		a += m.of(w) * x[i]
	}
	return (a + b) + (c + d)
}

// multiplyBack adds the transposed weights, times the step's own part of coefs, to the values that it reads.
func (n *Net) multiplyBack(s *step, coefs []float64) {
	own := of(s, coefs)
	var mu sync.Mutex
	n.task.Each(len(n.workers), len(s.tiles), func(worker, i int) {
		t, w := s.tiles[i], n.scratch(worker)
		if len(t.blocks) == 1 {
			w.singleBack(t, own, coefs, &mu)
		} else {
			w.acrossBack(t, own, coefs, &mu)
		}
	})
	for _, e := range s.affine.Entries {
		coefs[e.Col] += e.W * own[e.Row]
	}
	n.charge(s)
}

func (w *scratch) acrossBack(t tile, own, coefs []float64, mu *sync.Mutex) {
	weights := t.blocks[0].W
	w.in = cleared(w.in, weights.Rows*lanes)
	w.ins = w.ins[:0]
	for row := range weights.Rows {
		var seen uint64
		for lane, b := range t.blocks {
			c := own[b.Rows[row]]
			w.in[row*lanes+lane] = c
			seen |= math.Float64bits(c)
		}
		if seen != 0 {
			w.ins = append(w.ins, cpu.Tap{Row: int32(row), W: int32(row * weights.Cols)})
		}
	}
	const band = 240 // columns at a time
	for from := 0; from < weights.Cols && len(w.ins) > 0; from += band {
		to := min(from+band, weights.Cols)
		w.out = cleared(w.out, (to-from)*lanes)
		w.outs = strided(w.outs, to-from, from, 1)
		for ins := range slices.Chunk(w.ins, longestRun) {
			cpu.Mul(w.out, w.in, weights.Data, w.outs, ins)
		}
		mu.Lock()
		for lane, b := range t.blocks {
			out := w.out[lane:]
			for j, v := range b.Cols[from:to] {
				coefs[v] += out[j*lanes]
			}
		}
		mu.Unlock()
	}
}

func (w *scratch) singleBack(t tile, own, coefs []float64, mu *sync.Mutex) {
	b := t.blocks[0]
	w.out = cleared(w.out, len(b.Cols))
	out := w.out
	for row := t.from; row < t.to; row++ {
		if c := own[b.Rows[row]]; c != 0 {
			for j, weight := range b.W.Data[row*len(out):][:len(out)] {
				out[j] += c * weight
			}
		}
	}
	mu.Lock()
	defer mu.Unlock()
	for j, v := range b.Cols {
		coefs[v] += out[j]
	}
}
