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
	"deepmip/engine/internal/bound"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/bound/device"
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

// Neurons lists the rows that the reduced network keeps, for each of its hidden layers.
func (s Source[T]) Neurons() (layers [][]int32) {
	for k := 1; k < s.Space.Plan.Top(); k++ {
		if rows := s.kept(k); len(rows) > 0 {
			layers = append(layers, rows)
		}
	}
	return layers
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
		layer := &graph.Affine{Bias: make([]float64, size), BiasErr: make([]float64, size)}
		if !s.writeLayer(ctx, layer, k, results, values) {
			return nil
		}
		g.Outputs = g.Add(layer)
		if k < p.Top() {
			for i, v := range g.Add(&graph.Apply{F: p.Layers[k].F, In: g.Outputs}) {
				values[rows[i]] = v
			}
		}
	}
	return g
}

// writeLayer gives a layer of the reduced network its weights and biases, and reports whether it could. results has the
// places in it of the rows of layer k that are kept.
func (s Source[T]) writeLayer(ctx context.Context, layer *graph.Affine, k int, results []int32, values []graph.Value) bool {
	goals := make([]crown.Goal, len(results))
	for i, row := range s.kept(k) {
		goals[i] = crown.Goal{{Row: row, Sign: 1}}
	}
	parts := make([]part, (len(goals)+lanes-1)/lanes)
	bounder := device.OrCores(ctx, &crown.NodeBounder[T]{Space: s.Space, Bounds: s.Bounds, Top: k}, len(goals))
	bound.EachPass(ctx, bounder, goals, bound.PassOptions{Lines: bound.NoLines}, func(_, first int, passes *bound.Passes[T]) {
		for goal := 0; goal < len(passes.Constants); goal += lanes {
			part := &parts[(first+goal)/lanes]
			part.goal, part.results = goal, results[first+goal:min(first+goal+lanes, len(results))]
			write(part, layer, passes, values)
			work.Of(ctx).Add(work.Amount(WeightWork * (&graph.Affine{Blocks: part.blocks}).Size()))
		}
	})
	for _, part := range parts {
		layer.Blocks = append(layer.Blocks, part.blocks...)
	}
	return !slices.ContainsFunc(parts, func(p part) bool { return !p.finite })
}

// part is some rows of a layer, at most as many as there are lanes.
type part struct {
	goal    int     // of the first, in the batch of their passes
	results []int32 // their places in the reduced network's layer
	blocks  []graph.Block
	finite  bool
}

// write gives a part its blocks, and its layer their biases.
func write[T cpu.Float](p *part, layer *graph.Affine, passes *bound.Passes[T], values []graph.Value) {
	var size float64
	var all []bound.Term
	for _, terms := range slices.Backward(passes.Terms) {
		all = append(all, terms...)
	}
	weights := func(term int) []T { return passes.Result[all[term].At+p.goal:][:len(p.results)] }
	readers := make([]laneSet, len(all))
	for term := range readers {
		for lane, w := range weights(term) {
			if w != 0 {
				readers[term] |= 1 << lane
				size += math.Abs(float64(w))
			}
		}
	}
	for lane, result := range p.results {
		c := passes.Constants[p.goal+lane]
		layer.Bias[result], layer.BiasErr[result] = c.Sum, c.Err*(1+0x1p-30)
		size += math.Abs(c.Sum) + c.Err
	}
	p.finite = size < math.Inf(1)
	for first := 0; first < len(p.results); {
		n := alike(readers, first, len(p.results))
		var terms []int
		for term, set := range readers {
			if set&span(first, n) != 0 {
				terms = append(terms, term)
			}
		}
		block := graph.Block{Rows: p.results[first : first+n], Cols: make([]graph.Value, len(terms))}
		block.W = graph.NewWeights(n, len(terms), make([]float64, n*len(terms)))
		for col, term := range terms {
			block.Cols[col] = values[all[term].Row]
			for i, w := range weights(term)[first:][:n] {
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
