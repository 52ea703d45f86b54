package simplify

import (
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Networks that were constructed rather than trained often have ReLUs with equal or opposite
// arguments: x is written relu(x) - relu(-x). Relaxing each of a pair loses what the pair knows, so
// readers of the second are given the first instead, as relu(-z) = relu(z) - z.

// twinWeights is the most weights a neuron may have, on average, for its layer to be searched.
const twinWeights = 64

// twin says that a ReLU's result is that of another, less the other's argument if opposite.
type twin struct {
	result, argument graph.Value
	opposite         bool
	definition       []graph.Entry // of the argument, if it has no bias
}

// Untwin returns a graph with the same values as g, in which fewer ReLUs are read.
func Untwin(ctx context.Context, g *graph.Graph) *graph.Graph {
	s := &simplifier{Graph: g.Rewritten()}
	twins := map[graph.Value]twin{}
	for i, layer := range s.Layers {
		if ctx.Err() != nil {
			return g
		}
		switch l := layer.(type) {
		case *graph.Apply:
			if l.F.Kind == relax.ReLU && len(l.In) > 1 {
				s.findTwins(l, s.Start(i), twins)
			}
		case *graph.Affine:
			reads := false
			if len(twins) > 0 && l.WeightErr == 0 && l.Size() <= twinWeights*max(l.Len(), 1024) {
				graph.Operands(l, func(v graph.Value) { _, ok := twins[v]; reads = reads || ok })
			}
			if reads {
				s.Layers[i] = withoutTwins(l, twins)
			}
		}
	}
	return s.Graph
}

// findTwins notes the twins of a layer, if they are a good part of it.
func (s *simplifier) findTwins(l *graph.Apply, start graph.Value, twins map[graph.Value]twin) {
	k := s.LayerOf(l.In[0])
	if k < 0 {
		return
	}
	source, ok := s.Layers[k].(*graph.Affine)
	if !ok || source.WeightErr != 0 || source.Size() > twinWeights*source.Len() || len(source.Blocks) > 1 {
		return
	}
	rows := sparseRows(source.Len(), source.Each)
	seen, found := map[string]twin{}, map[graph.Value]twin{}
	var key []byte
	for i, v := range l.In {
		row := int(v - s.Start(k))
		if row < 0 || row >= len(rows) || len(rows[row]) == 0 || biasErr(source, row) != 0 {
			continue
		}
		sign := math.Copysign(1, rows[row][0].W)
		key = binary.LittleEndian.AppendUint64(key[:0], math.Float64bits(sign*source.Bias[row]+0))
		for _, e := range rows[row] {
			key = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(key, uint32(e.Col)), math.Float64bits(sign*e.W))
		}
		if first, ok := seen[string(key)]; ok {
			found[start+graph.Value(i)] = twin{first.result, first.argument, first.opposite != (sign < 0), first.definition}
		} else if source.Bias[row] == 0 {
			seen[string(key)] = twin{start + graph.Value(i), v, sign < 0, rows[row]}
		} else {
			seen[string(key)] = twin{start + graph.Value(i), v, sign < 0, nil}
		}
	}
	for v, t := range found {
		if 4*len(found) >= len(l.In) {
			twins[v] = t
		}
	}
}

func withoutTwins(l *graph.Affine, twins map[graph.Value]twin) *graph.Affine {
	rows := sparseRows(l.Len(), func(visit func(graph.Entry)) {
		l.Each(func(e graph.Entry) {
			if t, ok := twins[e.Col]; ok {
				if e.Col = t.result; t.opposite {
					t.subtract(e, visit)
				}
			}
			visit(e)
		})
	})
	return &graph.Affine{Entries: slices.Concat(rows...), Bias: l.Bias, BiasErr: l.BiasErr}
}

// subtract visits -e.W times the argument: written out where that is exact, so that it can cancel.
func (t twin) subtract(e graph.Entry, visit func(graph.Entry)) {
	inexact := func(d graph.Entry) bool {
		return math.FMA(e.W, d.W, -float64(e.W*d.W)) != 0 || math.Abs(e.W*d.W) < 1e-280
	}
	if t.definition == nil || slices.ContainsFunc(t.definition, inexact) {
		visit(graph.Entry{Row: e.Row, Col: t.argument, W: -e.W})
		return
	}
	for _, d := range t.definition {
		visit(graph.Entry{Row: e.Row, Col: d.Col, W: -e.W * d.W})
	}
}

// sparseRows sorts entries into rows, in order of column. It adds up those of one column where the
// sum is exact, and drops zeros.
func sparseRows(n int, each func(func(graph.Entry))) [][]graph.Entry {
	rows := make([][]graph.Entry, n)
	each(func(e graph.Entry) {
		if e.W != 0 {
			rows[e.Row] = append(rows[e.Row], e)
		}
	})
	for i, row := range rows {
		slices.SortFunc(row, func(a, b graph.Entry) int { return cmp.Compare(a.Col, b.Col) })
		kept := row[:0]
		for _, e := range row {
			if last := len(kept) - 1; last >= 0 && kept[last].Col == e.Col && sumErr(kept[last].W, e.W) == 0 {
				kept[last].W += e.W
			} else {
				kept = append(kept, e)
			}
		}
		rows[i] = slices.DeleteFunc(kept, func(e graph.Entry) bool { return e.W == 0 })
	}
	return rows
}

// sumErr is the magnitude of the rounding error of a + b, by Knuth's two-sum.
func sumErr(a, b float64) float64 {
	sum := a + b
	part := sum - a
	return math.Abs((a - (sum - part)) + (b - part))
}
