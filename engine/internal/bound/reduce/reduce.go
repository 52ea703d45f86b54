// Package reduce makes a reduced network: one that computes the same outputs within one box, from the unstable
// neurons alone.
//
// In a large network most of a pass goes to ReLUs that are stable in the box, and so are linear there. One backward
// pass writes the argument of an unstable neuron in terms of the inputs and the earlier unstable neurons, which folds
// the stable ones away. Nothing is relaxed, so the result serves every case, and the attack as well as the bounds.
package reduce

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/work"
)

const lanes = crown.Lanes

// WeightWork is the work of assembling and planning one weight of a reduced network.
const WeightWork = 12

// Source is a network within a box. Its plan must have no products, and its bounds must come from a whole sweep.
type Source[T cpu.Float] struct {
	Space  *crown.Workspace[T]
	Bounds *crown.Bounds[T]
	Inputs int // of the graph that was planned
	// Outputs lists, in order, the rows of the top layer that are wanted. The reduced network has 0 for the others.
	Outputs []int32
}

// kept lists the rows of layer k that the reduced network has.
func (s Source[T]) kept(k int) []int32 {
	if k == s.Space.Plan.Top() {
		return s.Outputs
	}
	return s.Bounds.View[k].Unstable
}

// Estimate says about how many weights the reduced network would have, and what a pass over it would take.
func (s Source[T]) Estimate() (weights, passWork int) {
	view, narrower := s.Bounds.View, plan.NewNarrower(s.Space.Plan.Rows())
	for k := range view {
		rows := s.kept(k)
		if len(rows) == 0 {
			continue
		}
		terms := 0 // of a typical row
		for _, below := range narrower.Dependencies(view[:k+1], rows[len(rows)/2:][:1])[:k] {
			terms += len(below.Unstable)
		}
		weights += len(rows) * terms
		if k == len(view)-1 { // a pass has only the outputs of its own nodes
			rows = rows[:min(len(rows), lanes/4)]
		}
		passWork += len(rows)*terms + (&plan.Slice{Rows: rows, Unstable: rows}).Work()
	}
	return weights, passWork
}

// Reduce returns the reduced network, whose errors cover the rounding of its weights. It returns nil if a number is
// not finite, or the context ends.
func (s Source[T]) Reduce(ctx context.Context) *graph.Graph {
	p := s.Space.Plan
	g := &graph.Graph{Inputs: s.Inputs}
	values := make([]graph.Value, p.Rows()) // of the rows that are terms
	for row, i := range p.Inputs {
		values[row] = graph.Value(i)
	}
	var parts []*part
	layers := make([]*graph.Affine, len(p.Layers))
	for k := 1; k <= p.Top(); k++ {
		rows := s.kept(k)
		results := make([]int32, len(rows))
		size := len(rows)
		for i, row := range rows {
			results[i] = int32(i)
			if k == p.Top() {
				results[i], size = row-p.Layers[k].Start, int(p.Layers[k].End-p.Layers[k].Start)
			}
		}
		if size == 0 {
			continue
		}
		layers[k] = &graph.Affine{Bias: make([]float64, size), BiasErr: make([]float64, size)}
		for first := 0; first < len(rows); first += lanes {
			last := min(first+lanes, len(rows))
			parts = append(parts, &part{layer: k, rows: rows[first:last], results: results[first:last]})
		}
		g.Outputs = g.Add(layers[k])
		if k < p.Top() {
			for i, v := range g.Add(&graph.Apply{F: p.Layers[k].F, In: g.Outputs}) {
				values[rows[i]] = v
			}
		}
	}
	s.Space.Each(ctx, len(parts), func(b *crown.Batch[T], i int) {
		part := parts[len(parts)-1-i] // the longest passes first
		write(part, layers[part.layer], b.Linearise(s.Bounds, part.layer, part.rows), values)
		work.Of(ctx).Add(work.Amount(WeightWork * (&graph.Affine{Blocks: part.blocks}).Size()))
	})
	if ctx.Err() != nil || slices.ContainsFunc(parts, func(p *part) bool { return !p.finite }) {
		return nil
	}
	for _, part := range parts {
		layers[part.layer].Blocks = append(layers[part.layer].Blocks, part.blocks...)
	}
	return g
}

// part is the rows of a layer that one backward pass writes.
type part struct {
	layer   int
	rows    []int32 // in the plan
	results []int32 // their places in the reduced network's layer
	blocks  []graph.Block
	finite  bool
}

// write gives a part its blocks, and its layer their biases.
func write[T cpu.Float](p *part, layer *graph.Affine, l crown.Linear[T], values []graph.Value) {
	var size float64
	readers := make([]laneSet, len(l.Terms))
	for term := range readers {
		for lane, w := range l.Coefs[term*lanes:][:len(p.rows)] {
			if w != 0 {
				readers[term] |= 1 << lane
				size += math.Abs(float64(w))
			}
		}
	}
	for lane, result := range p.results {
		c := l.Constants[lane]
		layer.Bias[result], layer.BiasErr[result] = c.Sum, c.Err*(1+0x1p-30)
		size += math.Abs(c.Sum) + c.Err
	}
	p.finite = size < math.Inf(1)
	for first := 0; first < len(p.rows); {
		n := alike(readers, first, len(p.rows))
		var terms []int
		for term, set := range readers {
			if set&span(first, n) != 0 {
				terms = append(terms, term)
			}
		}
		block := graph.Block{Rows: p.results[first : first+n], Cols: make([]graph.Value, len(terms))}
		block.W = graph.NewWeights(n, len(terms), make([]float64, n*len(terms)))
		for col, term := range terms {
			block.Cols[col] = values[l.Terms[term]]
			for i, w := range l.Coefs[term*lanes+first:][:n] {
				block.W.Data()[i*len(terms)+col] = float64(w)
			}
		}
		if len(terms) > 0 {
			p.blocks = append(p.blocks, block)
		}
		first += n
	}
}

// laneSet has a bit for each lane.
type laneSet uint64

func span(first, n int) laneSet { return (1<<n - 1) << first }

// alike counts how many lanes from the first on read about the same terms, so that a dense block of them is not
// mostly zeros. In a convolution those are the channels of a pixel.
func alike(readers []laneSet, first, end int) int {
	weights := 0
	for n := 1; first+n <= end; n++ {
		cols := 0
		for _, set := range readers {
			weights += int(set >> (first + n - 1) & 1)
			if set&span(first, n) != 0 {
				cols++
			}
		}
		if 4*weights < 3*cols*n {
			return n - 1
		}
	}
	return end - first
}
