// Package eval computes the values of a graph at one input, and gradients there, on all the cores of a task.
// It needs no plan, so it starts at once on a network of any size. It allows for no rounding, and so proves nothing.
package eval

import (
	"context"
	"slices"

	"deepmip/engine/internal/backend/affine"
	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
	"deepmip/engine/internal/work"
)

// Network is a graph whose affine layers are ready to be multiplied. It is safe for concurrent use.
type Network struct {
	Graph    *graph.Graph
	Matrices []*affine.Matrix // by layer; nil for a layer that is not affine
}

// New prepares a graph. The task may be nil.
func New(task *work.Task, g *graph.Graph) *Network {
	n := &Network{Graph: g, Matrices: make([]*affine.Matrix, len(g.Layers))}
	task.Each(1+g.Len()/affine.Part, len(g.Layers), func(_, i int) {
		if a, ok := g.Layers[i].(*graph.Affine); ok {
			n.Matrices[i] = affine.New(a)
		}
	})
	return n
}

const (
	valueWork = 2
	// layerWork is what a layer takes however small it is, which is most of the cost of a tiny graph.
	layerWork = work.Microsecond / 3
)

// Point is a network's values at one input, in the arithmetic of T.
type Point[T cpu.Float] struct {
	Values []T // one for each value of the graph

	net   *Network
	coefs []T
}

// NewPoint allocates a point.
func NewPoint[T cpu.Float](n *Network) *Point[T] {
	return PointAt(n, cpu.NewVector[T](n.Graph.Len()))
}

// PointAt returns the point that has some values, which it does not copy.
func PointAt[T cpu.Float](n *Network, values []T) *Point[T] { return &Point[T]{net: n, Values: values} }

// Move evaluates the network at x, on the task of the context. If that ends first, the values mean nothing.
func (p *Point[T]) Move(ctx context.Context, x []float64) { p.move(ctx, work.Of(ctx), x) }

// Values returns every value of a network at x. It is never cut short.
func Values[T cpu.Float](task *work.Task, n *Network, x []float64) []T {
	p := NewPoint[T](n)
	p.move(context.Background(), task, x)
	return p.Values
}

func (p *Point[T]) move(ctx context.Context, task *work.Task, x []float64) {
	g := p.net.Graph
	for i, v := range x {
		p.Values[i] = T(v)
	}
	for i, layer := range g.Layers {
		if ctx.Err() != nil {
			return
		}
		out := p.Values[g.Start(i):g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			affine.Mul(task, p.net.Matrices[i], affine.Plain, affine.Vectors[T]{Dst: out, Src: p.Values})
			task.InParts(len(out), affine.Part, func(from, to int) {
				for j, bias := range l.Bias[from:to] {
					out[from+j] += T(bias)
				}
			})
		case *graph.Apply:
			task.InParts(len(out), affine.Part, func(from, to int) { apply(out[from:to], l.F, l.In[from:to], p.Values) })
		default:
			graph.EvalLayer(out, l, p.Values)
		}
		task.Add(layerWork + work.Amount(valueWork*len(out)))
	}
}

func apply[T cpu.Float](out []T, f relax.Func, in []graph.Value, values []T) {
	if f.Kind != relax.ReLU {
		graph.EvalLayer(out, &graph.Apply{F: f, In: in}, values)
		return
	}
	for i, v := range in {
		out[i] = max(values[v], 0)
	}
}

// Value is that of an atom on the graph's outputs.
func (p *Point[T]) Value(a spec.Atom) float64 {
	return a.Sign*float64(p.Values[p.net.Graph.Outputs[a.Row]]) + a.Aimed()
}

// Gradient is that of the sum of some atoms, for each value of the graph and so first for each input.
// It is valid until the next call.
func (p *Point[T]) Gradient(ctx context.Context, atoms []spec.Atom) []T {
	terms := make([]graph.Entry, len(atoms))
	for i, a := range atoms {
		terms[i] = graph.Entry{Col: p.net.Graph.Outputs[a.Row], W: a.Sign}
	}
	return p.gradient(ctx, work.Of(ctx), terms)
}

// GradientOf is Gradient for a sum of multiples of any values. It is never cut short.
func (p *Point[T]) GradientOf(task *work.Task, terms []graph.Entry) []T {
	return p.gradient(context.Background(), task, terms)
}

func (p *Point[T]) gradient(ctx context.Context, task *work.Task, terms []graph.Entry) []T {
	g := p.net.Graph
	if p.coefs == nil {
		p.coefs = cpu.NewVector[T](g.Len())
	}
	task.InParts(len(p.coefs), 2*affine.Part, func(from, to int) { clear(p.coefs[from:to]) })
	for _, t := range terms {
		p.coefs[t.Col] += T(t.W)
	}
	for i, layer := range slices.Backward(g.Layers) {
		if ctx.Err() != nil {
			break
		}
		own := p.coefs[g.Start(i):g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			affine.AddTransposed(task, p.net.Matrices[i], affine.Plain, affine.Vectors[T]{Dst: p.coefs, Src: own})
		case *graph.Apply:
			size := len(own)
			if size > affine.Part && graph.IsSpan(l.In, l.In[0]) { // so no two parts add to the same value
				size = affine.Part
			}
			task.InParts(len(own), size, func(from, to int) { p.applyBack(l.F, l.In[from:to], own[from:to]) })
		case *graph.Product:
			for j, c := range own {
				if c != 0 {
					p.coefs[l.A[j]] += c * p.Values[l.B[j]]
					p.coefs[l.B[j]] += c * p.Values[l.A[j]]
				}
			}
		}
		task.Add(layerWork + work.Amount(valueWork*len(own)))
	}
	return p.coefs
}

func (p *Point[T]) applyBack(f relax.Func, in []graph.Value, own []T) {
	if f.Kind == relax.ReLU {
		for j, v := range in {
			var passes int // without a branch, which would be hard to predict
			if p.Values[v] > 0 {
				passes = 1
			}
			p.coefs[v] += T(passes) * own[j]
		}
		return
	}
	for j, v := range in {
		if own[j] != 0 {
			_, slope := f.Tangent(float64(p.Values[v]))
			p.coefs[v] += own[j] * T(slope)
		}
	}
}
