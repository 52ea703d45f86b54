// Package decode reads an ONNX file into plain Go values, without copying its weights.
//
// onnx-go decodes the nodes: their operators, operands and attributes. What it hides, misreads or
// would copy is taken from the wire format first: the opset, declared shapes, node names and
// domains, subgraphs, and every tensor.
package decode

import (
	"cmp"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
)

// The limits on a file. VGG-16, the competition's largest model, has 553 MB and 103 million weights
// in one tensor.
const (
	MaxBytes    = 1<<31 - 1 // after unpacking; also the most that protobuf allows
	MaxNodes    = 1 << 18   // and as many tensors, inputs and outputs
	MaxFields   = 1 << 24   // in one protobuf message; exporters pack long lists into one
	MaxLinks    = 1 << 20   // of a node: onnx-go links every operand to every result
	MaxRank     = 32
	MaxElements = 1 << 29
)

// Model is the main graph of an ONNX file. Its tensors point into the file until Close.
type Model struct {
	Opset     int     // of the default domain
	Inputs    []Input // without those that an initializer supplies
	Outputs   []string
	Constants map[string]*Tensor
	Nodes     []Node
	Budget    *Budget // what decoding has left for lowering

	folder   string            // where external data lies
	external map[string][]byte // the external files opened so far
	release  []func()
}

// Input is a declared input. A symbolic dimension counts as 1.
type Input struct {
	Name  string
	Type  Type  // Undefined for what is not a tensor
	Shape []int // nil when undeclared
}

// Node is one operation. An omitted operand or result has the name "".
type Node struct {
	Name, Operator, Domain string
	Inputs, Outputs        []string

	// Attributes holds float32, int64, string, slices of those, *Tensor, or Opaque.
	Attributes map[string]any
}

// Opaque stands for an attribute whose value is not decoded, such as a subgraph.
type Opaque struct{}

// Open reads the model at path, which may be compressed with gzip.
func Open(path string, budget *Budget) (*Model, error) {
	m := &Model{Budget: budget}
	data, err := m.read(path)
	if err == nil {
		err = m.parse(data)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Parse decodes a model held in memory. It can have no external data.
func Parse(data []byte, budget *Budget) (*Model, error) {
	m := &Model{Budget: budget}
	if err := m.parse(data); err != nil {
		return nil, err
	}
	return m, nil
}

// Close releases the model's files. Its tensors must not be read afterwards.
func (m *Model) Close() {
	for _, release := range m.release {
		release()
	}
	m.release = nil
}

func (m *Model) parse(data []byte) error {
	const graphField, opsetField = 7, 8
	if err := recognise(data); err != nil {
		return err
	}
	var graph []byte
	err := walk(data, func(f field) error {
		switch {
		case f.is(graphField, protowire.BytesType):
			if graph != nil {
				return errors.New("the file holds more than one graph")
			}
			graph = f.bytes
		case f.is(opsetField, protowire.BytesType):
			return m.parseOpset(f.bytes)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case graph == nil:
		return errors.New("the file holds no graph: it is cut short, or is not an ONNX model")
	case m.Opset == 0:
		return errors.New("the file names no opset: it is cut short, or is not an ONNX model")
	}
	return m.parseGraph(graph)
}

func (m *Model) parseOpset(data []byte) error {
	const domainField, versionField = 1, 2
	domain, err := last(data, domainField)
	if err != nil || !standard(string(domain.bytes)) {
		return err
	}
	version, err := last(data, versionField)
	m.Opset = int(version.number)
	return err
}

// standard reports whether a domain is that of ONNX's own operators.
func standard(domain string) bool { return domain == "" || domain == "ai.onnx" }

func (m *Model) parseGraph(data []byte) error {
	const nodeField, initializerField, inputField, outputField, sparseField = 1, 5, 11, 12, 15
	var nodes, inputs [][]byte
	m.Constants = map[string]*Tensor{}
	err := walk(data, func(f field) (err error) {
		switch f.id {
		case nodeField:
			nodes = append(nodes, f.bytes)
		case initializerField:
			err = m.parseInitializer(f.bytes)
		case inputField:
			inputs = append(inputs, f.bytes)
		case outputField:
			f, err = last(f.bytes, nameField)
			m.Outputs = append(m.Outputs, string(f.bytes))
		case sparseField:
			err = Unsupported("a sparse initializer")
		}
		if max(len(nodes), len(inputs), len(m.Constants), len(m.Outputs)) > MaxNodes {
			return fmt.Errorf("the graph is over the limit of %d nodes or tensors", MaxNodes)
		}
		return cmp.Or(err, m.Budget.Err())
	})
	if err != nil {
		return err
	}
	if len(m.Outputs) == 0 {
		return errors.New("the graph has no output")
	}
	for _, data := range inputs {
		if err := m.parseInput(data); err != nil {
			return err
		}
	}
	return m.parseNodes(nodes)
}

func (m *Model) parseInitializer(data []byte) error {
	t, err := m.parseTensor(data)
	if err != nil {
		return err
	}
	if m.Constants[t.Name] != nil {
		return fmt.Errorf("tensor %q is defined twice", t.Name)
	}
	m.Constants[t.Name] = t
	return nil
}

// nameField holds the name of a declared value or of an attribute.
const nameField = 1

func (m *Model) parseInput(data []byte) error {
	const typeField, tensorField, elementField, shapeField, dimField, valueField = 2, 1, 1, 2, 1, 1
	name, err := last(data, nameField)
	if err != nil || m.Constants[string(name.bytes)] != nil {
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
		if len(in.Shape) == MaxRank {
			return fmt.Errorf("input %q is over the limit of %d axes", in.Name, MaxRank)
		}
		dim, err := last(f.bytes, valueField)
		in.Shape = append(in.Shape, max(int(dim.number), 1))
		return err
	})
	m.Inputs = append(m.Inputs, in)
	return err
}

// Unsupported is the error for something valid that is not implemented, such as "mode=wrap".
type Unsupported string

func (u Unsupported) Error() string { return string(u) + " is not supported" }

// Is makes the error match errors.ErrUnsupported.
func (Unsupported) Is(target error) bool { return target == errors.ErrUnsupported }
