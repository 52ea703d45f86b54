// Package lower turns a decoded ONNX model into a graph of affine layers, elementwise functions and products.
//
// This package walks the model: it orders the nodes, carries tensors from one to the next by name, enters subgraphs
// and functions, and lowers the model again for each variant that onnxruntime may compute. It knows no operator. Each
// is a row of the table in package ops, and is lowered by the package of its family under ops. Those lowerings are
// written in the operations of package core.
package lower

import (
	"errors"
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
)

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
	result      Result
	inputGuards int // how many of the first guards are those of the inputs
}

// Options change what is lowered.
type Options struct {
	Hidden    []string // tensors to append to the outputs
	Saturate  bool     // products of uint8 and int8 saturate, as on x86 without VNNI
	ExactSums bool     // the model never runs on such a processor, so no variant saturates
	Variants  bool     // also lower each other function that onnxruntime may compute
}

// Model lowers what the outputs and the hidden tensors of m depend on. It goes on past whatever is
// unsupported, and fails on anything invalid.
func Model(m *decode.Model, opts Options, limits core.Limits) (*Result, error) {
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
		Builder: core.NewBuilder(limits, m.Budget), plans: plans, functions: m.Functions,
		tensors: map[string]*core.Tensor{}, uses: p.uses, opset: m.Opset,
	}}
	w.result.Graph, w.result.Opset = w.Graph, m.Opset
	w.Saturates = opts.Saturate
	if m.Opset != 0 && usesOpset(m) && (m.Opset < core.OldestOpset || m.Opset > core.NewestOpset) {
		w.result.Unsupported = append(w.result.Unsupported, fmt.Errorf("%w: export with one from %d to %d",
			decode.Unsupported(fmt.Sprint("opset ", m.Opset)), core.OldestOpset, core.NewestOpset))
	}
	for name, stored := range m.Constants {
		w.tensors[name] = w.Stored(stored)
	}
	w.trace = newTracer(slices.ContainsFunc(m.Inputs, func(in decode.Input) bool { return in.Symbols != nil }), map[*core.Tensor]bool{})
	for _, name := range m.Defaults() {
		w.trace.unfolded[w.tensors[name]] = true
	}
	for _, in := range m.Inputs {
		if err := w.locate(fail.Catch(func() { w.input(in) }), "input %q", in.Name); err != nil {
			return nil, err
		}
	}
	w.inputGuards = len(w.Graph.Guards)
	for _, n := range p.nodes {
		if err := w.locate(fail.Catch(func() { w.step(n) }), "node %q (%s)", n.Label(), n.Operator); err != nil {
			return nil, err
		}
	}
	for _, name := range outputs {
		if err := w.locate(fail.Catch(func() { w.output(name) }), "output %q", name); err != nil {
			return nil, err
		}
	}
	if opts.Variants && len(w.result.Unsupported) == 0 {
		w.markPorts(m, opts.Hidden, p.nodes)
		if err := fail.Catch(func() { w.findVariants(opts) }); err != nil {
			return nil, err
		}
		w.Graph.Elaborate = len(w.result.Variants) > 0 || w.trace.isElaborate()
	}
	result := w.result // a copy, which keeps no tensor alive
	result.Weights = w.Weights
	return &result, nil
}

// locate says where an error arose. It keeps one about something unsupported, and returns any other.
func (w *walker) locate(err error, place string, args ...any) error {
	if err == nil {
		return nil
	}
	err = fmt.Errorf("%s: %w", fmt.Sprintf(place, args...), err)
	if !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	w.result.Unsupported = append(w.result.Unsupported, err)
	return nil
}

func (w *walker) input(in decode.Input) {
	if in.Type == decode.Undefined {
		fail.Unsupported("an input that is not a tensor")
	}
	if in.Type.Size() == 0 || in.Type == decode.BFloat16 {
		fail.Unsupported("element type %v", in.Type)
	}
	if in.Shape == nil {
		fail.Invalid("its shape is not declared: give it with --input-shape")
	}
	w.tensors[in.Name] = w.AddInput(in.Type, in.Shape)
	w.result.Inputs = append(w.result.Inputs, port(in.Name, w.tensors[in.Name]))
}

func (w *walker) output(name string) {
	if t := w.tensors[name]; t != nil {
		w.result.Outputs = append(w.result.Outputs, port(name, w.AddOutput(t)))
	}
}

// usesOpset reports whether the version of the standard operators can matter. Converters of trees state version 1 for
// a model that has none of them, or only Identity.
func usesOpset(m *decode.Model) bool {
	return len(m.Functions) > 0 || slices.ContainsFunc(m.Nodes, func(n decode.Node) bool { return n.Domain == "" && n.Operator != "Identity" })
}

func port(name string, t *core.Tensor) graph.Port {
	p := graph.Port{Name: name, Shape: t.Shape, Element: graph.Integer}
	switch t.Type {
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
	w.result.Steps = append(w.result.Steps, Step{Name: source.Label(), Operator: source.Operator})
	last, before := len(w.result.Steps)-1, w.Neurons
	results := w.lower(source)
	if results == nil {
		return
	}
	first := slices.IndexFunc(results, func(t *core.Tensor) bool { return !t.IsConstant() })
	if first < 0 {
		w.result.Steps = w.result.Steps[:last]
		return
	}
	w.result.Steps[last].Neurons = w.Neurons - before
	if results[first].ByCase() == nil {
		w.result.Steps[last].Shape = append([]int{}, results[first].Shape...)
	}
}
