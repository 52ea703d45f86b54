package simplify

import (
	"context"
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// merge folds an affine layer into the only layer that reads it, where that layer is affine too
// and the result is no more work.
func (s *simplifier) merge(ctx context.Context) {
	uses, live := s.Uses()
	for i, layer := range s.Layers {
		reader, ok := layer.(*graph.Affine)
		if !ok || !live[i] || ctx.Err() != nil {
			continue
		}
		for _, j := range s.exclusiveSources(reader, uses) {
			if s.pools(j) {
				continue
			}
			source, first := s.Layers[j].(*graph.Affine), s.Start(j)
			merged := s.absorb(reader, source, first)
			if merged == nil {
				merged = s.compose(reader, source, first)
			}
			if merged != nil {
				graph.CountOperands(reader, uses, -1)
				graph.CountOperands(source, uses, -1)
				graph.CountOperands(merged, uses, 1)
				reader, s.Layers[i] = merged, merged
			}
		}
	}
}

// exclusiveSources lists the affine layers that nothing but reader reads.
func (s *simplifier) exclusiveSources(reader *graph.Affine, uses []int32) (sources []int) {
	reads := map[int]int32{}
	var from, to graph.Value
	var layer int
	var run int32
	graph.Operands(reader, func(v graph.Value) {
		if v < from || v >= to {
			reads[layer] += run
			layer, run, from = s.LayerOf(v), 0, 0
			if to = s.Start(layer + 1); layer >= 0 {
				from = s.Start(layer)
			}
		}
		run++
	})
	reads[layer] += run
	for j, n := range reads {
		if j < 0 || n == 0 {
			continue
		}
		for _, count := range uses[s.Start(j):s.Start(j+1)] {
			n -= count
		}
		if _, affine := s.Layers[j].(*graph.Affine); affine && n == 0 {
			sources = append(sources, j)
		}
	}
	slices.Sort(sources)
	return sources
}

// absorb merges a source each of whose values is read by at most one entry: a bias, a batch
// normalisation or a residual sum after a convolution. The blocks stay as they are, less unread rows.
func (s *simplifier) absorb(reader, source *graph.Affine, first graph.Value) *graph.Affine {
	inside := func(v graph.Value) bool { return v >= first && int(v-first) < source.Len() }
	if slices.ContainsFunc(reader.Blocks, func(b graph.Block) bool { return slices.ContainsFunc(b.Cols, inside) }) {
		return nil
	}
	bias := biasesOf(reader)
	out := &graph.Affine{
		Blocks: slices.Clone(reader.Blocks), Bias: bias.value, BiasErr: bias.err,
		WeightErr: compound(reader.WeightErr, source.WeightErr),
	}
	into := make([]graph.Entry, source.Len())
	for _, e := range reader.Entries {
		switch {
		case !inside(e.Col):
			out.Entries = append(out.Entries, e)
		case into[e.Col-first].W != 0:
			return nil
		default:
			into[e.Col-first] = e
		}
	}
	for i, e := range into {
		if e.W != 0 {
			s.addProduct(bias, e.Row, e.W, reader.WeightErr, source.Bias[i], source.BiasErrOf(i))
		}
	}
	for _, e := range source.Entries {
		if to := into[e.Row]; to.W != 0 {
			out.Entries = append(out.Entries, graph.Entry{Row: to.Row, Col: e.Col, W: s.mul(to.W, e.W)})
		}
	}
	cache := map[blockKey]*graph.Weights{}
	for _, b := range source.Blocks {
		if b = s.scaleRows(b, into, cache); len(b.Rows) > 0 {
			out.Blocks = append(out.Blocks, b)
		}
	}
	return out
}

func (s *simplifier) scaleRows(b graph.Block, into []graph.Entry, cache map[blockKey]*graph.Weights) graph.Block {
	rows, key, same := make([]int32, 0, len(b.Rows)), make([]byte, 0, 8*len(b.Rows)), true
	for _, row := range b.Rows {
		if into[row].W != 0 {
			rows = append(rows, into[row].Row)
		}
		same = same && into[row].W == 1
		key = binary.LittleEndian.AppendUint64(key, math.Float64bits(into[row].W))
	}
	if same {
		return graph.Block{Rows: rows, Cols: b.Cols, W: b.W}
	}
	return graph.Block{Rows: rows, Cols: b.Cols, W: s.scaled(b, into, string(key), cache)}
}

// scaled returns the weights of scaleRows. Those of a crop are a crop of its scaled kernel.
func (s *simplifier) scaled(b graph.Block, into []graph.Entry, key string, cache map[blockKey]*graph.Weights) *graph.Weights {
	w := cache[blockKey{b.W, key}]
	switch {
	case w != nil:
	case b.W.Whole() != b.W:
		w = b.W.SameCrop(s.scaled(graph.Block{Rows: b.Rows, W: b.W.Whole()}, into, key, cache))
	default:
		data, rows := make([]float64, 0, b.W.Len()), 0
		for i, row := range b.Rows {
			if into[row].W == 0 {
				continue
			}
			rows++
			for _, x := range b.W.Row(i) {
				data = append(data, s.mul(x, into[row].W))
			}
		}
		w = graph.NewWeights(rows, b.W.Cols, data)
	}
	cache[blockKey{b.W, key}] = w
	return w
}
