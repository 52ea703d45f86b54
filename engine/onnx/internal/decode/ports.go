package decode

import (
	"fmt"
	"maps"
	"slices"
)

// SetShapes gives lengths to symbolic dimensions. A key names an input, or a dimension that gets a
// single length, or is empty for the only input. A dimension has one length wherever its name stands.
func (g *Graph) SetShapes(shapes map[string][]int) error {
	lengths := map[string]int{}
	for _, name := range slices.Sorted(maps.Keys(shapes)) {
		if err := g.setShape(name, shapes[name], lengths); err != nil {
			return err
		}
	}
	for _, in := range g.Inputs {
		for axis, symbol := range in.Symbols {
			if length, ok := lengths[symbol]; ok {
				in.Shape[axis] = length
			}
		}
	}
	return nil
}

func (g *Graph) setShape(name string, shape []int, lengths map[string]int) error {
	if len(shape) > MaxRank || slices.ContainsFunc(shape, func(length int) bool { return length < 1 }) {
		return fmt.Errorf("the shape %v needs positive lengths, and at most %d of them", shape, MaxRank)
	}
	var names, symbols []string
	for i, in := range g.Inputs {
		if in.Name == name || name == "" && len(g.Inputs) == 1 {
			return g.Inputs[i].setShape(shape, lengths)
		}
		names = append(names, in.Name)
		symbols = slices.AppendSeq(symbols, maps.Values(in.Symbols))
	}
	switch {
	case name == "":
		return fmt.Errorf("the shape %v needs the name of its input, one of %q", shape, names)
	case !slices.Contains(symbols, name):
		return fmt.Errorf("no input or dimension is named %q: the inputs are %q", name, names)
	case len(shape) != 1:
		return fmt.Errorf("%q is a dimension, which takes one length and not %v", name, shape)
	}
	return bind(lengths, name, shape[0])
}

func (in *Input) setShape(shape []int, lengths map[string]int) error {
	if in.Shape != nil && len(in.Shape) != len(shape) {
		return fmt.Errorf("input %q has %d axes, so its shape cannot be %v", in.Name, len(in.Shape), shape)
	}
	for axis, declared := range in.Shape {
		symbol, isSymbolic := in.Symbols[axis]
		if !isSymbolic && declared != shape[axis] {
			return fmt.Errorf("input %q has the fixed length %d on axis %d, so its shape cannot be %v", in.Name, declared, axis, shape)
		}
		if err := bind(lengths, symbol, shape[axis]); err != nil {
			return err
		}
	}
	in.Shape = append([]int{}, shape...)
	return nil
}

// bind notes the length of a dimension, if that has a name.
func bind(lengths map[string]int, symbol string, length int) error {
	if before, ok := lengths[symbol]; ok && before != length {
		return fmt.Errorf("the dimension %q cannot be both %d and %d", symbol, before, length)
	}
	if symbol != "" {
		lengths[symbol] = length
	}
	return nil
}

// SetOutputs replaces the outputs, unless no name is given. Each name is an output or the result of a node.
func (g *Graph) SetOutputs(names []string) error {
	for _, name := range names {
		gives := func(n Node) bool { return slices.Contains(n.Outputs, name) }
		if name == "" || !slices.Contains(g.Outputs, name) && !slices.ContainsFunc(g.Nodes, gives) {
			return fmt.Errorf("no output or result of a node is named %q: the outputs are %q", name, g.Outputs)
		}
	}
	if len(names) > 0 {
		g.Outputs = names
	}
	return nil
}
