// Package onnx loads a neural network from an ONNX file, or from a .nnet file.
//
// The network means real arithmetic on the stored weights. What is not implemented is refused by
// name, with an error that matches errors.ErrUnsupported; nothing is ever ignored. Where onnxruntime
// would compute another function, because of its optimiser or of the processor, the network carries that too.
package onnx

import (
	"context"

	"deepmip/engine/network"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/ops"
)

// Load reads the model at path, or at path.gz where only that exists. The file may be compressed
// with gzip. Each name in hidden is the result of a node, and is appended to the model's outputs.
// When ctx ends it returns promptly, with an error that matches that of ctx.
func Load(ctx context.Context, path string, hidden ...string) (*network.Network, error) {
	return LoadPorts(ctx, path, Ports{Hidden: hidden})
}

// Ports chooses the inputs and outputs of a network, and how it is read.
type Ports struct {
	// Shapes gives lengths to symbolic dimensions, which otherwise count as 1. A key names an input, or
	// a dimension that gets a single length, or is empty for the only input.
	Shapes map[string][]int
	// Outputs names outputs or results of nodes, which take the place of the model's outputs.
	Outputs []string
	// Hidden names results of nodes, which are appended to the outputs.
	Hidden []string
	// Initialized keeps the model's inputs that have an initializer as inputs, in the model's order.
	// Otherwise they are constants.
	Initialized bool
	// Normalize applies the normalisation that a .nnet file states. Otherwise the network is its layers alone.
	Normalize bool
	// Saturate makes a product of uint8 and int8 add its terms in pairs that saturate at 16 bits,
	// as onnxruntime does on x86 without VNNI. Otherwise the sum is exact, as ONNX defines it.
	Saturate bool
	// ExactSums says that the model runs only where those sums are exact. With neither this nor Saturate,
	// a verdict covers both kinds of processor.
	ExactSums bool
}

// LoadPorts is Load with more choice of inputs and outputs.
func LoadPorts(ctx context.Context, path string, ports Ports) (*network.Network, error) {
	f, err := Open(ctx, path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	net, _, err := f.Load(ports)
	return net, err
}

// Operators lists the supported ONNX operators in alphabetical order.
func Operators() []string { return ops.Names() }

// StatesRounding reports whether the worst case of a runtime's rounding is known for an operator in a floating
// type: "float16", "float32" or "float64". That can depend on how the operator is used, so for a given model,
// Network.UnknownRounding has the last word.
func StatesRounding(operator, floatType string) bool { return ops.StatesRounding(operator, floatType) }

// Opsets is the range of supported opsets, both ends included.
func Opsets() (lo, hi int) { return core.OldestOpset, core.NewestOpset }

func (p Ports) apply(model *decode.Model) error {
	if p.Initialized {
		model.DropDefaults()
	}
	if p.Normalize {
		if err := model.Normalize(); err != nil {
			return err
		}
	}
	if err := model.SetShapes(p.Shapes); err != nil {
		return err
	}
	return model.SetOutputs(p.Outputs)
}
