package onnxruntime

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"deepmip/engine/network"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func needLibrary(t *testing.T) {
	t.Helper()
	err := Available()
	if err != nil && os.Getenv("DEEPMIP_ONNXRUNTIME") != "" {
		t.Fatal(err)
	}
	if err != nil {
		t.Skip(err)
	}
}

func pairs(names ...string) (tensors []network.Tensor) {
	for _, name := range names {
		tensors = append(tensors, network.Tensor{Name: name, Shape: []int{2}})
	}
	return tensors
}

// save writes a model with the input x and the output y, each of two elements.
func save(t *testing.T, name string, element int, parts ...string) Model {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	fixture.Write(t, path, fixture.Model(append(parts, fixture.Input("x", element, 2), fixture.Output("y", element, 2))...))
	return Model{Path: path, Inputs: pairs("x"), Outputs: pairs("y")}
}

func expectRun(t *testing.T, r *Runtime, inputs, want []float64) {
	t.Helper()
	got, err := r.Run(inputs)
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("at %v: got %v, %v, want %v", inputs, got, err, want)
	}
}

func TestRunComputesInTheModelsType(t *testing.T) {
	needLibrary(t)
	for element, want := range map[int][]float64{
		fixture.Float16: {2.19921875, -6},
		fixture.Float32: {float64(float32(2.2)), -6},
		fixture.Float64: {2.2, -6},
		fixture.Int32:   {2, -6},
		fixture.Int64:   {2, -6},
	} {
		expectRun(t, New(save(t, "m.onnx", element, fixture.Node("y", "Add", "x", "x"))), []float64{1.1, -3}, want)
	}
}

func TestRunFindsExternalData(t *testing.T) {
	needLibrary(t)
	for _, name := range []string{"m.onnx", "m.onnx.gz"} {
		m := save(t, name, fixture.Float32, fixture.Node("y", "Add", "x", "b"), fixture.ExternalInitializer("b", []int{2}, "b.data"))
		folder := filepath.Dir(m.Path)
		fixture.Write(t, filepath.Join(folder, "b.data"), fixture.RawData(10, 20))
		m.Path = filepath.Join(folder, "m.onnx")
		expectRun(t, New(m), []float64{1, 2}, []float64{11, 22})
	}
}

func TestRunReadsHiddenTensors(t *testing.T) {
	needLibrary(t)
	m := save(t, "m.onnx", fixture.Float32, fixture.Node("h", "Relu", "x"), fixture.Node("y", "Add", "h", "h"))
	m.Hidden = []string{"h", "y", "h"}
	m.Outputs = pairs("y", "h", "y", "h")
	expectRun(t, New(m), []float64{-1, 2}, []float64{0, 4, 0, 2, 0, 4, 0, 2})
}

func TestRunOverridesAnInitializer(t *testing.T) {
	needLibrary(t)
	m := save(t, "m.onnx", fixture.Float32, fixture.Node("y", "Sub", "x", "b"),
		fixture.Initializer("b", []int{2}, 1, 1), fixture.Input("b", fixture.Float32, 2))
	expectRun(t, New(m), []float64{5, 6}, []float64{4, 5})
	m.Inputs = pairs("b", "x")
	expectRun(t, New(m), []float64{2, 4, 5, 6}, []float64{3, 2})
}

func TestRunSeveralModelsConcurrently(t *testing.T) {
	needLibrary(t)
	r := New(save(t, "f.onnx", fixture.Float32, fixture.Node("y", "Neg", "x")), save(t, "g.onnx", fixture.Float64, fixture.Node("y", "Mul", "x", "x")))
	var group sync.WaitGroup
	for i := range 8 {
		group.Go(func() {
			for range 50 {
				x := float64(i)
				expectRun(t, r, []float64{x, 1, x, 3}, []float64{-x, -1, x * x, 9})
			}
		})
	}
	group.Wait()
}

func TestFailureAtOnePointIsNotAbsence(t *testing.T) {
	needLibrary(t)
	r := New(save(t, "m.onnx", fixture.Int64, fixture.Node("y", "Gather", "x", "x")))
	for _, inputs := range [][]float64{{0, 2}, {0}} {
		if _, err := r.Run(inputs); err == nil || errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("at %v: got the error %v", inputs, err)
		}
	}
	expectRun(t, r, []float64{1, 0}, []float64{0, 1})
}

func TestModelThatCannotBeRunIsUnsupported(t *testing.T) {
	unknownInput := save(t, "m.onnx", fixture.Float32, fixture.Node("y", "Neg", "x"))
	unknownInput.Inputs = pairs("z")
	for _, m := range []Model{save(t, "m.onnx", fixture.Float32, fixture.Node("y", "Invented", "x")), unknownInput, {Path: t.TempDir()}} {
		if _, err := New(m).Run([]float64{0, 0}); !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%s: got the error %v", m.Path, err)
		}
	}
}
