package instance

import (
	"errors"
	"slices"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// Runtime returns the engine.Problem.Runtime of some networks, which were loaded from the models with
// those ports. If the ports ask for the int8 sums of another kind of processor, the local onnxruntime
// computes another function than the one in question, and so counts as absent.
func Runtime(ports onnx.Ports, networks []*network.Network, models ...onnxruntime.Model) func(inputs []float64) ([]float64, error) {
	foreign := ports.Saturate && !onnxruntime.Saturates() || ports.ExactSums && onnxruntime.Saturates()
	if foreign && slices.ContainsFunc(networks, (*network.Network).MaySaturate) {
		return func([]float64) ([]float64, error) { return nil, otherProcessor{} }
	}
	return onnxruntime.New(models...).Run
}

// otherProcessor is the reason why the local onnxruntime cannot be asked.
type otherProcessor struct{}

func (otherProcessor) Error() string {
	return "onnxruntime on this processor does not add int8 products as --int8-sums says"
}

// Is makes the error match errors.ErrUnsupported.
func (otherProcessor) Is(target error) bool { return target == errors.ErrUnsupported }
