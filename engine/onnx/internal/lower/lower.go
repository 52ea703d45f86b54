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

	"deepmip/engine/internal/model/graph"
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
	Variants        []graph.Variant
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

// walker lowers the main graph, and keeps what the result tells of it.
type walker struct {
	*scope
	Result
	inputGuards int // how many of the first guards are those of the inputs
}

// Options change what is lowered.
type Options struct {
	Hidden    []string // tensors to append to the outputs
	Saturate  bool     // see saturate.go
	ExactSums bool     // no variant need saturate
	Variants  bool     // find them
}

// Model lowers what the outputs and the hidden tensors of m depend on. It goes on past whatever is
// unsupported, and fails on anything invalid.
func Model(m *decode.Model, opts Options, limits Limits) (*Result, error) {
	outputs := slices.Concat(m.Outputs, opts.Hidden)
	plans := planner{}
	p, err := plans.schedule(&m.Graph, outputs)
	if err != nil {
		return nil, err
	}
	if len(p.captured) > 0 {
		return nil, errUndefined(p.captured[0])
	}
	w := &walker{scope: &scope{
		builder: newBuilder(limits, m.Budget), plans: plans, functions: m.Functions,
		tensors: map[string]*tensor{}, uses: p.uses, opset: m.Opset,
	}}
	w.Graph, w.Opset = w.graph, m.Opset
	w.saturates = opts.Saturate
	if m.Opset != 0 && (m.Opset < OldestOpset || m.Opset > NewestOpset) {
		w.Unsupported = append(w.Unsupported, fmt.Errorf("%w: export with one from %d to %d",
			decode.Unsupported(fmt.Sprint("opset ", m.Opset)), OldestOpset, NewestOpset))
	}
	for name, stored := range m.Constants {
		w.tensors[name] = w.stored(stored)
	}
	w.trace = newTracer(slices.ContainsFunc(m.Inputs, func(in decode.Input) bool { return in.Symbols != nil }), map[*tensor]bool{})
	for _, name := range m.Defaults() {
		w.trace.unfolded[w.tensors[name]] = true
	}
	for _, in := range m.Inputs {
		if err := w.note(attempt(func() { w.input(in) }), "input %q", in.Name); err != nil {
			return nil, err
		}
	}
	w.inputGuards = len(w.graph.Guards)
	for _, n := range p.nodes {
		if err := w.note(attempt(func() { w.step(n) }), "node %q (%s)", n.Label(), n.Operator); err != nil {
			return nil, err
		}
	}
	for _, name := range outputs {
		if err := w.note(attempt(func() { w.output(name) }), "output %q", name); err != nil {
			return nil, err
		}
	}
	if opts.Variants && len(w.Unsupported) == 0 {
		w.markPorts(m, opts.Hidden, p.nodes)
		if err := attempt(func() { w.findVariants(opts) }); err != nil {
			return nil, err
		}
		w.graph.Elaborate = len(w.Variants) > 0 || w.trace.isElaborate()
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
	if in.Type.Size() == 0 || in.Type == decode.BFloat16 {
		refuse("element type %v", in.Type)
	}
	if in.Shape == nil {
		fail("its shape is not declared: give it with --input-shape")
	}
	values := graph.Span(graph.Value(w.graph.Inputs), w.reserve(in.Shape...))
	w.graph.Inputs += len(values)
	if !in.Type.IsFloat() {
		least, most := in.Type.Limits()
		for _, v := range values {
			w.guard(v, least, most)
		}
	}
	w.tensors[in.Name] = &tensor{shape: in.Shape, kind: in.Type, values: values}
	w.Inputs = append(w.Inputs, port(in.Name, w.tensors[in.Name]))
}

func (w *walker) output(name string) {
	if t := w.tensors[name]; t != nil {
		w.Outputs = append(w.Outputs, port(name, w.emitOutput(t)))
	}
}

// emitOutput appends a tensor to the outputs of the graph, and returns it with its cases merged.
func (b *builder) emitOutput(t *tensor) *tensor {
	switch {
	case t.kind == decode.String:
		refuseText()
	case !t.isTensor():
		refuseWith("join its items with ConcatFromSequence, or choose tensors with --output", "a sequence or an empty optional")
	}
	t = b.plain(t)
	b.spend(elementCost, t.len())
	for _, v := range b.lift(t).values {
		b.refuseInfinite(v)
		b.graph.Outputs = append(b.graph.Outputs, v)
	}
	return t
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

// step lowers one node, and describes it unless it is constant.
func (w *walker) step(source *decode.Node) {
	w.Steps = append(w.Steps, Step{Name: source.Label(), Operator: source.Operator})
	last, before := len(w.Steps)-1, w.neurons
	results := w.lower(source)
	if results == nil {
		return
	}
	first := slices.IndexFunc(results, func(t *tensor) bool { return !t.isConstant() })
	if first < 0 {
		w.Steps = w.Steps[:last]
		return
	}
	w.Steps[last].Neurons = w.neurons - before
	if results[first].cases == nil {
		w.Steps[last].Shape = append([]int{}, results[first].shape...)
	}
}
