package decode

import (
	"cmp"
	"errors"
	"fmt"
)

// Graph is the main graph of a model, a subgraph of a node, or the body of a function.
type Graph struct {
	Inputs    []Input // without those that an initializer supplies
	Outputs   []string
	Constants map[string]*Tensor
	Nodes     []Node

	declared []Input // every input
}

// Input is a declared input.
type Input struct {
	Name  string
	Type  Type  // Undefined for what is not a tensor
	Shape []int // nil when undeclared; a symbolic dimension counts as 1

	// Symbols maps each axis with a symbolic dimension to its name, which may be empty.
	Symbols map[int]string
}

// Node is one operation. An omitted operand or result has the name "".
type Node struct {
	Name, Operator, Domain string
	Overload               string // tells apart functions of one name
	Inputs, Outputs        []string

	// Attributes holds float32, int64, string, slices of those, *Tensor, *Graph, Reference or Opaque.
	Attributes map[string]any
}

// Label is the node's name, or else that of its result.
func (n *Node) Label() string {
	if n.Name == "" && len(n.Outputs) > 0 {
		return n.Outputs[0]
	}
	return n.Name
}

// Describe names the node and its operator, for a message.
func (n *Node) Describe() string { return fmt.Sprintf("node %q (%s)", n.Label(), n.Operator) }

// QualifiedOperator is the operator, after its domain and a point unless that is the standard one.
func (n *Node) QualifiedOperator() string {
	if n.Domain == "" {
		return n.Operator
	}
	return n.Domain + "." + n.Operator
}

// Opaque stands for an attribute whose value is not decoded, such as a type.
type Opaque struct{}

func (m *Model) parseSubgraph(data []byte) (*Graph, error) {
	if m.depth == MaxNesting {
		return nil, fmt.Errorf("subgraphs are nested over the limit of %d deep", MaxNesting)
	}
	if err := m.Budget.Spend(graphCost); err != nil {
		return nil, err
	}
	m.depth++
	defer func() { m.depth-- }()
	g := &Graph{}
	return g, m.parseGraph(g, data)
}

// graphCost is the bytes that a subgraph or a function takes before it holds anything.
const graphCost = 4096

func (m *Model) parseGraph(g *Graph, data []byte) error {
	const nodeField, initializerField, inputField, outputField, sparseField = 1, 5, 11, 12, 15
	var nodes, inputs [][]byte
	g.Constants = map[string]*Tensor{}
	err := walk(data, func(f field) (err error) {
		switch f.id {
		case nodeField:
			nodes = append(nodes, f.bytes)
		case initializerField:
			err = m.parseInitializer(g, f.bytes)
		case inputField:
			inputs = append(inputs, f.bytes)
		case outputField:
			f, err = last(f.bytes, nameField)
			g.Outputs = append(g.Outputs, string(f.bytes))
		case sparseField:
			err = Unsupported("a sparse initializer")
		}
		if max(len(nodes), len(inputs), len(g.Constants), len(g.Outputs)) > MaxNodes {
			return fmt.Errorf("the graph is over the limit of %d nodes or tensors", MaxNodes)
		}
		if m.depth > 0 { // there may be any number of subgraphs, each within that limit
			err = cmp.Or(err, m.Budget.Spend(2*fieldCost))
		}
		return cmp.Or(err, m.Budget.Err())
	})
	if err != nil {
		return err
	}
	if len(g.Outputs) == 0 {
		return errors.New("the graph has no output")
	}
	for _, data := range inputs {
		if err := g.parseInput(data); err != nil {
			return err
		}
	}
	return m.parseNodes(g, nodes)
}

func (m *Model) parseInitializer(g *Graph, data []byte) error {
	t, err := m.parseTensor(data)
	if err != nil {
		return err
	}
	if g.Constants[t.Name] != nil {
		return fmt.Errorf("tensor %q is defined twice", t.Name)
	}
	g.Constants[t.Name] = t
	return nil
}

// nameField holds the name of a declared value, of an attribute or of a function.
const nameField = 1

func (g *Graph) parseInput(data []byte) error {
	const typeField, tensorField, elementField, shapeField, dimField = 2, 1, 1, 2, 1
	name, err := last(data, nameField)
	if err != nil {
		return err
	}
	element, err := last(data, typeField, tensorField, elementField)
	if err != nil {
		return err
	}
	shape, err := last(data, typeField, tensorField, shapeField)
	if err != nil {
		return err
	}
	in := Input{Name: string(name.bytes), Type: Type(element.number)}
	if shape.id != 0 {
		in.Shape = []int{}
	}
	err = walk(shape.bytes, func(f field) error {
		if f.id != dimField {
			return nil
		}
		return in.parseAxis(f.bytes)
	})
	g.declared = append(g.declared, in)
	if g.Constants[in.Name] == nil {
		g.Inputs = append(g.Inputs, in)
	}
	return err
}

// DropDefaults turns the inputs that an initializer supplies into inputs like the others.
func (g *Graph) DropDefaults() {
	g.Inputs = g.declared
	for _, in := range g.Inputs {
		delete(g.Constants, in.Name)
	}
}

func (in *Input) parseAxis(data []byte) error {
	const valueField, symbolField = 1, 2
	if len(in.Shape) == MaxRank {
		return fmt.Errorf("input %q is over the limit of %d axes", in.Name, MaxRank)
	}
	length, err := last(data, valueField)
	if err != nil {
		return err
	}
	if length.number >= 1 {
		in.Shape = append(in.Shape, int(length.number))
		return nil
	}
	symbol, err := last(data, symbolField)
	if in.Symbols == nil {
		in.Symbols = map[int]string{}
	}
	in.Symbols[len(in.Shape)] = string(symbol.bytes)
	in.Shape = append(in.Shape, 1)
	return err
}
