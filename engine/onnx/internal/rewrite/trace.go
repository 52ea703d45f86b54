package rewrite

import "deepmip/engine/onnx/internal/decode"

// Absent stands for an operand or a result that a step omits.
const Absent = -1

// Trace is a model as the optimiser first sees it: with functions and decided branches inlined,
// constants folded, and the type and shape of every tensor known.
type Trace struct {
	Tensors []Tensor
	Steps   []Step
	Outputs []int // indices of Tensors
	// Symbolic says that the model leaves some lengths open, so the optimiser may not know every shape.
	Symbolic bool
}

// Tensor describes a tensor of a trace.
type Tensor struct {
	Type  decode.Type
	Shape []int
	// Varies says that the shape is only one of several, which depend on the inputs.
	Varies bool
	// Elements reads a tensor that does not depend on the inputs. It is nil for any other.
	Elements func() []float64
	// Constant says that the optimiser knows the elements. It does not fold DequantizeLinear, or
	// rely on an initializer that a caller may override.
	Constant bool
	// Output says that the tensor is a result of the model.
	Output bool
	// Watched says that something outside the trace reads it, which may or may not be there when the model is run.
	Watched bool
}

// Step is one node of a trace.
type Step struct {
	Source *decode.Node
	Opset  int
	// In and Out are indices of Tensors. What the node's subgraphs capture follows its operands.
	In, Out []int
	// Departure says how the runtime's kernel departs from the operator's definition here, if it does.
	Departure string
}

// Program is a trace as it is run on some processor.
type Program struct {
	Nodes   []*Node // each after those that it reads
	Outputs []*Value
	// Changes lists what makes it another function than the trace, saturation aside.
	Changes []Change
	// WiderRoundings lists the roundings that are larger than those of the trace as it is written.
	WiderRoundings []WiderRounding
}

// Change is a rewrite that alters the function.
type Change struct {
	Step int
	Text string // what the runtime does, in words that fit after its name
	// Unknown says that the program does not show the new function.
	Unknown bool
}

// WiderRounding says that the kernel which takes the place of a step rounds more than the step does.
type WiderRounding struct {
	Step int
	// Mean, unless Absent, is the tensor whose square a kernel takes off the mean square to find the step's variance.
	Mean int
	// Slack is as in Kernel.
	Slack float64
}

// Kernel is how a node is computed, beyond what its operator and attributes say.
type Kernel struct {
	// Saturates says that products of uint8 and int8 are added in pairs that saturate at 16 bits.
	Saturates bool
	// Departs says that the node is computed as its step's Departure says.
	Departs bool
	// WholeWindow says that an average which counts its pads is always divided by the size of its kernel.
	WholeWindow bool
	// QuantisesRows says that a matrix product first rounds each row of its left operand to 8 bits.
	QuantisesRows bool
	// Mean, if set, says that the node's result is a variance, found as the mean square less the square of this.
	Mean *Value
	// Slack is how far off the number of steps may be before a QuantizeLinear rounds it, in unit roundoffs.
	Slack float64
	// Truncates says that the result of a QuantizeLinear may be a step off.
	Truncates bool
}
