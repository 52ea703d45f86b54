// Package decode reads an ONNX file into plain Go values, without copying its weights.
//
// onnx-go decodes the nodes: their operators, operands and attributes. What it hides, misreads or
// would copy is taken from the wire format first: the opset, declared shapes, node names and
// domains, subgraphs, and every tensor.
package decode

import (
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
)

// The limits on a file. VGG-16, the competition's largest model, has 553 MB and 103 million weights
// in one tensor.
const (
	MaxBytes    = 1<<31 - 1 // after unpacking; also the most that protobuf allows
	MaxNodes    = 1 << 18   // and as many tensors, inputs and outputs
	MaxFields   = 1 << 24   // in one protobuf message; exporters pack long lists into one
	MaxLinks    = 1 << 20   // of a node: onnx-go links every operand to every result
	MaxNesting  = 32        // of subgraphs and calls of functions
	MaxRank     = 32
	MaxElements = 1 << 29
)

// Model is the main graph of an ONNX file, with its functions. Its tensors point into the file until Close.
type Model struct {
	Graph
	Opset     int // of the default domain; 0 if the model names only others
	irVersion int
	Functions map[Callee]*Function
	Budget    *Budget // what decoding has left for lowering

	folder   string            // where external data lies
	external map[string][]byte // the external files opened so far
	release  []func()
	depth    int    // of the subgraph being decoded
	units    *units // of a .nnet file
}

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

// Defaults lists the initializers that a caller of the runtime may override, because they are inputs too.
func (m *Model) Defaults() (names []string) {
	const firstWithDefaults = 4 // before it, every initializer had to be an input
	for _, in := range m.declared {
		if m.irVersion >= firstWithDefaults && m.Constants[in.Name] != nil {
			names = append(names, in.Name)
		}
	}
	return names
}

// Close releases the model's files. Its tensors must not be read afterwards.
func (m *Model) Close() {
	for _, release := range m.release {
		release()
	}
	m.release = nil
}

func (m *Model) parse(data []byte) error {
	const versionField, graphField, opsetField, functionField = 1, 7, 8, 25
	if isNNet(data) {
		return m.parseNNet(data)
	}
	if err := recognise(data); err != nil {
		return err
	}
	var graph []byte
	foreign := false // an opset of another domain is named
	err := walk(data, func(f field) error {
		switch {
		case f.is(versionField, protowire.VarintType):
			m.irVersion = int(f.number)
		case f.is(graphField, protowire.BytesType):
			if graph != nil {
				return errors.New("the file holds more than one graph")
			}
			graph = f.bytes
		case f.is(opsetField, protowire.BytesType):
			version, isStandard, err := parseOpset(f.bytes)
			if isStandard {
				m.Opset = version
			}
			foreign = foreign || !isStandard
			return err
		case f.is(functionField, protowire.BytesType):
			return m.parseFunction(f.bytes)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case graph == nil:
		return errors.New("the file holds no graph: it is cut short, or is not an ONNX model")
	case m.Opset == 0 && !foreign:
		return errors.New("the file names no opset: it is cut short, or is not an ONNX model")
	}
	return m.parseGraph(&m.Graph, graph)
}

func parseOpset(data []byte) (version int, isStandard bool, err error) {
	const domainField, versionField = 1, 2
	domain, err := last(data, domainField)
	if err != nil || !standard(string(domain.bytes)) {
		return 0, false, err
	}
	number, err := last(data, versionField)
	return int(number.number), true, err
}

// standard reports whether a domain is that of ONNX's own operators.
func standard(domain string) bool { return domain == "" || domain == "ai.onnx" }

// Unsupported is the error for something valid that is not implemented, such as "mode=wrap".
type Unsupported string

func (u Unsupported) Error() string { return string(u) + " is not supported" }

// Is makes the error match errors.ErrUnsupported.
func (Unsupported) Is(target error) bool { return target == errors.ErrUnsupported }
