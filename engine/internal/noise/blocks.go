package noise

import (
	"context"
	"math"
	"slices"
	"sync"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

// operand is what a block needs of a value.
type operand struct{ centre, radius, size, variance float64 }

// sums is what a block gives to a result.
type sums struct {
	operand
	balance float64 // the sizes of the operands times the weights, with their signs
}

func (p *Pass) operand(v graph.Value) operand {
	r, deviation := p.ranges[v], p.deviations[v]
	centre := r.Lo/2 + r.Hi/2
	return operand{centre, max(r.Hi-centre, centre-r.Lo), r.size() + Sigmas*deviation, deviation * deviation}
}

// tile is what one worker multiplies at a time: blocks that share their weights, one in each lane, or
// some rows of a single block.
type tile struct {
	blocks   []*graph.Block
	from, to int
	*weights
}

// weights holds what is found out about a matrix, once.
type weights struct {
	squares func() []float64
	grain   func() Grain
	signed  func() bool
}

func newWeights(w *graph.Weights) *weights {
	return &weights{
		squares: sync.OnceValue(func() []float64 {
			squares := make([]float64, len(w.Data))
			for i, x := range w.Data {
				squares[i] = x * x
			}
			return squares
		}),
		grain:  sync.OnceValue(func() Grain { return finestGrain(w.Data) }),
		signed: sync.OnceValue(func() bool { return slices.ContainsFunc(w.Data, func(x float64) bool { return x < 0 }) }),
	}
}

const (
	fewBlocks   = 3       // are quicker one by one than in lanes
	tileWeights = 1 << 17 // of a single block
)

func tilesOf(a *graph.Affine) (tiles []tile) {
	var matrices []*graph.Weights
	groups := map[*graph.Weights][]*graph.Block{}
	for i, b := range a.Blocks {
		if len(b.W.Data) > 0 {
			if groups[b.W] == nil {
				matrices = append(matrices, b.W)
			}
			groups[b.W] = append(groups[b.W], &a.Blocks[i])
		}
	}
	for _, w := range matrices {
		shared := newWeights(w)
		for blocks := range slices.Chunk(groups[w], cpu.Lanes) {
			if len(blocks) > fewBlocks {
				tiles = append(tiles, tile{blocks, 0, w.Rows, shared})
				continue
			}
			rows := max(tileWeights/w.Cols, 32)
			for i := range blocks {
				for from := 0; from < w.Rows; from += rows {
					tiles = append(tiles, tile{blocks[i : i+1], from, min(from+rows, w.Rows), shared})
				}
			}
		}
	}
	return tiles
}

// scratch is one worker's memory for a tile.
type scratch struct {
	operands  []operand
	cols      []int32
	results   []sums // by block, and then by row
	in, out   [][]float64
	ins, outs []cpu.Tap
}

func (p *Pass) addBlocks(ctx context.Context, rows []row, a *graph.Affine) {
	tiles := tilesOf(a)
	workers := p.workers
	if a.Size() < tileWeights {
		workers = 1
	}
	scratches := make([]scratch, workers)
	var mu sync.Mutex
	work.Of(ctx).Each(workers, len(tiles), func(worker, i int) {
		if ctx.Err() != nil {
			return
		}
		t, s := tiles[i], &scratches[worker]
		if len(t.blocks) == 1 {
			s.single(p, t)
		} else {
			s.across(p, t)
		}
		work.Of(ctx).Add(work.Amount(t.blocks[0].W.Cols * (t.to - t.from) * 4))
		for k, b := range t.blocks {
			grain, signedOperands := p.describe(b, t.weights)
			signed := signedOperands || t.signed()
			relativeErr := (float64(len(b.Cols)+4)*0x1p-52 + a.WeightErr) * (1 + 0x1p-20)
			if a.WeightErr > 0 {
				grain = Finest
			}
			terms := p.nonzeros(b)
			mu.Lock()
			for j, result := range s.results[k*(t.to-t.from):][:t.to-t.from] {
				row := &rows[b.Rows[t.from+j]]
				row.addBlock(result.operand, relativeErr, grain, signed)
				if row.terms += terms; !signedOperands && !p.point {
					row.cancelled += result.size - math.Abs(result.balance)
				}
			}
			mu.Unlock()
		}
	})
}

// nonzeros counts the operands of a block that may be other than 0.
func (p *Pass) nonzeros(b *graph.Block) (n int32) {
	for _, v := range b.Cols {
		if p.ranges[v] != (Interval{}) || p.deviations[v] != 0 {
			n++
		}
	}
	return n
}

// describe returns the grain of a block's terms, and whether any operand may be negative.
func (p *Pass) describe(b *graph.Block, w *weights) (grain Grain, signed bool) {
	grain = Coarsest
	for i := 0; i < len(b.Cols) && grain > Finest; i++ {
		grain = min(grain, p.grains[b.Cols[i]])
	}
	if grain > Finest {
		grain = grain.Times(w.grain())
	}
	return grain, slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return p.ranges[v].Lo < 0 })
}

