package graph

import "slices"

// Operands calls visit with each value that a layer reads, once for each time it is read.
func Operands(layer Layer, visit func(Value)) {
	each := func(values []Value) {
		for _, v := range values {
			visit(v)
		}
	}
	switch l := layer.(type) {
	case *Affine:
		for _, b := range l.Blocks {
			each(b.Cols)
		}
		for _, e := range l.Entries {
			visit(e.Col)
		}
	case *Apply:
		each(l.In)
	case *Product:
		each(l.A)
		each(l.B)
	}
}

// Uses counts how often each value is read, as an output or by a layer that the outputs depend on.
// It also says which layers those are.
func (g *Graph) Uses() (uses []int32, live []bool) {
	uses, live = make([]int32, g.Len()), make([]bool, len(g.Layers))
	for _, v := range g.Outputs {
		uses[v]++
	}
	for i := len(g.Layers) - 1; i >= 0; i-- {
		for _, n := range uses[g.Start(i):g.Start(i+1)] {
			live[i] = live[i] || n > 0
		}
		if live[i] {
			Operands(g.Layers[i], func(v Value) { uses[v]++ })
		}
	}
	return uses, live
}

// Rewritten returns a graph with the values and outputs of g, whose layers may be replaced by
// others of the same length, and added to.
func (g *Graph) Rewritten() *Graph {
	return &Graph{
		Inputs: g.Inputs, Layers: append([]Layer(nil), g.Layers...), ends: g.ends[:len(g.ends):len(g.ends)],
		Outputs: g.Outputs, Rankings: g.Rankings, Premises: slices.Clip(g.Premises),
		Roundings: slices.Clone(g.Roundings), Unstated: g.Unstated, Guards: slices.Clip(g.Guards),
	}
}

// Include adds the layers of another graph, run on the given values, and returns its outputs.
// It shares the weights.
func (g *Graph) Include(other *Graph, inputs []Value) []Value {
	shift := Value(g.Len() - other.Inputs)
	moved := func(values []Value) []Value {
		out := make([]Value, len(values))
		for i, v := range values {
			if out[i] = v + shift; int(v) < other.Inputs {
				out[i] = inputs[v]
			}
		}
		return out
	}
	all := moved(Span(0, other.Len()))
	g.includeRuntime(other, len(g.Layers), moved)
	for _, layer := range other.Layers {
		switch l := layer.(type) {
		case *Affine:
			a := &Affine{Bias: l.Bias, WeightErr: l.WeightErr, BiasErr: l.BiasErr}
			for _, b := range l.Blocks {
				a.Blocks = append(a.Blocks, Block{b.Rows, moved(b.Cols), b.W})
			}
			for _, e := range l.Entries {
				a.Entries = append(a.Entries, Entry{e.Row, all[e.Col], e.W})
			}
			g.Add(a)
		case *Apply:
			g.Add(&Apply{l.F, moved(l.In)})
		case *Product:
			g.Add(&Product{moved(l.A), moved(l.B), l.Selects})
		}
	}
	for _, r := range other.Rankings {
		g.Rankings = append(g.Rankings, Ranking{moved(r.In), moved(r.Out)})
	}
	for _, p := range other.Premises {
		p.Value = all[p.Value]
		g.Premises = append(g.Premises, p)
	}
	return moved(other.Outputs)
}
