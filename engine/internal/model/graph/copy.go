package graph

import "slices"

// Include adds the layers of another graph, run on the given values, and returns its outputs.
// It shares the weights.
func (g *Graph) Include(other *Graph, inputs []Value) []Value {
	c := &copier{to: g, from: other, moved: slices.Clone(inputs)}
	for i := range other.Layers {
		c.add(i, c.layer(i))
	}
	return c.finish()
}

// WithCopiedArguments returns a graph of the same function in which some elementwise functions read a
// copy of their argument, made by an affine layer of its own. positions lists those arguments for each
// layer. The second result is the new number of each value.
func (g *Graph) WithCopiedArguments(positions map[int][]int) (*Graph, []Value) {
	c := &copier{to: &Graph{Inputs: g.Inputs}, from: g, moved: Span(0, g.Inputs)}
	for i := range g.Layers {
		layer := c.layer(i)
		if chosen := positions[i]; len(chosen) > 0 {
			in := layer.(*Apply).In
			arguments := make([]Value, len(chosen))
			for k, position := range chosen {
				arguments[k] = in[position]
			}
			for k, v := range c.to.Add(Sum([]float64{1}, arguments)) {
				in[chosen[k]] = v
			}
		}
		c.add(i, layer)
	}
	c.to.Outputs = c.finish()
	return c.to, c.moved
}

// copier appends the layers of one graph to another, with all that is known of them.
type copier struct {
	to, from *Graph
	moved    []Value // what each value copied so far has become
}

func (c *copier) move(values []Value) []Value {
	moved := make([]Value, len(values))
	for i, v := range values {
		moved[i] = c.moved[v]
	}
	return moved
}

// layer is a layer of the source graph that reads the copied values.
func (c *copier) layer(i int) Layer {
	switch l := c.from.Layers[i].(type) {
	case *Affine:
		a := &Affine{Bias: l.Bias, WeightErr: l.WeightErr, BiasErr: l.BiasErr}
		for _, b := range l.Blocks {
			a.Blocks = append(a.Blocks, Block{b.Rows, c.move(b.Cols), b.W})
		}
		for _, e := range l.Entries {
			a.Entries = append(a.Entries, Entry{e.Row, c.moved[e.Col], e.W})
		}
		return a
	case *Apply:
		return &Apply{l.F, c.move(l.In)}
	case *Product:
		return &Product{c.move(l.A), c.move(l.B), l.Selects}
	default:
		return l
	}
}

// add appends the copy of layer i.
func (c *copier) add(i int, layer Layer) {
	if i < len(c.from.Roundings) {
		r := c.from.Roundings[i]
		if r.Means != nil {
			r.Means = c.move(r.Means)
		}
		c.to.SetRounding(len(c.to.Layers), r)
	}
	c.moved = append(c.moved, c.to.Add(layer)...)
}

// finish copies what belongs to no one layer, and returns the outputs.
func (c *copier) finish() []Value {
	to, from := c.to, c.from
	for _, r := range from.Rankings {
		to.Rankings = append(to.Rankings, Ranking{c.move(r.In), c.move(r.Out)})
	}
	for _, p := range from.Premises {
		p.Value = c.moved[p.Value]
		to.Premises = append(to.Premises, p)
	}
	for _, guard := range from.Guards {
		guard.Value = c.moved[guard.Value]
		to.Guards = append(to.Guards, guard)
	}
	if to.Unstated == "" {
		to.Unstated = from.Unstated
	}
	return c.move(from.Outputs)
}
