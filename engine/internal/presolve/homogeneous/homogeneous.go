// Package homogeneous uses what scaling the inputs does to a network. That brings inputs without bounds into
// a box, and takes a property that has no margin at the origin away from there.
package homogeneous

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// Detach returns a graph in which the results of some layers are inputs of their own, after those of g,
// and a box that holds them all. lo and hi enclose every value of g. The graph encloses g.
func Detach(g *graph.Graph, lo, hi []float64, detaches func(layer int) bool) (*graph.Graph, spec.Box) {
	box := spec.Box{Lower: slices.Clone(lo[:g.Inputs]), Upper: slices.Clone(hi[:g.Inputs])}
	fresh := map[int][]graph.Value{}
	for i, layer := range g.Layers {
		if detaches(i) {
			fresh[i] = graph.Span(graph.Value(len(box.Lower)), layer.Len())
			box.Lower = append(box.Lower, lo[g.Start(i):g.Start(i+1)]...)
			box.Upper = append(box.Upper, hi[g.Start(i):g.Start(i+1)]...)
		}
	}
	detached := &graph.Graph{Inputs: len(box.Lower)}
	detached.Outputs = detached.Include(g, graph.Span(0, g.Inputs))
	for i, inputs := range fresh {
		detached.Layers[i] = graph.Sum([]float64{1}, inputs)
	}
	detached.Rankings = nil
	return detached, box
}

// Lifted is a graph of sums and ReLUs over any box, as one over a finite box. Its inputs are t·x and
// then t itself, for some t in (0, 1]. Each bias is multiplied by t, and so every value is.
type Lifted struct {
	*graph.Graph
	Box    spec.Box
	Atoms  []graph.Value // t times each atom of the goal
	Limits []graph.Value // at least 0 within the finite bounds of the box
	T      graph.Value
}

// Lift lifts a goal on the outputs of g, whose layers must all be affine or ReLU.
func Lift(g *graph.Graph, box spec.Box, atoms spec.Goal) *Lifted {
	n := g.Inputs
	l := &Lifted{Graph: &graph.Graph{Inputs: n + 1}, T: graph.Value(n)}
	outputs := l.Include(g, graph.Span(0, n))
	for i, layer := range l.Layers {
		if a, ok := layer.(*graph.Affine); ok { // its BiasErr stays, which is more than t times that
			l.Layers[i] = l.scaled(*a)
		}
	}
	var sums graph.Affine
	for row, a := range atoms {
		sums.Bias = append(sums.Bias, a.Offset)
		sums.Entries = append(sums.Entries, graph.Entry{Row: int32(row), Col: outputs[a.Row], W: a.Sign})
	}
	l.Atoms = l.Add(l.scaled(sums))

	var limits graph.Affine
	needed := l.Needs(l.Atoms)
	l.Box = spec.Box{Lower: append(slices.Repeat([]float64{-1}, n), 0), Upper: slices.Repeat([]float64{1}, n+1)}
	for i := range n {
		for _, side := range [...]struct{ sign, end float64 }{{1, box.Lower[i]}, {-1, box.Upper[i]}} {
			if needed[i] && !math.IsInf(side.end, 0) {
				limits.Entries = append(limits.Entries, graph.Entry{Row: int32(limits.Len()), Col: graph.Value(i), W: side.sign})
				limits.Bias = append(limits.Bias, -side.sign*side.end)
			}
		}
	}
	l.Limits = l.Add(l.scaled(limits))
	return l
}

func (l *Lifted) scaled(a graph.Affine) *graph.Affine {
	a.Entries = slices.Clone(a.Entries)
	for row, bias := range a.Bias {
		a.Entries = append(a.Entries, graph.Entry{Row: int32(row), Col: l.T, W: bias})
	}
	a.Bias = make([]float64, a.Len())
	return &a
}

// Lower is the input of the original graph that a point stands for.
func (l *Lifted) Lower(point []float64) []float64 {
	x := make([]float64, l.T)
	for i := range x {
		x[i] = point[i] / point[l.T]
	}
	return x
}

// Degrees gives each output the p for which scaling all inputs by any λ ≥ 0 scales it by λ^p. It is
// NaN where no p above 0 is plain from the graph's form.
func Degrees(g *graph.Graph) []float64 {
	const zero = 0 // marks a value that is always 0, which suits any degree
	degrees := make([]float64, g.Len())
	for i := range g.Inputs {
		degrees[i] = 1
	}
	for i, layer := range g.Layers {
		own := degrees[g.Start(i):g.Start(i+1)]
		switch l := layer.(type) {
		case *graph.Affine:
			l.Each(func(e graph.Entry) {
				switch d := degrees[e.Col]; {
				case e.W == 0 || d == zero:
				case own[e.Row] == zero:
					own[e.Row] = d
				case own[e.Row] != d:
					own[e.Row] = math.NaN()
				}
			})
			for row, bias := range l.Bias {
				if bias != 0 || l.BiasErr != nil && l.BiasErr[row] != 0 {
					own[row] = math.NaN()
				}
			}
		case *graph.Apply:
			for j, v := range l.In {
				own[j] = degreeOf(l.F) * degrees[v]
			}
		case *graph.Product:
			for j, a := range l.A {
				own[j] = degrees[a] + degrees[l.B[j]]
			}
		}
		for j, d := range own {
			if d*1024 != math.Floor(d*1024) || d > 1024 { // the arithmetic on degrees must stay exact
				own[j] = math.NaN()
			}
		}
	}
	return graph.Pick(degrees, g.Outputs)
}

func degreeOf(f relax.Func) float64 {
	switch {
	case f.Kind == relax.ReLU:
		return 1
	case f.Kind == relax.Sqrt:
		return 0.5
	case f.Kind == relax.Pow && f.Param > 0 && f.Param*1024 == math.Floor(f.Param*1024):
		return f.Param
	}
	return math.NaN()
}

// Faces returns the faces of a box through which a ray from the origin leaves it, among the inputs
// that are needed. It returns nil unless the box holds the origin.
func Faces(box spec.Box, needed []bool) (faces []spec.Box) {
	for i, lo := range box.Lower {
		if !needed[i] {
			continue
		}
		if lo > 0 || box.Upper[i] < 0 {
			return nil
		}
		for _, end := range [...]float64{lo, box.Upper[i]} {
			if end != 0 {
				face := spec.Box{Lower: slices.Clone(box.Lower), Upper: slices.Clone(box.Upper)}
				face.Lower[i], face.Upper[i] = end, end
				faces = append(faces, face)
			}
		}
	}
	return faces
}
