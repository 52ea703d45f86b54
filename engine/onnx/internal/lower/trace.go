package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops"
	"deepmip/engine/onnx/internal/rewrite"
)

// tracer writes down the nodes of a graph as they are lowered, for package rewrite to read. Functions
// and branches go into the trace of their caller. The body of a loop has a trace of its own.
type tracer struct {
	rewrite.Trace
	tensors []*core.Tensor // by their index in the trace
	indices map[*core.Tensor]int
	steps   []tracedStep
	bodies  []*tracer

	unfolded map[*core.Tensor]bool // constants that the optimiser does not know; shared with the bodies
}

// tracedStep is what it takes to lower a step again, and to find its layers.
type tracedStep struct {
	op          *ops.Operator
	scope       *scope
	captured    []string // by its subgraphs
	first, last int      // its layers, without last
}

func newTracer(symbolic bool, unfolded map[*core.Tensor]bool) *tracer {
	return &tracer{Trace: rewrite.Trace{Symbolic: symbolic}, indices: map[*core.Tensor]int{}, unfolded: unfolded}
}

// index is the place of a tensor in the trace.
func (tr *tracer) index(t *core.Tensor) int {
	if t == nil {
		return rewrite.Absent
	}
	if i, ok := tr.indices[t]; ok {
		return i
	}
	described := rewrite.Tensor{Type: t.Type, Shape: t.Shape, Varies: t.ByCase() != nil}
	switch {
	case described.Varies:
		described.Shape = t.ByCase()[0].Shape
	case t.IsConstant() && t.IsTensor():
		described.Elements, described.Constant = t.Floats, !tr.unfolded[t]
	}
	tr.indices[t] = len(tr.tensors)
	tr.tensors, tr.Tensors = append(tr.tensors, t), append(tr.Tensors, described)
	return tr.indices[t]
}

func (tr *tracer) indexAll(tensors []*core.Tensor) []int {
	indices := make([]int, len(tensors))
	for i, t := range tensors {
		indices[i] = tr.index(t)
	}
	return indices
}

// watch notes that something outside the trace reads a tensor.
func (tr *tracer) watch(t *core.Tensor) {
	if t != nil {
		i := tr.index(t)
		tr.Tensors[i].Watched = true
	}
}

func (tr *tracer) isFolded(t *core.Tensor) bool { return t == nil || t.IsConstant() && !tr.unfolded[t] }

// traced lowers a node, and writes it down unless the optimiser inlines or folds it.
func (s *scope) traced(n *core.Node, op *ops.Operator) []*core.Tensor {
	tr, source := s.trace, n.Source
	if op.Folding == ops.Inlined {
		return op.Run(n)
	}
	step := tracedStep{op: op, scope: s, first: len(s.Graph.Layers)}
	operands := slices.Clone(n.Inputs)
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
	s.Departure = ""
	results := op.Run(n)
	step.last = len(s.Graph.Layers)

	if op.Folding == ops.FromShape {
		if tr.Symbolic {
			tr.watch(operands[0])
		}
		return results
	}
	folded := op.Folding != ops.NeverFolded && s.Departure == "" && !slices.ContainsFunc(operands, func(t *core.Tensor) bool { return !tr.isFolded(t) })
	if folded && (op.Folding != ops.FusedIfInteger || !results[0].IsInteger()) {
		return results
	}
	in := tr.indexAll(operands)
	results = slices.Clone(results)
	for i, t := range results {
		if _, known := tr.indices[t]; known { // it gave an operand back, but the trace must tell the two apart
			same := *t
			results[i] = &same
		}
		if results[i].IsConstant() && !folded {
			tr.unfolded[results[i]] = true
		}
		tr.index(results[i])
	}
	out := tr.indexAll(results[:min(len(results), len(source.Outputs))])
	for len(out) < len(source.Outputs) {
		out = append(out, rewrite.Absent)
	}
	tr.Steps = append(tr.Steps, rewrite.Step{Source: source, Opset: n.Opset, In: in, Out: out, Departure: s.Departure})
	tr.steps = append(tr.steps, step)
	return results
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

// isElaborate reports whether the trace has more than the layers of an ordinary float32 perceptron or convolutional
// network.
func (tr *tracer) isElaborate() bool {
	for i, step := range tr.Steps {
		if !tr.isPlain(step, tr.steps[i].op) {
			return true
		}
	}
	return false
}

func (tr *tracer) isPlain(s rewrite.Step, op *ops.Operator) bool {
	if len(s.Out) == 0 || s.Out[0] == rewrite.Absent {
		return false
	}
	out := tr.Tensors[s.Out[0]]
	if out.Elements != nil { // a constant, which is judged by what reads it
		return op.Folding != ops.NeverFolded && s.Departure == ""
	}
	isStored := func(i int) bool { return tr.Tensors[s.In[i]].Elements != nil }
	hasOtherType := func(i int) bool {
		return i != rewrite.Absent && tr.Tensors[i].Elements == nil && tr.Tensors[i].Type != decode.Float32
	}
	if hasOtherType(s.Out[0]) || slices.ContainsFunc(s.In, hasOtherType) {
		return false
	}
	switch op.Plain {
	case ops.WithConstantFactor:
		return isStored(0) || isStored(1)
	case ops.WithConstantDivisor:
		return isStored(1)
	case ops.AsOutput:
		return out.Output
	}
	return op.Plain == ops.Always
}
