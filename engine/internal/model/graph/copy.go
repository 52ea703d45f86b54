package graph

import "slices"

// Numbering has the number that each value of one graph has in another.
type Numbering []Value

// Of returns the new numbers of some values.
func (n Numbering) Of(values []Value) []Value {
	moved := make([]Value, len(values))
	for i, v := range values {
		moved[i] = n[v]
	}
	return moved
}

// Layer returns a copy of a layer that reads the new numbers. It shares the weights.
func (n Numbering) Layer(layer Layer) Layer {
	switch l := layer.(type) {
	case *Affine:
		a := *l
		a.Blocks, a.Entries = slices.Clone(l.Blocks), slices.Clone(l.Entries)
		for i, b := range a.Blocks {
			a.Blocks[i].Cols = n.Of(b.Cols)
		}
		for i, e := range a.Entries {
			a.Entries[i].Col = n[e.Col]
		}
		return &a
	case *Apply:
		return &Apply{l.F, n.Of(l.In)}
	case *Product:
		return &Product{n.Of(l.A), n.Of(l.B), l.Selects}
	}
	panic("graph: an unknown kind of layer")
}

// Include adds the layers of another graph, run on the given values, and returns its outputs.
// It shares the weights.
func (g *Graph) Include(other *Graph, inputs []Value) []Value {
	c := &copier{to: g, from: other, moved: slices.Clone(inputs)}
	for i, layer := range other.Layers {
		c.add(i, c.moved.Layer(layer))
	}
	return c.finish()
}

// WithCopiedArguments returns a graph of the same function in which some elementwise functions read a
// copy of their argument, made by an affine layer of its own. positions lists those arguments for each
// layer. The second result is the new number of each value.
func (g *Graph) WithCopiedArguments(positions map[int][]int) (*Graph, Numbering) {
	c := &copier{to: &Graph{Inputs: g.Inputs}, from: g, moved: Span(0, g.Inputs)}
	for i, layer := range g.Layers {
		layer = c.moved.Layer(layer)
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
	moved    Numbering // of the values copied so far
}

// add appends the copy of layer i.
func (c *copier) add(i int, layer Layer) {
	if i < len(c.from.Roundings) {
		r := c.from.Roundings[i]
		if r.Means != nil {
			r.Means = c.moved.Of(r.Means)
		}
		c.to.SetRounding(len(c.to.Layers), r)
	}
	c.moved = append(c.moved, c.to.Add(layer)...)
}

// finish copies what belongs to no one layer, and returns the outputs.
func (c *copier) finish() []Value {
	to, from := c.to, c.from
	for _, r := range from.Rankings {
		to.Rankings = append(to.Rankings, Ranking{c.moved.Of(r.In), c.moved.Of(r.Out)})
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
	return c.moved.Of(from.Outputs)
}
