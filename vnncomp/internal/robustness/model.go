package robustness

import (
	"fmt"
	"math"
	"slices"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/common/half"
	"deepmip/vnncomp/internal/verify/instance"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// model is a network seen as a function of one sample. A network that was exported for a batch of
// several gets the sample in its first row, and the unchanged sample in each of the others.
type model struct {
	path    string
	ports   onnx.Ports
	summary onnx.Summary
	net     *network.Network
	run     func(inputs []float64) ([]float64, error) // in onnxruntime, for thin margins
	batch   int
	input   network.Tensor // of one sample

	// The sample's outputs are count values of the network's, from first.
	first, count int
}

func loadModel(file *onnx.File, path string, ports onnx.Ports) (*model, error) {
	net, summary, err := file.Load(ports)
	if err != nil {
		return nil, err
	}
	inputs, outputs := net.Inputs(), net.Outputs()
	if len(inputs) == 1 && len(outputs) > 1 {
		var names []string
		for _, t := range outputs {
			names = append(names, t.Name)
		}
		return nil, fmt.Errorf("%s: expected one output tensor: choose the scores among %q with --output", path, names)
	}
	if len(inputs) != 1 || len(outputs) != 1 {
		return nil, fmt.Errorf("%s: not a classifier or a regressor: expected one input tensor and one output tensor", path)
	}
	run := instance.Runtime(ports, []*network.Network{net}, onnxruntime.Model{Path: path, Inputs: inputs, Outputs: outputs, Hidden: ports.Outputs})
	return &model{path: path, ports: ports, summary: summary, net: net, run: run, batch: 1, input: inputs[0], count: outputs[0].Len()}, nil
}

// firstRow returns the model of one row of the batch, or nil if the network takes no batch.
func (m *model) firstRow() *model {
	shape := m.input.Shape
	leads := func(t network.Tensor) bool { return len(t.Shape) > 0 && t.Shape[0] == shape[0] }
	if len(shape) < 2 || shape[0] < 2 || !slices.ContainsFunc(m.net.Outputs(), leads) {
		return nil
	}
	row := *m
	row.batch = shape[0]
	row.input.Shape = slices.Concat([]int{1}, shape[1:])
	row.count /= row.batch
	return &row
}

// checkRowsApart refuses a network whose outputs for a sample change with the rest of its batch.
func (m *model) checkRowsApart(inputs []float64) error {
	alone, err := m.eval(inputs)
	if err != nil {
		return err
	}
	mixed := m.fill(inputs, inputs)
	for i := len(inputs); i < len(mixed); i++ {
		mixed[i] += math.Sin(float64(i))
	}
	outputs, err := m.net.Eval(mixed)
	if err == nil && !slices.Equal(m.own(outputs), alone) {
		err = fmt.Errorf("%s: the data has one row of the input %v, but the model mixes its rows: export it in evaluation mode, for a batch of 1", m.path, m.net.Inputs()[0].Shape)
	}
	return err
}

// fill returns the network's inputs, given the first row and that of every other.
func (m *model) fill(first, others []float64) []float64 {
	return slices.Concat(first, slices.Repeat(others, m.batch-1))
}

// rounded returns the nearest numbers of the input's type.
func (m *model) rounded(inputs []float64) []float64 {
	nearest := slices.Clone(inputs)
	for i, x := range inputs {
		switch m.input.Type {
		case "float32":
			nearest[i] = float64(float32(x))
		case "float16":
			nearest[i] = half.Round(x)
		case "integer":
			nearest[i] = math.Round(x)
		}
	}
	return nearest
}

// own picks the sample's outputs from the network's.
func (m *model) own(outputs []float64) []float64 { return outputs[m.first:][:m.count] }

func (m *model) eval(inputs []float64) ([]float64, error) {
	outputs, err := m.net.Eval(m.fill(inputs, inputs))
	if err != nil {
		return nil, err
	}
	return m.own(outputs), nil
}

// task takes a single output for a probability only if a sigmoid makes it. A logit looks just like
// a regressor's value.
func (m *model) task(opts Options) (task, error) {
	switch {
	case opts.Tolerance != nil:
		return regressor{*opts.Tolerance}, nil
	case m.count > 1 && opts.Threshold != nil:
		return nil, fmt.Errorf("%s: --threshold is for a model with one output, not %d", m.path, m.count)
	case m.count > 1:
		return scores{m.count}, nil
	case opts.Threshold != nil:
		return binary{*opts.Threshold}, nil
	}
	computing := slices.DeleteFunc(slices.Clone(m.summary.Layers), func(layer onnx.Layer) bool {
		return slices.Contains([]string{"Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Cast"}, layer.Operator)
	})
	if len(computing) > 0 && computing[len(computing)-1].Operator == "Sigmoid" {
		return binary{0.5}, nil
	}
	return nil, fmt.Errorf("%s: not a classifier with a score for each class or a final sigmoid: give --threshold 0 if its output is a logit, or --tolerance for a regressor", m.path)
}
