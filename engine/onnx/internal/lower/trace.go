package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/rewrite"
)

// tracer writes down the nodes of a graph as they are lowered, for package rewrite to read. Functions
// and branches go into the trace of their caller. The body of a loop has a trace of its own.
type tracer struct {
	rewrite.Trace
	tensors []*tensor // by their index in the trace
	indices map[*tensor]int
	steps   []tracedStep
	bodies  []*tracer

	unfolded map[*tensor]bool // constants that the optimiser does not know; shared with the bodies
}

// tracedStep is what it takes to lower a step again, and to find its layers.
type tracedStep struct {
	scope       *scope
	captured    []string // by its subgraphs
	first, last int      // its layers, without last
}

func newTracer(symbolic bool, unfolded map[*tensor]bool) *tracer {
	return &tracer{Trace: rewrite.Trace{Symbolic: symbolic}, indices: map[*tensor]int{}, unfolded: unfolded}
}

// index is the place of a tensor in the trace.
func (tr *tracer) index(t *tensor) int {
	if t == nil {
		return rewrite.Absent
	}
	if i, ok := tr.indices[t]; ok {
		return i
	}
	described := rewrite.Tensor{Type: t.kind, Shape: t.shape, Varies: t.cases != nil}
	switch {
	case t.cases != nil:
		described.Shape = t.cases.tensors[0].shape
	case t.isConstant() && t.isTensor():
		described.Elements, described.Constant = t.floats, !tr.unfolded[t]
	}
	tr.indices[t] = len(tr.tensors)
	tr.tensors, tr.Tensors = append(tr.tensors, t), append(tr.Tensors, described)
	return tr.indices[t]
}

func (tr *tracer) indexAll(tensors []*tensor) []int {
	indices := make([]int, len(tensors))
	for i, t := range tensors {
		indices[i] = tr.index(t)
	}
	return indices
}

// watch notes that something outside the trace reads a tensor.
func (tr *tracer) watch(t *tensor) {
	if t != nil {
		i := tr.index(t)
		tr.Tensors[i].Watched = true
	}
}

func (tr *tracer) isFolded(t *tensor) bool { return t == nil || t.isConstant() && !tr.unfolded[t] }

// traced lowers a node, and writes it down unless the optimiser inlines or folds it.
func (s *scope) traced(n *node, op operator) []*tensor {
	tr, source := s.trace, n.source
	if op.isCall || source.Operator == "If" || source.Operator == "Identity" {
		return n.run(op)
	}
	step := tracedStep{scope: s, first: len(s.graph.Layers)}
	operands := slices.Clone(n.operands)
	if bodies := subgraphs(source); bodies != nil {
		for _, body := range bodies {
			if p := s.plans[body]; p != nil {
				step.captured = append(step.captured, p.captured...)
			}
		}
		for _, name := range step.captured {
			operands = append(operands, s.find(name))
		}
		s.trace = newTracer(tr.Symbolic, tr.unfolded)
		tr.bodies = append(tr.bodies, s.trace)
		defer func() { s.trace = tr }()
	}
	s.departure = ""
	results := n.run(op)
	step.last = len(s.graph.Layers)

	if source.Operator == "Shape" || source.Operator == "Size" {
		if tr.Symbolic {
			tr.watch(operands[0])
		}
		return results
	}
	folded := source.Operator != "DequantizeLinear" && s.departure == "" && !slices.ContainsFunc(operands, func(t *tensor) bool { return !tr.isFolded(t) })
	if folded && (source.Operator != "Div" || !results[0].isInteger()) { // such a Div may be fused before it is folded
		return results
	}
	in := tr.indexAll(operands)
	results = slices.Clone(results)
	for i, t := range results {
		if _, known := tr.indices[t]; known { // it gave an operand back, but the trace must tell the two apart
			same := *t
			results[i] = &same
		}
		if results[i].isConstant() && !folded {
			tr.unfolded[results[i]] = true
		}
		tr.index(results[i])
	}
	out := tr.indexAll(results[:min(len(results), len(source.Outputs))])
	for len(out) < len(source.Outputs) {
		out = append(out, rewrite.Absent)
	}
	tr.Steps = append(tr.Steps, rewrite.Step{Source: source, Opset: n.opset, In: in, Out: out, Departure: s.departure})
	tr.steps = append(tr.steps, step)
	return results
}

// depart notes that the runtime's kernel computes the node in another way, which the words describe.
// It reports whether that way is the one to lower.
func (n *node) depart(how string) bool {
	n.departure = how
	return n.kernel.Departs
}

// markPorts tells the trace which tensors are read from outside it.
func (w *walker) markPorts(m *decode.Model, hidden []string, scheduled []*decode.Node) {
	tr, skipped := w.trace, map[string]bool{}
	if len(scheduled) < len(m.Nodes) {
		needed := map[*decode.Node]bool{}
		for _, n := range scheduled {
			needed[n] = true
		}
		for i := range m.Nodes {
			for _, name := range m.Nodes[i].Inputs {
				if !needed[&m.Nodes[i]] {
					skipped[name] = true
					tr.watch(w.tensors[name])
				}
			}
		}
	}
	for i, name := range slices.Concat(m.Outputs, hidden) {
		at := tr.index(w.tensors[name])
		if tr.Outputs = append(tr.Outputs, at); i < len(m.Outputs) && !skipped[name] {
			tr.Tensors[at].Output = true
		} else {
			tr.Tensors[at].Watched = true
		}
	}
}

// isElaborate reports whether the trace has more than the layers of an ordinary float32 perceptron or convolutional network.
func (tr *tracer) isElaborate() bool {
	return slices.ContainsFunc(tr.Steps, func(s rewrite.Step) bool {
		if len(s.Out) == 0 || s.Out[0] == rewrite.Absent {
			return true
		}
		out := tr.Tensors[s.Out[0]]
		if out.Elements != nil { // a constant, which is judged by what reads it
			return s.Source.Operator == "DequantizeLinear" || s.Departure != ""
		}
		isStored := func(i int) bool { return tr.Tensors[s.In[i]].Elements != nil }
		isExotic := func(i int) bool {
			return i != rewrite.Absent && tr.Tensors[i].Elements == nil && tr.Tensors[i].Type != decode.Float32
		}
		if isExotic(s.Out[0]) || slices.ContainsFunc(s.In, isExotic) {
			return true
		}
		switch s.Source.QualifiedOperator() {
		case "Gemm", "MatMul", "Mul":
			return !isStored(0) && !isStored(1)
		case "Div":
			return !isStored(1)
		case "Softmax", "LogSoftmax":
			return !out.Output
		case "Conv", "ConvTranspose", "BatchNormalization", "Add", "Sub", "Sum", "Neg", "Relu", "LeakyRelu", "Sigmoid", "Tanh", "Clip",
			"MaxPool", "AveragePool", "GlobalMaxPool", "GlobalAveragePool", "ReduceMean", "ReduceSum", "Pad", "Dropout", "Cast",
			"Concat", "Slice", "Split", "Gather", "Reshape", "Flatten", "Transpose", "Squeeze", "Unsqueeze", "Expand", "Tile":
			return false
		}
		return true
	})
}
