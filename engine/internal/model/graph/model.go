package graph

// Element is the number type of a model's input or output.
type Element uint8

// The element types.
const (
	Float32 Element = iota
	Float64
	Float16
	Integer // any integer type, or bool; outputs only
)

// Port is one input or output tensor of a model. Its values follow those of the ports before it.
type Port struct {
	Name    string
	Shape   []int
	Element Element
}

// Len is the number of values in the port.
func (p Port) Len() int {
	n := 1
	for _, d := range p.Shape {
		n *= d
	}
	return n
}

// Model is a graph with the tensors that its file declares. Its fields are hidden because the
// public network.Network has the same underlying type.
type Model struct {
	graph           *Graph
	inputs, outputs []Port
	variants        []Variant
}

// Variant is another function that a runtime may compute in place of the model as it is written,
// because its optimiser rewrites some nodes or because of the processor that it runs on.
type Variant struct {
	// Cause says what the runtime does, and names the nodes, in words that fit after "where".
	Cause string
	// Graph has the model's inputs and outputs. It is nil if the function is not known.
	Graph *Graph
}

// NewModel names the inputs and outputs of g, whose weights must not change afterwards.
func NewModel(g *Graph, inputs, outputs []Port, variants ...Variant) *Model {
	g.keepConversions()
	return &Model{graph: g, inputs: inputs, outputs: outputs, variants: variants}
}

// Graph is the model's graph.
func (m *Model) Graph() *Graph { return m.graph }

// Inputs lists the input tensors.
func (m *Model) Inputs() []Port { return m.inputs }

// Outputs lists the output tensors.
func (m *Model) Outputs() []Port { return m.outputs }

// Variants lists what a runtime may compute besides Graph. Most models have none.
func (m *Model) Variants() []Variant { return m.variants }
