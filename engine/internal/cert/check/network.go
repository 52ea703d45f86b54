package check

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/model/graph"
)

// shared is what all the graphs of one part have in common: its own, and the reduced ones.
type shared struct {
	claim    *claim.Claim
	onlyReal atomic.Bool // whether a range has been used that an execution may leave

	ctx  context.Context
	idle atomic.Int64 // cores without a worker
	held atomic.Int64 // bytes
}

// network is a graph and its goals, indexed for passes. Its workers share it.
type network struct {
	*graph.Graph
	*shared
	conditions  *claim.Conditions // nil if there are none
	goals       [][]atom          // by the number of their case
	live        []bool            // whether the goals depend on a layer
	layerOf     []int32           // of each value, plus 1; so it is 0 for an input
	affines     []*affine         // by layer; nil for the other kinds
	mostBlocks  int               // in a layer
	mostColumns int               // in a block
	noPlaces    []int32           // those of a frame that skips no ReLU
	// unit is twice the relative error of any one sum: along a row, or of what the rows pass back to a value.
	unit float64
	rows func() [][][]graph.Run // the terms of each row, by layer; only some steps need them
}

// affine finds the weights of each row of a layer.
type affine struct {
	*graph.Affine
	blocksOf  [][]int32
	entriesOf [][]graph.Entry
	maxima    [][2]graph.Value // if each row is relu(x - y) + y, its x and y
}

func newNetwork(r *reader, g *graph.Graph, goals [][]atom) *network {
	n := &network{Graph: g, shared: &shared{}, goals: goals, layerOf: make([]int32, g.Len()), affines: make([]*affine, len(g.Layers))}
	_, n.live = g.Uses()
	terms, readers := make([]int, g.Len()+1), make([]int, g.Len()+1)
	n.noPlaces = make([]int32, g.Len())
	for k, layer := range slices.Backward(g.Layers) {
		for v := g.Start(k); v < g.Start(k+1); v++ {
			n.layerOf[v] = int32(k + 1)
		}
		switch l := layer.(type) {
		case *graph.Affine:
			n.affines[k] = n.index(l, terms[g.Start(k):], readers)
			if m, ok := g.Maximum(k); ok && !m.Smooth && m.Sign > 0 {
				for i, x := range m.X {
					n.affines[k].maxima = append(n.affines[k].maxima, [2]graph.Value{x, m.Y[i]})
				}
			}
		case *graph.Apply:
			for i, z := range l.In { // as a pass may skip the result
				readers[z] += readers[int(g.Start(k))+i]
			}
		case *graph.Product:
		default:
			r.fail("there is no rule for a layer of type %T", l)
		}
	}
	n.rows = sync.OnceValue(func() [][][]graph.Run {
		rows := make([][][]graph.Run, len(g.Layers))
		for k, a := range n.affines {
			if a != nil {
				rows[k] = a.Runs()
			}
		}
		return rows
	})
	n.unit = float64(max(slices.Max(terms), slices.Max(readers))+2*maxVarying) * 0x1p-52
	return n
}

// index also counts the terms of each of the layer's rows, and the rows that read each value.
func (n *network) index(l *graph.Affine, terms, readers []int) *affine {
	a := &affine{Affine: l, blocksOf: make([][]int32, l.Len()), entriesOf: make([][]graph.Entry, l.Len())}
	for i, b := range l.Blocks {
		n.mostColumns = max(n.mostColumns, len(b.Cols))
		for _, row := range b.Rows {
			a.blocksOf[row] = append(a.blocksOf[row], int32(i))
			terms[row] += len(b.Cols) + 1
		}
		for _, v := range b.Cols {
			readers[v] += len(b.Rows)
		}
	}
	for _, e := range l.Entries {
		if e.W != 0 {
			a.entriesOf[e.Row] = append(a.entriesOf[e.Row], e)
			terms[e.Row]++
			readers[e.Col]++
		}
	}
	n.mostBlocks = max(n.mostBlocks, len(l.Blocks))
	return a
}
