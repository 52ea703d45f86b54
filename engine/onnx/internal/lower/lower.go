// Package lower rewrites ONNX operators as the three kinds of layer of a graph.
//
// A tensor is a shape with either constants or graph values, so an operator that only moves
// elements adds no layer. Operators on constants are folded, with a bound on their rounding that
// ends up in the layers which use them. The table in table.go lists every lowering.
package lower

import (
	"errors"
	"fmt"
	"slices"

	"deepmip/engine/internal/graph"
	"deepmip/engine/onnx/internal/decode"
)

// The opsets whose operators the lowerings follow.
const (
	OldestOpset = 6
	NewestOpset = 29
)

// Limits bound single tensors, as the model's budget does their sum. Each is checked before memory is taken.
type Limits struct {
	Elements int // in one tensor that is not stored in the file
	Cases    int // combinations of the computed indices that one tensor depends on
}

// DefaultLimits leave room above VGG-16, the competition's largest model, which has 3.2 million
// elements in its widest layer.
func DefaultLimits() Limits { return Limits{Elements: 1 << 25, Cases: 1 << 14} }

// Result is a lowered model. Its graph is complete only if nothing is unsupported.
type Result struct {
	Graph           *graph.Graph
	Inputs, Outputs []graph.Port
	Opset, Weights  int
	Steps           []Step
	Unsupported     []error
}

// Step describes a node that depends on an input.
type Step struct {
	Name, Operator string
	Shape          []int
	Neurons        int
}

// Refusal is the first unsupported thing with a count of the others, or nil.
func (r *Result) Refusal() error {
	switch len(r.Unsupported) {
	case 0:
		return nil
	case 1:
		return r.Unsupported[0]
	}
	return fmt.Errorf("%w (and %d more)", r.Unsupported[0], len(r.Unsupported)-1)
}

// walker carries named tensors from node to node.
type walker struct {
	*builder
	Result
	tensors map[string]*tensor // nil for one that depends on something unsupported
	uses    map[string]int
}

// Model lowers what the outputs and the hidden tensors of m depend on. It goes on past whatever is
// unsupported, and fails on anything invalid.
func Model(m *decode.Model, hidden []string, limits Limits) (*Result, error) {
	outputs := slices.Concat(m.Outputs, hidden)
	nodes, uses, err := schedule(m, outputs)
	if err != nil {
		return nil, err
	}
	w := &walker{builder: newBuilder(limits, m.Budget), tensors: map[string]*tensor{}, uses: uses}
	w.Graph, w.Opset = w.graph, m.Opset
	if m.Opset < OldestOpset || m.Opset > NewestOpset {
		w.Unsupported = append(w.Unsupported, fmt.Errorf("%w: export with one from %d to %d",
			decode.Unsupported(fmt.Sprint("opset ", m.Opset)), OldestOpset, NewestOpset))
	}
	for name, stored := range m.Constants {
		w.tensors[name] = w.stored(stored)
	}
	for _, in := range m.Inputs {
		if err := w.note(attempt(func() { w.input(in) }), "input %q", in.Name); err != nil {
			return nil, err
		}
	}
	for _, n := range nodes {
		if err := w.note(attempt(func() { w.step(n) }), "node %q (%s)", nameOf(n), n.Operator); err != nil {
			return nil, err
		}
	}
	for _, name := range outputs {
		if err := w.note(attempt(func() { w.output(name) }), "output %q", name); err != nil {
			return nil, err
		}
	}
	result := w.Result // a copy, which keeps no tensor alive
	result.Weights = w.weights
	return &result, nil
}

// note says where an error arose. It keeps one about something unsupported, and returns any other.
func (w *walker) note(err error, place string, args ...any) error {
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%s: %w", fmt.Sprintf(place, args...), err)
	if !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	w.Unsupported = append(w.Unsupported, err)
	return nil
}

func (w *walker) input(in decode.Input) {
	if in.Type == decode.Undefined {
		refuse("an input that is not a tensor")
	}
	if in.Type != decode.Float32 && in.Type != decode.Float64 && in.Type != decode.Float16 {
		refuse("element type %v", in.Type)
	}
	if in.Shape == nil {
		fail("its shape is not declared")
	}
	values := graph.Span(graph.Value(w.graph.Inputs), w.reserve(in.Shape...))
	w.graph.Inputs += len(values)
	w.tensors[in.Name] = &tensor{shape: in.Shape, kind: in.Type, values: values}
	w.Inputs = append(w.Inputs, port(in.Name, w.tensors[in.Name]))
}

func (w *walker) output(name string) {
	t := w.tensors[name]
	if t == nil {
		return
	}
	if t.cases != nil {
		t = w.merge(t.cases)
	}
	w.spend(elementCost, t.len())
	for _, v := range w.lift(t).values {
		w.refuseInfinite(v)
		w.graph.Outputs = append(w.graph.Outputs, v)
	}
	w.Outputs = append(w.Outputs, port(name, t))
}

func port(name string, t *tensor) graph.Port {
	p := graph.Port{Name: name, Shape: t.shape, Element: graph.Integer}
	switch t.kind {
	case decode.Float32, decode.BFloat16:
		p.Element = graph.Float32
	case decode.Float64:
		p.Element = graph.Float64
	case decode.Float16:
		p.Element = graph.Float16
	}
	return p
}

// step lowers one node, unless an operand is unknown.
func (w *walker) step(source *decode.Node) {
	w.poll()
	w.Steps = append(w.Steps, Step{Name: nameOf(source), Operator: source.Operator})
	op := lookUp(source)
	n := &node{builder: w.builder, source: source, opset: w.Opset, operands: make([]*tensor, len(source.Inputs))}
	for i, name := range source.Inputs {
		if name == "" {
			continue
		}
		if n.operands[i] = w.tensors[name]; n.operands[i] == nil {
			return
		}
	}
	before := w.neurons
	results := n.run(op)
	for i, name := range source.Outputs {
		if i >= len(results) && w.uses[name] > 0 {
			refuse("the use of result %d, %q,", i+1, name)
		}
	}
	for i, name := range source.Outputs[:min(len(results), len(source.Outputs))] {
		if w.tensors[name] = results[i]; w.uses[name] != 1 {
			results[i].unbiased = nil
		}
	}
	if last := len(w.Steps) - 1; results[0].isConstant() {
		w.Steps = w.Steps[:last]
	} else if w.Steps[last].Neurons = w.neurons - before; results[0].cases == nil {
		w.Steps[last].Shape = append([]int{}, results[0].shape...)
	}
}

func nameOf(n *decode.Node) string {
	if n.Name == "" && len(n.Outputs) > 0 {
		return n.Outputs[0]
	}
	return n.Name
}
