package instance

import (
	"slices"

	"deepmip/engine/network"
	"deepmip/vnnlib"
)

// Tensors says how the flat inputs and outputs divide into tensors. They have the models' types. Their
// names and shapes are the query's in version 2, and the model's in version 1, which has none.
func (in *Instance) Tensors() (inputs, outputs []network.Tensor) {
	if in.query.Version == 1 {
		return in.inputs, in.outputs
	}
	var declaredInputs, declaredOutputs []vnnlib.Tensor
	for _, declared := range in.query.Networks {
		declaredInputs = append(declaredInputs, declared.Inputs...)
		declaredOutputs = slices.Concat(declaredOutputs, declared.Outputs, declared.Hidden)
	}
	return asDeclared(in.inputs, declaredInputs), asDeclared(in.outputs, declaredOutputs)
}

func asDeclared(actual []network.Tensor, declared []vnnlib.Tensor) []network.Tensor {
	tensors := slices.Clone(actual)
	for i, t := range declared {
		tensors[i].Name = t.Name
		if !slices.Contains(t.Shape, 0) { // some files write a scalar's shape so
			tensors[i].Shape = t.Shape
		}
	}
	return tensors
}
