// Package network is a loaded neural network: its inputs and outputs, and a plain evaluator.
// Package onnx makes one from a file.
package network

import (
	"fmt"
	"slices"

	"deepmip/engine/internal/backend/eval"
	"deepmip/engine/internal/model/graph"
)

// Network is a neural network. It is read-only, and safe for concurrent use.
type Network graph.Model

// Tensor describes one input or output of a network.
type Tensor struct {
	Name  string
	Shape []int  // a symbolic dimension counts as 1
	Type  string // "float16", "float32", "float64" or "integer"
}

// Len is the number of elements.
func (t Tensor) Len() int { return graph.Port{Shape: t.Shape}.Len() }

// Variables returns a network that has a float64 input for each name, and no outputs. It gives a problem
// variables that only its constraints read.
func Variables(names ...string) *Network {
	ports := make([]graph.Port, len(names))
	for i, name := range names {
		ports[i] = graph.Port{Name: name, Element: graph.Float64}
	}
	return (*Network)(graph.NewModel(&graph.Graph{Inputs: len(names)}, ports, nil))
}

// Inputs lists the input tensors. Flattened in row-major order and joined, they are the
// network's input vector.
func (n *Network) Inputs() []Tensor { return tensors((*graph.Model)(n).Inputs()) }

// Outputs lists the output tensors, which make up the output vector in the same way.
func (n *Network) Outputs() []Tensor { return tensors((*graph.Model)(n).Outputs()) }

// UnknownRounding names a node for which the worst case of a runtime's rounding is not known. It is
// empty if there is none.
func (n *Network) UnknownRounding() string { return (*graph.Model)(n).Graph().Unstated }

// Eval computes the output vector for an input vector, in float64.
func (n *Network) Eval(input []float64) ([]float64, error) {
	g := (*graph.Model)(n).Graph()
	if len(input) != g.Inputs {
		return nil, fmt.Errorf("the network has %d inputs, not %d", g.Inputs, len(input))
	}
	return graph.Pick(eval.Values[float64](nil, eval.New(nil, g), input), g.Outputs), nil
}

func tensors(ports []graph.Port) []Tensor {
	names := [...]string{graph.Float32: "float32", graph.Float64: "float64", graph.Float16: "float16", graph.Integer: "integer"}
	list := make([]Tensor, len(ports))
	for i, p := range ports {
		list[i] = Tensor{Name: p.Name, Shape: slices.Clone(p.Shape), Type: names[p.Element]}
	}
	return list
}

// MaySaturate reports whether the network multiplies uint8 by int8, so that onnx.Ports.Saturate may change what it computes.
func (n *Network) MaySaturate() bool { return (*graph.Model)(n).Graph().Int8Products }
