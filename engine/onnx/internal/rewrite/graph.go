package rewrite

import (
	"fmt"
	"maps"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// Value is a tensor of a program.
type Value struct {
	Tensor
	// Index is its place in the trace, or Absent for one that a rewrite made.
	Index int
	// Radius is how far each element of a constant that a rewrite made may be from the one given.
	Radius float64

	producer *Node
	readers  []*Node // once for each operand
	heir     *Value  // what has taken its place
	shifted  bool    // the runtime holds these int8 as uint8
}

// Node is an operation of a program.
type Node struct {
	Operator   string // with its domain, if that is not the standard one
	Attributes attributes
	Opset      int
	In, Out    []*Value // nil where omitted
	Kernel     Kernel
	// Steps lists the steps of the trace that it stands for. The first gives it its name.
	Steps []int

	source  *decode.Node // of the first step
	removed bool
	round   int // in which it was merged from two, after which it waits for the next
}

// String names the node as the model does.
func (n *Node) String() string { return n.source.Describe() }

type attributes = map[string]any

// graph is a trace that is being rewritten.
type graph struct {
	trace     *Trace
	processor Processor
	guesses   *guesses
	nodes     []*Node
	values    []*Value // those of the trace
	changes   []Change
	wider     []WiderRounding
	round     int // of the rewrites that are repeated, from 1
	edits     int
	// quantising says that there is a DequantizeLinear, without which several rewrites cannot matter.
	quantising bool
	// transposesJoined says that a pair of transposes has become one or none.
	transposesJoined bool
}

func newGraph(t *Trace, processor Processor, guesses *guesses) *graph {
	g := &graph{trace: t, processor: processor, guesses: guesses, values: make([]*Value, len(t.Tensors))}
	for i, tensor := range t.Tensors {
		g.values[i] = &Value{Tensor: tensor, Index: i}
	}
	for i, step := range t.Steps {
		g.quantising = g.quantising || step.Source.Operator == dequantize[0]
		g.insert(&Node{
			Operator: step.Source.QualifiedOperator(), Attributes: step.Source.Attributes, Opset: step.Opset,
			In: g.valuesAt(step.In), Out: g.valuesAt(step.Out), Steps: []int{i}, source: step.Source,
		})
	}
	return g
}

func (g *graph) valuesAt(indices []int) []*Value {
	values := make([]*Value, len(indices))
	for i, index := range indices {
		if index != Absent {
			values[i] = g.values[index]
		}
	}
	return values
}

func (g *graph) insert(n *Node) {
	for _, v := range n.In {
		if v != nil {
			v.readers = append(v.readers, n)
		}
	}
	for _, v := range n.Out {
		if v != nil {
			v.producer = n
		}
	}
	g.nodes = append(g.nodes, n)
	g.edits++
}

// add makes a node on behalf of another, and returns its result, which has the type and shape of like.
func (g *graph) add(origin *Node, operator string, a attributes, like Tensor, in ...*Value) *Value {
	out := &Value{Tensor: Tensor{Type: like.Type, Shape: like.Shape}, Index: Absent}
	g.insert(&Node{
		Operator: operator, Attributes: a, Opset: origin.Opset,
		In: slices.Clone(in), Out: []*Value{out}, Steps: slices.Clip(origin.Steps), source: origin.source,
	})
	return out
}

// again makes a copy of a node with other operands.
func (g *graph) again(n *Node, like Tensor, in ...*Value) *Value {
	out := g.add(n, n.Operator, n.Attributes, like, in...)
	out.producer.Kernel = n.Kernel
	return out
}

// replace makes everything that reads a value read another, and drops the nodes that are then idle.
func (g *graph) replace(old, heir *Value) {
	for _, reader := range old.readers {
		reader.In[slices.Index(reader.In, old)] = heir
	}
	heir.readers = append(heir.readers, old.readers...)
	heir.Output, heir.Watched = heir.Output || old.Output, heir.Watched || old.Watched
	old.readers, old.heir, old.Output = nil, heir, false
	g.prune(old.producer)
	g.edits++
}

// setOperand changes one operand of a node.
func (g *graph) setOperand(n *Node, i int, v *Value) {
	old := n.In[i]
	n.In[i], v.readers = v, append(v.readers, n)
	g.release(old, n)
	g.edits++
}

func (g *graph) release(v *Value, reader *Node) {
	if v == nil {
		return
	}
	at := slices.Index(v.readers, reader)
	v.readers = slices.Delete(v.readers, at, at+1)
	g.prune(v.producer)
}

// prune removes a node that nothing reads. It keeps its operands, in case its result is watched.
func (g *graph) prune(n *Node) {
	if n == nil || n.removed || slices.ContainsFunc(n.Out, func(v *Value) bool { return v != nil && (v.Output || len(v.readers) > 0) }) {
		return
	}
	n.removed = true
	for _, v := range n.In {
		g.release(v, n)
	}
}

// each visits the nodes with one of some operators, including those that are added on the way.
func (g *graph) each(visit func(*graph, *Node), operators ...string) {
	for i := 0; i < len(g.nodes); i++ {
		if n := g.nodes[i]; !n.removed && n.is(operators...) && n.in(0) != nil && len(n.Out) > 0 && n.Out[0] != nil {
			visit(g, n)
		}
	}
}

// sole is the only node that reads v, if it has one of some operators. Otherwise it is nil.
func (g *graph) sole(v *Value, operators ...string) *Node {
	if len(v.readers) != 1 || !v.readers[0].is(operators...) || g.exposed(v) {
		return nil
	}
	return v.readers[0]
}

// exposed reports whether v is read from outside the graph.
func (g *graph) exposed(v *Value) bool { return v.Output || v.Watched && g.guesses.holds(watchersRun) }

// feeder is the node that gives v, if it has one of some operators and only one node reads v.
func (g *graph) feeder(v *Value, operators ...string) *Node {
	if n := v.from(operators...); n != nil && len(v.readers) == 1 && !g.exposed(v) {
		return n
	}
	return nil
}

// change notes that the function is now another.
func (g *graph) change(n *Node, format string, args ...any) {
	g.changes = append(g.changes, Change{Step: n.Steps[0], Text: fmt.Sprintf(format, args...)})
}

// giveUp is change for a function that the program does not show.
func (g *graph) giveUp(n *Node, format string, args ...any) {
	g.change(n, format, args...)
	g.changes[len(g.changes)-1].Unknown = true
}

// program lists the nodes that the outputs need.
func (g *graph) program() *Program {
	p := &Program{Outputs: g.valuesAt(g.trace.Outputs), Changes: g.changes, WiderRoundings: g.wider}
	listed := map[*Node]bool{}
	var need func(v *Value) *Value
	need = func(v *Value) *Value {
		for v != nil && v.heir != nil {
			v = v.heir
		}
		if v == nil || v.producer == nil || listed[v.producer] {
			return v
		}
		n := v.producer
		listed[n] = true
		for i, operand := range n.In {
			n.In[i] = need(operand)
		}
		n.Kernel.Mean = need(n.Kernel.Mean)
		p.Nodes = append(p.Nodes, n)
		return v
	}
	for i, v := range p.Outputs {
		p.Outputs[i] = need(v)
	}
	return p
}

// is reports whether a node exists and has one of some operators. With none, any will do.
func (n *Node) is(operators ...string) bool {
	return n != nil && (len(operators) == 0 || slices.Contains(operators, n.Operator))
}

// in is an operand, or nil.
func (n *Node) in(i int) *Value {
	if i < len(n.In) {
		return n.In[i]
	}
	return nil
}

func (n *Node) out() *Value { return n.Out[0] }

// other is the operand of a binary node that is not v.
func (n *Node) other(v *Value) *Value {
	if n.In[0] == v {
		return n.In[1]
	}
	return n.In[0]
}

func attribute[T any](n *Node, name string, otherwise T) T {
	if v, ok := n.Attributes[name].(T); ok {
		return v
	}
	return otherwise
}

func (n *Node) int(name string, otherwise int) int { return int(attribute(n, name, int64(otherwise))) }

// with is the node's attributes with one more.
func (n *Node) with(name string, value any) attributes {
	a := attributes{}
	maps.Copy(a, n.Attributes)
	a[name] = value
	return a
}

// from is the node that gives v, if it has one of some operators. Otherwise it is nil.
func (v *Value) from(operators ...string) *Node {
	if v == nil || !v.producer.is(operators...) {
		return nil
	}
	return v.producer
}

func (v *Value) rank() int { return len(v.Shape) }

func (v *Value) len() int {
	n := 1
	for _, length := range v.Shape {
		n *= length
	}
	return n
}

func (v *Value) isConstant() bool { return v != nil && v.Constant }

// scalar is the only element of a constant.
func (v *Value) scalar() (x float64, ok bool) {
	if !v.isConstant() || v.len() != 1 {
		return 0, false
	}
	return v.Elements()[0], true
}

func (v *Value) equals(x float64) bool {
	element, ok := v.scalar()
	return ok && element == x
}

func constant(kind decode.Type, shape []int, elements ...float64) *Value {
	return &Value{Tensor: Tensor{Type: kind, Shape: shape, Constant: true, Elements: func() []float64 { return elements }}, Index: Absent}
}

func integers(list ...int) *Value {
	elements := make([]float64, len(list))
	for i, v := range list {
		elements[i] = float64(v)
	}
	return constant(decode.Int64, []int{len(list)}, elements...)
}

// single rounds to float32. Applied to each sum, product, quotient or root, it gives float32 arithmetic.
func single(x float64) float64 { return float64(float32(x)) }
