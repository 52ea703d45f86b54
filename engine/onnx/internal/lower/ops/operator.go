// Package ops holds the table of operators, in table.go. A row states everything about its operator, and no other part
// of the lowering asks for an operator by name. The lowerings are in the packages below this one, by family.
package ops

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
)

// Operator is a row of the table. It states all that the loader knows of one operator.
type Operator struct {
	domain, name string
	since        int // the first opset that has it, for the manual; 0 if every supported one does

	// A row has one of these four.
	lower    core.Lowering
	several  func(*core.Node) []*core.Tensor // a lowering with several results
	control  func(*core.Node) []*core.Tensor // one that also takes sequences, optionals, and tensors that vary by case
	excluded *exclusion                      // why there is no lowering

	inputs  int              // how many it takes at most
	floats  bool             // the first input must have a floating type
	indices core.IndexInputs // the inputs that may be computed indices

	// attributes names every attribute that the lowering honours, or that has no effect on
	// inference. "name=a|b" allows only those values. Anything else is refused.
	attributes string

	// rounding is how a runtime computes it. Without one, a model that uses it has no machine proof.
	rounding core.Rounding
	// partlyStated says that some uses of it have no machine proof in spite of that. Its lowering marks them.
	partlyStated bool
	// float32Only says that the rounding is stated for float32 alone. Its lowering marks a use with another type.
	float32Only bool
	// extra counts the roundings that a term may pass through besides those of the sum that the lowering
	// writes: in finding its weight, or in a sum of another shape. Without one, that is defaultExtra.
	extra func(inputs int) int
	// wraps reports whether an integer result may leave its type although the inputs are within theirs.
	wraps func(*core.Node) bool
	// narrow says that onnxruntime computes it rightly for 64-bit integers only while they fit 32 bits.
	narrow bool

	Plain   Plainness
	Folding Folding

	note string // for the manual
}

// defaultExtra is enough for a batch normalisation, whose weight takes the most steps to find.
const defaultExtra = 6

// exclusion is why an operator is not implemented, and a way round.
type exclusion struct{ reason, advice string }

// Plainness says when an operator counts as a layer of an ordinary perceptron or convolutional network.
// Runtimes compute those layers in well-known ways. A model with any other is also checked against onnxruntime.
type Plainness uint8

// The conditions under which an operator is plain.
const (
	Never Plainness = iota
	Always
	WithConstantFactor  // one of its first two inputs is a constant
	WithConstantDivisor // its second input is a constant
	AsOutput            // its result is an output of the model
)

// Folding says what onnxruntime does with a node before it looks for nodes to fuse.
type Folding uint8

// The ways in which a node is folded.
const (
	FoldedIfConstant Folding = iota // it becomes a constant if its inputs are
	NeverFolded                     // it stays even then
	FusedIfInteger                  // on constant integers, it may be fused before it is folded
	FromShape                       // it becomes a constant if the shape of its input is known
	Inlined                         // it gives way to its input, or to the nodes of the branch that it takes
)

// table finds a row by the operator's qualified name.
var table = sync.OnceValue(func() map[string]*Operator {
	all := rows()
	byName := make(map[string]*Operator, len(all))
	for i := range all {
		byName[all[i].qualifiedName()] = &all[i]
	}
	return byName
})

// qualifiedName is the operator's name, after that of its domain and a point unless it is a standard one.
func (op *Operator) qualifiedName() string {
	if op.domain == "" {
		return op.name
	}
	return op.domain + "." + op.name
}

// Names lists the qualified names of the implemented operators in alphabetical order.
func Names() (list []string) {
	for name, op := range table() {
		if op.excluded == nil {
			list = append(list, name)
		}
	}
	slices.Sort(list)
	return list
}

// StatesRounding reports whether the table says how a runtime rounds the operator of that qualified name, in a
// floating type such as "float32".
func StatesRounding(name, floatType string) bool {
	op := table()[name]
	return op != nil && op.rounding.Class != core.Unstated && !op.partlyStated && (!op.float32Only || floatType == "float32")
}

// IsStandard reports whether a node's operator is an implemented one of the standard domain.
func IsStandard(n *decode.Node) bool {
	op := table()[n.QualifiedOperator()]
	return n.Domain == "" && op != nil && op.excluded == nil
}

// LookUp finds a node's operator, and checks all that can be checked without its operands.
func LookUp(n *decode.Node, opset int) *Operator {
	op := table()[n.QualifiedOperator()]
	switch {
	case op == nil:
		refuseUnknown(n.Domain)
	case op.excluded != nil:
		fail.UnsupportedWith(op.excluded.reason+"; "+op.excluded.advice, "this operator")
	case opset == 0 && n.Domain == "":
		fail.Invalid("the file names no opset for it: it is cut short or damaged")
	}
	var refused []string
	for name, value := range n.Attributes {
		if problem := op.check(name, value); problem != "" {
			refused = append(refused, problem)
		}
	}
	if slices.Sort(refused); len(refused) > 0 {
		fail.Unsupported("%s", strings.Join(refused, " or "))
	}
	if len(n.Inputs) > op.inputs {
		fail.Invalid("it has %d operands, but takes at most %d", len(n.Inputs), op.inputs)
	}
	return op
}

// refuseUnknown gives up on an operator of some domain that is not in the table.
func refuseUnknown(domain string) {
	switch {
	case domain == "":
		fail.Unsupported("this operator")
	case strings.HasPrefix(domain, runtimeDomain):
		fail.UnsupportedWith("take the model from before onnxruntime optimised it", "this operator of the domain %q", domain)
	}
	fail.UnsupportedWith("export it in terms of standard operators", "an operator of the domain %q", domain)
}

// check names an attribute or its value if that is not implemented.
func (op *Operator) check(name string, value any) (problem string) {
	for entry := range strings.FieldsSeq(op.attributes) {
		known, choices, limited := strings.Cut(entry, "=")
		if known != name {
			continue
		}
		if limited && !slices.Contains(strings.Split(choices, "|"), fmt.Sprint(value)) {
			return fmt.Sprintf("%s=%v", name, value)
		}
		return ""
	}
	return "attribute " + name
}

// Run lowers a node of this operator, and returns its results.
func (op *Operator) Run(n *core.Node) []*core.Tensor {
	if op.control != nil {
		return op.control(n)
	}
	extra := defaultExtra
	if op.extra != nil {
		extra = op.extra(len(n.Source.Inputs))
	}
	return n.Run(core.Recipe{Apply: op.apply, Rounding: op.rounding, Extra: extra, Wraps: op.wraps, Narrow: op.narrow, Indices: op.indices})
}

// apply runs the lowering on operands none of which varies by case.
func (op *Operator) apply(n *core.Node) []*core.Tensor {
	if op.floats && !n.Input(0).Type.IsFloat() {
		fail.Unsupported("element type %v", n.Input(0).Type)
	}
	if op.several == nil {
		return []*core.Tensor{op.lower(n)}
	}
	results := op.several(n)
	for _, t := range results {
		t.Share() // another result may have been computed from it
	}
	return results
}
