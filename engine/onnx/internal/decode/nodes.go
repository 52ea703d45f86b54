package decode

import (
	"cmp"
	"fmt"
	"maps"

	onnxgo "github.com/owulveryck/onnx-go"
	"gonum.org/v1/gonum/graph"
	"google.golang.org/protobuf/encoding/protowire"
)

// The bytes that onnx-go takes for a field of a node, and for each byte of it.
const fieldCost, growth = 128, 4

// parseNodes hands onnx-go a model of the nodes alone, less the parts that it cannot decode.
func (m *Model) parseNodes(g *Graph, nodes [][]byte) error {
	const graphField, nodeField, outputField = 7, 1, 12
	if len(nodes) == 0 {
		return nil
	}
	g.Nodes = make([]Node, len(nodes))
	skeleton := appendMessage(nil, outputField, nil) // onnx-go insists on an output
	for i, data := range nodes {
		plain, err := m.strip(&g.Nodes[i], data)
		if err != nil {
			return fmt.Errorf("node %d: %w", i, err)
		}
		skeleton = appendMessage(skeleton, nodeField, plain)
	}
	if err := onnxgo.NewModel(&recorder{pending: g.Nodes, budget: m.Budget}).UnmarshalBinary(appendMessage(nil, graphField, skeleton)); err != nil {
		return cmp.Or(m.Budget.Err(), fmt.Errorf("%w: %w", errDamaged, err))
	}
	return nil
}

func appendMessage(dst []byte, id protowire.Number, message []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, id, protowire.BytesType), message)
}

// strip fills in what onnx-go would lose of a node, and returns the rest of its encoding. It leaves
// one slot in n.Inputs for each operand, since onnx-go invents an operand for a node with none.
func (m *Model) strip(n *Node, data []byte) (plain []byte, err error) {
	const inputField, outputField, nodeNameField, operatorField, attributeField, domainField = 1, 2, 3, 4, 5, 7
	const overloadField = 8
	n.Attributes = map[string]any{}
	outputs := 0
	err = walk(data, func(f field) error {
		if f.id != attributeField {
			if err := m.Budget.Spend(1, fieldCost+growth*len(f.whole)); err != nil {
				return err
			}
		}
		switch f.id {
		case nodeNameField:
			n.Name = string(f.bytes)
		case overloadField:
			n.Overload = string(f.bytes)
		case domainField:
			if domain := string(f.bytes); !standard(domain) {
				n.Domain = domain
			}
		case attributeField:
			kept, err := m.stripAttribute(n, f.bytes)
			if kept != nil {
				plain = appendMessage(plain, attributeField, kept)
			}
			return err
		case inputField:
			n.Inputs = append(n.Inputs, "")
			plain = append(plain, f.whole...)
		case outputField:
			outputs++
			plain = append(plain, f.whole...)
		case operatorField:
			plain = append(plain, f.whole...)
		}
		if max(len(n.Inputs), 1)*max(outputs, 1) > MaxLinks {
			return fmt.Errorf("its operands times its results are over the limit of %d", MaxLinks)
		}
		return nil
	})
	return plain, cmp.Or(err, m.Budget.Spend(8, len(n.Inputs), outputs))
}

// stripAttribute returns the encoding of an attribute of numbers or text. It stores any other in n.
func (m *Model) stripAttribute(n *Node, data []byte) (plain []byte, err error) {
	const floatField, intField, stringField, tensorField, floatsField, intsField, stringsField, typeField = 2, 3, 4, 5, 7, 8, 9, 20
	const floatType, intType, stringType, tensorType, floatsType, intsType, stringsType = 1, 2, 3, 4, 6, 7, 8
	const graphField, referenceField, graphType = 6, 21, 5
	var name string
	var reference Reference
	var kind int64
	var tensor, subgraph []byte
	err = walk(data, func(f field) error {
		switch f.id {
		case tensorField:
			tensor = f.bytes
			return nil
		case graphField:
			subgraph = f.bytes
			return nil
		case referenceField:
			reference = Reference(f.bytes)
			return nil
		case nameField:
			name = string(f.bytes)
		case typeField:
			kind = f.number
		case floatField, intField, stringField, floatsField, intsField, stringsField:
		default:
			return nil
		}
		cost := fieldCost + growth*8*len(f.whole)                             // a byte may become an int64
		if f.id == floatsField || f.id == intsField || f.id == stringsField { // a list may have a field for each element
			cost = growth * 8 * (2 + len(f.bytes))
		}
		if err := m.Budget.Spend(1, cost); err != nil {
			return err
		}
		plain = append(plain, f.whole...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if n.Attributes[name] != nil {
		return nil, fmt.Errorf("attribute %q is given twice", name)
	}
	if reference != "" {
		n.Attributes[name] = reference
		return nil, nil
	}
	n.Attributes[name] = Opaque{}
	switch kind {
	case floatType, intType, stringType, floatsType, intsType, stringsType:
		return plain, nil
	case tensorType:
		n.Attributes[name], err = m.parseTensor(tensor)
	case graphType:
		n.Attributes[name], err = m.parseSubgraph(subgraph)
	}
	return nil, err
}

// recorder is an onnx-go backend that notes each operation as it is decoded. It records edges by
// their position, because a graph would merge the two operands of Mul(x, x).
type recorder struct {
	graph.Directed        // nil: decoding never queries the graph
	pending        []Node // the first is being decoded
	values         int64
	budget         *Budget
}

// value is a named tensor, as a node of onnx-go's graph.
type value struct {
	id   int64
	name string
}

func (v *value) ID() int64           { return v.id }
func (v *value) SetName(name string) { v.name = name }
func (v *value) GetName() string     { return v.name }

func (r *recorder) NewNode() graph.Node {
	r.values++
	return &value{id: r.values}
}

func (r *recorder) AddNode(graph.Node) {}

func (r *recorder) NewWeightedEdge(_, operand graph.Node, position float64) graph.WeightedEdge {
	if inputs := r.pending[0].Inputs; int(position) < len(inputs) {
		inputs[int(position)] = operand.(*value).name
	}
	return nil
}

func (r *recorder) SetWeightedEdge(graph.WeightedEdge) {}

func (r *recorder) ApplyOperation(op onnxgo.Operation, results ...graph.Node) error {
	n := &r.pending[0]
	r.pending = r.pending[1:]
	n.Operator = op.Name
	maps.Copy(n.Attributes, op.Attributes)
	for _, result := range results {
		n.Outputs = append(n.Outputs, result.(*value).name)
	}
	return r.budget.Err()
}
