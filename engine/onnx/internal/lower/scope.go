package lower

import (
	"maps"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// scope carries named tensors from node to node, in the main graph, a subgraph or a call of a function.
type scope struct {
	*builder
	plans     planner
	functions map[decode.Callee]*decode.Function

	outer     *scope             // whose tensors a subgraph may read
	tensors   map[string]*tensor // nil for one that depends on something unsupported, or that a call omits
	uses      map[string]int
	opset     int
	arguments attributes // of the function that is being called
	depth     int
}

// runner lowers a subgraph within the scope of its node. It is an interface to keep the table of
// operators, which a scope reads, from depending on itself.
type runner interface {
	runSubgraph(g *decode.Graph, inputs []*tensor) []*tensor
}

// nodeCost is the budget for a node of a subgraph or function, which may be lowered any number of times.
const nodeCost = 1024

func (s *scope) find(name string) *tensor {
	t, ok := s.tensors[name]
	if !ok && s.outer != nil {
		return s.outer.find(name)
	}
	return t
}

// lower lowers one node, and names its results. It gives nil if an operand is unknown.
func (s *scope) lower(source *decode.Node) []*tensor {
	s.poll()
	source = s.withArguments(source)
	op := s.operator(source)
	n := &node{builder: s.builder, source: source, opset: s.opset, operands: make([]*tensor, len(source.Inputs)), uses: s.uses, scope: s}
	unknown := func(name string) bool { return s.find(name) == nil }
	if s.depth == 0 && slices.ContainsFunc(s.plans.reads(source), unknown) {
		return nil
	}
	for i, name := range source.Inputs {
		n.operands[i] = s.find(name)
	}
	results := s.traced(n, op)
	for i, name := range source.Outputs {
		switch {
		case i >= len(results) && s.uses[name] > 0:
			refuse("the use of result %d, %q,", i+1, name)
		case i < len(results) && name != "":
			s.tensors[name] = results[i]
		}
		if i < len(results) && s.uses[name] != 1 {
			results[i].unbiased = nil
		}
	}
	return results
}

// operator is the row of the table for a node, or one that calls a function of the model.
func (s *scope) operator(source *decode.Node) operator {
	function := s.functions[source.Callee()]
	if _, known := table()[source.QualifiedOperator()]; function == nil || known && source.Domain == "" {
		return lookUp(source, s.opset)
	}
	return operator{isCall: true, control: func(n *node) []*tensor { return s.call(function, n) }}
}

// withArguments is a node of a function's body, with the attributes that it takes from the call.
func (s *scope) withArguments(source *decode.Node) *decode.Node {
	if s.depth == 0 {
		return source
	}
	resolved := *source
	resolved.Attributes = attributes{}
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
		fail("subgraphs and functions are nested over the limit of %d deep", decode.MaxNesting)
	}
	inner := *s
	inner.tensors = map[string]*tensor{}
	inner.depth++
	return &inner
}

func (s *scope) runSubgraph(g *decode.Graph, inputs []*tensor) []*tensor {
	if len(inputs) != len(g.Inputs) {
		fail("its subgraph takes %d inputs, but gets %d", len(g.Inputs), len(inputs))
	}
	inner := s.nested()
	inner.outer = s
	return inner.run(g, inputs)
}

func (s *scope) call(function *decode.Function, n *node) []*tensor {
	if len(n.operands) > len(function.Inputs) || len(n.source.Outputs) > len(function.Outputs) {
		fail("it has more operands or results than its function")
	}
	inner := s.nested()
	inner.outer = nil
	inner.arguments = maps.Clone(function.Defaults)
	maps.Copy(inner.arguments, n.source.Attributes)
	if function.Opset != 0 {
		inner.opset = function.Opset
	}
	inputs := make([]*tensor, len(function.Inputs))
	copy(inputs, n.operands)
	return inner.run(&function.Graph, inputs)
}

// run lowers a graph in this fresh scope, and gives its outputs.
func (s *scope) run(g *decode.Graph, inputs []*tensor) []*tensor {
	p, err := s.plans.nested(g)
	if err != nil {
		fail("%w", err)
	}
	s.spend(nodeCost, 1+len(p.nodes)+len(g.Constants))
	s.spend(blockCost, p.links+len(inputs))
	s.uses = p.uses
	if s.outer == nil && len(p.captured) > 0 {
		fail("%w", errUndefined(p.captured[0]))
	}
	for name, stored := range g.Constants {
		s.tensors[name] = s.stored(stored)
	}
	for i, in := range g.Inputs {
		if s.tensors[in.Name] = inputs[i]; inputs[i] != nil {
			inputs[i].unbiased = nil
		}
	}
	for _, source := range p.nodes {
		err := attempt(func() { s.lower(source) })
		if err != nil {
			fail("node %q (%s): %w", source.Label(), source.Operator, err)
		}
	}
	outputs := make([]*tensor, len(g.Outputs))
	for i, name := range g.Outputs {
		if outputs[i] = s.find(name); outputs[i] == nil {
			fail("its result %q is an operand that was omitted", name)
		}
		outputs[i].unbiased = nil
	}
	return outputs
}