// addBlock adds the sums of a block, each of whose terms has a relative error.
func (s *row) addBlock(block operand, relativeErr float64, grain Grain, signed bool) {
	r := Interval{block.centre, block.centre}
	if exact := block.radius == 0 && grain.Fits(block.size, graph.Double); !exact {
		r = r.widened(block.radius + relativeErr*block.size + tiny)
	}
	if r = r.valid(); !signed {
		r.Lo = max(r.Lo, 0)
	}
	s.lo.add(1, r.Lo)
	s.hi.add(1, r.Hi)
	s.magnitude += block.size
	s.variance += block.variance
	s.grain = min(s.grain, grain)
}

// single multiplies some rows of one block, and skips the operands that are 0.
func (s *scratch) single(p *Pass, t tile) {
	b := t.blocks[0]
	s.operands, s.cols, s.results = s.operands[:0], s.cols[:0], s.results[:0]
	for j, v := range b.Cols {
		if x := p.operand(v); x.size != 0 {
			s.operands, s.cols = append(s.operands, x), append(s.cols, int32(j))
		}
	}
	for i := t.from; i < t.to; i++ {
		var centre, radius, size, variance, balance float64
		weights := b.W.Data[i*len(b.Cols):][:len(b.Cols)]
		for k, j := range s.cols {
			if w, x := weights[j], &s.operands[k]; w != 0 {
				centre += w * x.centre
				radius += math.Abs(w) * x.radius
				size += math.Abs(w) * x.size
				balance += w * x.size
				variance += w * w * x.variance
			}
		}
		s.results = append(s.results, sums{operand{centre, radius, size, variance}, balance})
	}
}

// across multiplies blocks that share their weights, one in each lane.
func (s *scratch) across(p *Pass, t tile) {
	const band = 64 // columns at a time, which stay in the cache
	w := t.blocks[0].W
	if s.in == nil {
		s.in = cpu.NewMatrices[float64](4, band)
	}
	if s.out == nil || len(s.out[0]) < w.Rows*cpu.Lanes {
		s.out = cpu.NewMatrices[float64](5, w.Rows)
	}
	s.outs = s.outs[:0]
	for i := range w.Rows {
		s.outs = append(s.outs, cpu.Tap{Row: int32(i), W: int32(i * w.Cols)})
	}
	for _, out := range s.out {
		clear(out[:w.Rows*cpu.Lanes])
	}
	for from := 0; from < w.Cols; from += band {
		to := min(from+band, w.Cols)
		s.ins = s.ins[:0]
		for j := from; j < to; j++ {
			s.ins = append(s.ins, cpu.Tap{Row: int32(j - from), W: int32(j)})
		}
		for lane, b := range t.blocks {
			for j, v := range b.Cols[from:to] {
				x, at := p.operand(v), j*cpu.Lanes+lane
				s.in[0][at], s.in[1][at], s.in[2][at], s.in[3][at] = x.centre, x.radius, x.size, x.variance
			}
		}
		cpu.Mul(s.out[0], s.in[0], w.Data, s.outs, s.ins)
		cpu.MulAbs(s.out[1], s.in[1], w.Data, s.outs, s.ins)
		cpu.MulAbs(s.out[2], s.in[2], w.Data, s.outs, s.ins)
		cpu.Mul(s.out[3], s.in[3], t.squares(), s.outs, s.ins)
		if !p.point {
			cpu.Mul(s.out[4], s.in[2], w.Data, s.outs, s.ins)
		}
	}
	s.results = s.results[:0]
	for lane := range t.blocks {
		for at := lane; at < w.Rows*cpu.Lanes; at += cpu.Lanes {
			s.results = append(s.results, sums{operand{s.out[0][at], s.out[1][at], s.out[2][at], s.out[3][at]}, s.out[4][at]})
		}
	}
}
