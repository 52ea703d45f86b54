// Package instance joins a VNN-LIB query and its ONNX models. It gives the engine its problem, and
// writes and checks witnesses by the competition's rules.
package instance

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/common/textfile"
	"deepmip/vnncomp/internal/verify/cases"
	"deepmip/vnncomp/internal/verify/onnxruntime"
	"deepmip/vnnlib"
)

// Instance is a query joined with its networks. It is read-only, and safe for concurrent use.
type Instance struct {
	query   *vnnlib.Query
	problem engine.Problem
	// inputs and outputs are the networks' tensors, in the order of the problem's variables.
	inputs, outputs []network.Tensor
}

// declaresMachineTypes reports whether a query has ONNX element types, which mean machine arithmetic.
func declaresMachineTypes(query *vnnlib.Query) bool {
	return query.Version > 1 && len(query.Networks[0].Inputs) > 0 && query.Networks[0].Inputs[0].Type != "real"
}

// Load reads a query and its models. It is documented at vnncomp.Load.
func Load(ctx context.Context, queryPath string, models []suite.Model) (*Instance, error) {
	return LoadPorts(ctx, queryPath, models, onnx.Ports{})
}

// LoadPorts is Load with choices for every model. The query decides Hidden and Initialized.
func LoadPorts(ctx context.Context, queryPath string, models []suite.Model, ports onnx.Ports) (*Instance, error) {
	if len(models) == 0 {
		return nil, fmt.Errorf("%s: no model is given", queryPath)
	}
	ctx, cancel := context.WithCancel(ctx)
	files := modelFiles{}
	defer files.waitAll()
	defer cancel()
	// The models load while the query is read, on the guess that it names no hidden tensors.
	for _, m := range models {
		files.start(ctx, m.Path, ports)
	}
	query, err := readQuery(ctx, queryPath)
	if errors.Is(err, textfile.ErrBinary) {
		if _, swapErr := readQuery(ctx, models[0].Path); swapErr == nil {
			return nil, fmt.Errorf("%w; %s is a VNN-LIB query, so the model and the query seem to be swapped", err, models[0].Path)
		}
		return nil, fmt.Errorf("%w; expected a VNN-LIB query", err)
	}
	if err != nil {
		return nil, err
	}
	paths, err := assignModels(query, models)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", queryPath, err)
	}
	problem, buildErr := cases.Build(ctx, query)
	problem.Typed = declaresMachineTypes(query)
	in := &Instance{query: query, problem: problem}
	var runnable []onnxruntime.Model
	for i, declared := range query.Networks {
		net, err := files.load(ctx, paths[i], declared, ports)
		if err != nil {
			return nil, err
		}
		if err := match(declared, net, query.Version); err != nil {
			return nil, fmt.Errorf("%s does not fit %s: %w", queryPath, paths[i], err)
		}
		in.problem.Networks = append(in.problem.Networks, net)
		in.inputs, in.outputs = append(in.inputs, net.Inputs()...), append(in.outputs, net.Outputs()...)
		hidden := slices.Concat(ports.Outputs, hiddenNodes(declared))
		runnable = append(runnable, onnxruntime.Model{Path: paths[i], Inputs: net.Inputs(), Outputs: net.Outputs(), Hidden: hidden, Session: sessionOf(ctx, net)})
	}
	if buildErr != nil { // reported last, as a wrong model explains more
		return nil, fmt.Errorf("%s: %w", queryPath, buildErr)
	}
	in.problem.Runtime = Runtime(ports, in.problem.Networks, runnable...)
	if len(query.Free) > 0 {
		in.addFreeVariables()
	}
	in.problem.Accept, in.problem.Original = in.accept, in.plain
	in.problem.InputName = func(i int) string { return query.Name(vnnlib.Input, i) }
	return in, nil
}

