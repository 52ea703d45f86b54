// Package deepmip is the DeepMIP algorithm of Zelazny, Wu, Barrett and Katz (FMCAD 2022): along a
// back-substitution, small mixed-integer programs win back what the relaxations gave away.
package deepmip

import (
	"context"
	"math"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/backend/plan"
	"deepmip/engine/internal/bound/crown"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/search/bab"
	"deepmip/engine/internal/tighten"
	"deepmip/engine/internal/work"
)

// Shallow is one layer of ReLUs over a box, with some objectives to maximise. Its arguments are
// z = Map·y, for y between Lo and Hi, and only points with z between L and U count.
type Shallow struct {
	Map          *graph.Affine
	Lo, Hi, L, U []float64
	Objectives   []Objective
}

// Objective is Const + ReLU·relu(z) + Z·z + Y·y. A nil vector is 0.
type Objective struct {
	ReLU, Z, Y []float64
	Const      float64

	terms *[]term // unless nil, Ideal leaves here the shares that it has ended with
}

// element reads a vector that may be nil.
func element(vector []float64, j int) float64 {
	if vector == nil {
		return 0
	}
	return vector[j]
}

// rows lists the weights of each neuron.
func (p *Shallow) rows() [][]graph.Entry {
	rows := make([][]graph.Entry, len(p.L))
	p.Map.Each(func(e graph.Entry) { rows[e.Row] = append(rows[e.Row], e) })
	return rows
}

// Solver returns an upper bound on each objective: a dual bound, never a value found. It may stop
// work on one after that many nodes, or once its bound is below 0.
type Solver func(ctx context.Context, p *Shallow, nodes int) []float64

var childSteps = crown.Schedule{Steps: 3, Rate: 0.2, Decay: 0.85}

// leafCost is the budget, in nodes for each input, from which linear programs at the leaves pay.
const leafCost = 16

// Builtin solves a shallow problem as a network of its own, by the search on neurons.
func Builtin[T cpu.Float](limits *bab.Limits) Solver {
	return func(ctx context.Context, p *Shallow, nodes int) []float64 {
		g, z, relu := p.graph()
		compiled, rows, err := plan.Compile[T](ctx, g)
		if err != nil {
			return slices.Repeat([]float64{math.Inf(1)}, len(p.Objectives))
		}
		lo, hi := make([]float64, len(compiled.Inputs)), make([]float64, len(compiled.Inputs))
		for row, i := range compiled.Inputs {
			lo[row], hi[row] = p.Lo[i], p.Hi[i]
		}
		space, bounds := crown.NewWorkspace(compiled), crown.NewBounds(compiled, lo, hi, nil)
		for j := range z {
			bounds.Keep[rows[relu[j]]] = true
			for _, row := range [...]int32{rows[z[j]], rows[relu[j]]} {
				bounds.Lo[row], bounds.Hi[row] = plan.Down[T](p.L[j]), plan.Up[T](p.U[j])
			}
		}
		goals := make([]crown.Goal, len(p.Objectives))
		for i, o := range p.Objectives {
			goals[i] = crown.Goal{{Row: rows[g.Outputs[i]], Sign: 1, Offset: o.Const}}
		}
		b := space.Take(ctx)
		b.Sweep(ctx, bounds, func(int) {})
		space.Put(b)
		s := &bab.Neurons{
			Bounder: &crown.NodeBounder[T]{Space: space, Bounds: bounds, Top: compiled.Top()},
			Limits:  limits, Root: tighten.Root, Child: childSteps, Rough: nodes < leafCost*len(lo),
		}
		trees := bab.NewTrees(goals)
		s.BoundRoots(ctx, trees, true)
		for _, t := range trees {
			t.Limit(nodes)
		}
		s.Branch(ctx, trees, work.Never)
		uppers := make([]float64, len(trees))
		for i, t := range trees {
			uppers[i] = t.Upper()
		}
		return uppers
	}
}

// graph writes the problem as a network with an output for each objective, less its constant.
func (p *Shallow) graph() (g *graph.Graph, z, relu []graph.Value) {
	g = &graph.Graph{Inputs: len(p.Lo)}
	z = g.Add(p.Map)
	relu = g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: z})
	var cols []graph.Value
	var columns [][]float64
	for part, values := range [][]graph.Value{relu, z, graph.Span(0, g.Inputs)} {
		for j, v := range values {
			column, used := make([]float64, len(p.Objectives)), part == 0
			for i, o := range p.Objectives {
				if vector := [...][]float64{o.ReLU, o.Z, o.Y}[part]; vector != nil && vector[j] != 0 {
					column[i], used = vector[j], true
				}
			}
			if used {
				cols, columns = append(cols, v), append(columns, column)
			}
		}
	}
	weights := make([]float64, 0, len(p.Objectives)*len(cols))
	for i := range p.Objectives {
		for _, column := range columns {
			weights = append(weights, column[i])
		}
	}
	g.Outputs = g.Add(graph.Dense(weights, cols, make([]float64, len(p.Objectives))))
	return g, z, relu
}

// layerProblem is the ReLU layer k over the ranges of all the rows before it. Its neurons are the
// rows of the layer that the view has, in order.
func layerProblem[T cpu.Float](p *plan.Plan[T], b *crown.Bounds[T], k int) *Shallow {
	l, slice := &p.Layers[k], b.View[k]
	s := &Shallow{Map: &graph.Affine{}, Lo: make([]float64, l.Start), Hi: make([]float64, l.Start)}
	for j, below := range b.View[:k] {
		for _, row := range below.Rows {
			lo, hi := float64(b.Lo[row]), float64(b.Hi[row])
			if kind := p.Layers[j].Kind; kind == plan.ReLU || kind == plan.Curve {
				lo, hi = p.Layers[j].F.Range(lo, hi)
			}
			s.Lo[row], s.Hi[row] = lo, hi
		}
	}
	position := make([]int32, l.End)
	for j, row := range slice.Rows {
		position[row] = int32(j)
		s.L, s.U = append(s.L, float64(b.Lo[row])), append(s.U, float64(b.Hi[row]))
		s.Map.Bias = append(s.Map.Bias, float64(p.Bias[row]))
		s.Map.BiasErr = append(s.Map.BiasErr, float64(b.Slack[row])) // covers the rounded weights too
	}
	for _, block := range slice.Blocks {
		var copied graph.Block
		var weights []float64
		for _, in := range block.Ins {
			copied.Cols = append(copied.Cols, graph.Value(in.Row))
		}
		for _, out := range block.Outs {
			copied.Rows = append(copied.Rows, position[out.Row])
			for _, in := range block.Ins {
				weights = append(weights, float64(l.Weights[out.W+in.W]))
			}
		}
		copied.W = graph.NewWeights(len(block.Outs), len(block.Ins), weights)
		s.Map.Blocks = append(s.Map.Blocks, copied)
	}
	for _, e := range slice.Entries {
		s.Map.Entries = append(s.Map.Entries, graph.Entry{Row: position[e.Row], Col: graph.Value(e.A), W: float64(l.Weights[e.B])})
	}
	return s
}

// sumUp adds numbers, and rounds the sum well up. NaN becomes +Inf.
func sumUp(terms ...float64) float64 {
	sum, size := 0.0, 0.0
	for _, x := range terms {
		sum, size = sum+x, size+math.Abs(x)
	}
	if sum += size * float64(len(terms)) * 0x1p-52; math.IsNaN(sum) {
		return math.Inf(1)
	}
	return sum
}
