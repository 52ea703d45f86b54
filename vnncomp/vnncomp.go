// Package vnncomp loads an instance of the VNN-COMP competition, a VNN-LIB query with its ONNX
// models, as a problem for package engine.
package vnncomp

import (
	"context"
	"io"

	"deepmip/engine"
	"deepmip/engine/onnx"
	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/verify/instance"
)

// Model is an ONNX file, and the name under which a VNN-LIB 2.0 query declares it.
type Model struct{ Name, Path string }

// Instance is a query joined with its networks. It is read-only, and safe for concurrent use.
type Instance struct{ loaded *instance.Instance }

// Load reads a query and its models, any of which may be gzipped. Each network that the query
// declares needs a model of its name, unless it is equal-to another; a single model needs no name.
// When ctx ends, Load returns promptly with an error that matches its own.
func Load(ctx context.Context, queryPath string, models []Model) (*Instance, error) {
	return LoadPorts(ctx, queryPath, models, onnx.Ports{})
}

// LoadPorts is Load with the choices that the command line has for reading a model. They apply to every
// model. The query decides Hidden and Initialized.
func LoadPorts(ctx context.Context, queryPath string, models []Model, ports onnx.Ports) (*Instance, error) {
	listed := make([]suite.Model, len(models))
	for i, m := range models {
		listed[i] = suite.Model(m)
	}
	loaded, err := instance.LoadPorts(ctx, queryPath, listed, ports)
	if err != nil {
		return nil, err
	}
	return &Instance{loaded}, nil
}

// Loader loads many queries, and keeps their models and onnxruntime sessions from one to the next. It notices a
// file that has changed. The zero value is ready for use, and it is safe for concurrent use.
type Loader struct{ models instance.Cache }

// Load is like LoadPorts, but reuses the models that l has already loaded.
func (l *Loader) Load(ctx context.Context, queryPath string, models []Model, ports onnx.Ports) (*Instance, error) {
	return LoadPorts(l.models.Begin(ctx), queryPath, models, ports)
}

// Problem is the instance as the engine takes it. Its slices are shared, and must not be changed.
func (in *Instance) Problem() engine.Problem { return in.loaded.Problem() }

// WriteWitness writes a counterexample in the format of the query's version of VNN-LIB.
func (in *Instance) WriteWitness(w io.Writer, inputs, outputs []float64) error {
	return in.loaded.WriteWitness(w, inputs, outputs)
}
