package lower

import (
	"maps"
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/ops"
)

// scope carries named tensors from node to node, in the main graph, a subgraph or a call of a function.
type scope struct {
	*core.Builder
	plans     planner
	functions map[decode.Callee]*decode.Function
	trace     *tracer

	outer     *scope                  // whose tensors a subgraph may read
	tensors   map[string]*core.Tensor // nil for one that depends on something unsupported, or that a call omits
	uses      map[string]int
	opset     int
	arguments core.Attributes // of the function that is being called
	depth     int
}

func (s *scope) find(name string) *core.Tensor {
	t, ok := s.tensors[name]
	if !ok && s.outer != nil {
		return s.outer.find(name)
	}
	return t
}

// lower lowers one node, and names its results. It gives nil if an operand is unknown.
func (s *scope) lower(source *decode.Node) []*core.Tensor {
	s.Poll()
	source = s.withArguments(source)
	function := s.functions[source.Callee()]
	var op *ops.Operator // stays nil for a call of a function of the model
	if function == nil || ops.IsStandard(source) {
		op = ops.LookUp(source, s.opset)
	}
	n := &core.Node{Builder: s.Builder, Source: source, Opset: s.opset, Uses: s.uses, RunSubgraph: s.runSubgraph}
	unknown := func(name string) bool { return s.find(name) == nil }
	if s.depth == 0 && slices.ContainsFunc(s.plans.reads(source), unknown) {
		return nil
	}
	n.Inputs = make([]*core.Tensor, len(source.Inputs))
	for i, name := range source.Inputs {
		n.Inputs[i] = s.find(name)
	}
	var results []*core.Tensor
	if op == nil {
		results = s.call(function, n)
	} else {
		results = s.traced(n, op)
	}
	for i, name := range source.Outputs {
		switch {
		case i >= len(results) && s.uses[name] > 0:
			fail.Unsupported("the use of result %d, %q,", i+1, name)
		case i < len(results) && name != "":
			s.tensors[name] = results[i]
		}
		if i < len(results) && s.uses[name] != 1 {
			results[i].Share()
		}
	}
	return results
}

// withArguments is a node of a function's body, with the attributes that it takes from the call.
func (s *scope) withArguments(source *decode.Node) *decode.Node {
	if s.depth == 0 {
		return source
	}
	resolved := *source
	resolved.Attributes = core.Attributes{}
	for name, value := range source.Attributes {
		if reference, ok := value.(decode.Reference); ok {
			value = s.arguments[string(reference)]
		}
		if value != nil {
			resolved.Attributes[name] = value
		}
	}
	return &resolved
}

// nested is an empty scope one level down.
func (s *scope) nested() *scope {
	if s.depth == decode.MaxNesting {
		fail.Invalid("subgraphs and functions are nested over the limit of %d deep", decode.MaxNesting)
	}
	inner := *s
	inner.tensors = map[string]*core.Tensor{}
	inner.depth++
	return &inner
}

func (s *scope) runSubgraph(g *decode.Graph, inputs []*core.Tensor) []*core.Tensor {
	if len(inputs) != len(g.Inputs) {
		fail.Invalid("its subgraph takes %d inputs, but gets %d", len(g.Inputs), len(inputs))
	}
	inner := s.nested()
	inner.outer = s
	return inner.run(g, inputs)
}

func (s *scope) call(function *decode.Function, n *core.Node) []*core.Tensor {
	if len(n.Inputs) > len(function.Inputs) || len(n.Source.Outputs) > len(function.Outputs) {
		fail.Invalid("it has more operands or results than its function")
	}
	inner := s.nested()
	inner.outer = nil
	inner.arguments = maps.Clone(function.Defaults)
	maps.Copy(inner.arguments, n.Source.Attributes)
	if function.Opset != 0 {
		inner.opset = function.Opset
	}
	inputs := make([]*core.Tensor, len(function.Inputs))
	copy(inputs, n.Inputs)
	return inner.run(&function.Graph, inputs)
}

// run lowers a graph in this fresh scope, and gives its outputs.
func (s *scope) run(g *decode.Graph, inputs []*core.Tensor) []*core.Tensor {
	p, err := s.plans.nested(g)
	if err != nil {
		fail.Invalid("%w", err)
	}
	s.Spend(core.NodeCost, 1+len(p.nodes)+len(g.Constants))
	s.Spend(core.BlockCost, p.links+len(inputs))
	s.uses = p.uses
	if s.outer == nil && len(p.captured) > 0 {
		fail.Invalid("%w", errUndefined(p.captured[0]))
	}
	for name, stored := range g.Constants {
		s.tensors[name] = s.Stored(stored)
	}
	for i, in := range g.Inputs {
		if s.tensors[in.Name] = inputs[i]; inputs[i] != nil {
			inputs[i].Share()
		}
	}
	for _, source := range p.nodes {
		err := fail.Catch(func() { s.lower(source) })
		if err != nil {
			fail.Invalid("node %q (%s): %w", source.Label(), source.Operator, err)
		}
	}
	outputs := make([]*core.Tensor, len(g.Outputs))
	for i, name := range g.Outputs {
		if outputs[i] = s.find(name); outputs[i] == nil {
			fail.Invalid("its result %q is an operand that was omitted", name)
		}
		outputs[i].Share()
	}
	return outputs
}