// addFreeVariables makes the query's own variables the inputs of one more network, which a runtime does not see.
func (in *Instance) addFreeVariables() {
	var names []string
	for _, v := range in.query.Free {
		names = append(names, v.Name)
	}
	variables, run := network.Variables(names...), in.problem.Runtime
	in.problem.Networks, in.inputs = append(in.problem.Networks, variables), append(in.inputs, variables.Inputs()...)
	in.problem.Runtime = func(inputs []float64) ([]float64, error) { return run(inputs[:len(inputs)-len(names)]) }
}

// EqualNetworks names the networks that the query declares equal-to another.
func (in *Instance) EqualNetworks() (names []string) {
	for _, net := range in.query.Networks {
		if net.EqualTo != "" {
			names = append(names, net.Name)
		}
	}
	return names
}

type queryKey struct{}

// WithQuery returns a context in which Load takes a text for the query, unless that is empty. The query's path is
// then only its name in messages.
func WithQuery(ctx context.Context, text string) context.Context {
	return context.WithValue(ctx, queryKey{}, text)
}

func readQuery(ctx context.Context, path string) (*vnnlib.Query, error) {
	if text, _ := ctx.Value(queryKey{}).(string); text != "" {
		return vnnlib.Parse(ctx, path, text)
	}
	text, err := textfile.Read(ctx, path)
	if err != nil {
		return nil, err
	}
	return vnnlib.Parse(ctx, path, text)
}

// match checks a declaration against its model. Shapes need only agree in their number of
// elements, as published queries leave out dimensions of 1.
func match(declared vnnlib.Network, net *network.Network, version int) error {
	for _, side := range []struct {
		word     string
		declared []vnnlib.Tensor
		actual   []network.Tensor
	}{
		{"input", declared.Inputs, net.Inputs()},
		{"output", slices.Concat(declared.Outputs, declared.Hidden), net.Outputs()},
	} {
		if version == 1 {
			total := length(side.actual)
			if n := side.declared[0].Len(); n != total {
				return fmt.Errorf("the query declares %s, but the network has %d%s", plural(n, side.word), total, advice(side.word, n, side.actual))
			}
			continue
		}
		if extra := len(side.declared) - len(side.actual); extra != 0 {
			n := len(side.declared)
			if side.word == "output" {
				n = len(declared.Outputs)
			}
			return fmt.Errorf("network %s declares %s, but the model has %d%s", declared.Name, plural(n, side.word+" tensor"), n-extra,
				advice(side.word, 0, side.actual))
		}
		for i, t := range side.declared {
			actual := side.actual[i]
			if t.Len() != actual.Len() {
				return fmt.Errorf("%s has shape %v, but the model's %q has %v%s", t.Name, t.Shape, actual.Name, actual.Shape,
					advice(side.word, t.Len(), side.actual[i:i+1]))
			}
			whole := t.Type == "bool" || strings.Contains(t.Type, "int")
			if t.Type != "real" && t.Type != actual.Type && (!whole || actual.Type != "integer") {
				return fmt.Errorf("%s has type %s, but the model's %q is %s", t.Name, t.Type, actual.Name, actual.Type)
			}
		}
	}
	return nil
}

// advice names the flag that may make a model's inputs or outputs as many elements as a query declares.
func advice(side string, declared int, actual []network.Tensor) string {
	total := length(actual)
	mayBeSymbolic := func(t network.Tensor) bool { return slices.Contains(t.Shape, 1) }
	switch {
	case side == "output" && len(actual) > 1 && declared < total:
		var names []string
		for _, t := range actual {
			names = append(names, t.Name)
		}
		return fmt.Sprintf(": choose among %q with --output", names)
	case side == "input" && declared > total && total > 0 && declared%total == 0 && slices.ContainsFunc(actual, mayBeSymbolic):
		return ": a symbolic dimension is 1 unless --input-shape or a VNN-LIB 2.0 query gives its length"
	}
	return ""
}

// length is the number of elements in some tensors.
func length(tensors []network.Tensor) int {
	n := 0
	for _, t := range tensors {
		n += t.Len()
	}
	return n
}

func plural(n int, noun string) string {
	switch {
	case n == 1:
	case strings.HasSuffix(noun, "x"):
		noun += "es"
	default:
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
