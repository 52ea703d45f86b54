package vnncomp_test

import (
	"path/filepath"
	"slices"
	"testing"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp"
	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

const loaderQuery = "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0))(assert (<= X_0 1))(assert (>= Y_0 5))"

func TestLoaderKeepsModelsUntilTheyChange(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{
		"q.vnnlib": loaderQuery,
		"m.onnx": fixture.Model(fixture.Input("x", fixture.Float32, 1), fixture.Output("y", fixture.Float32, 1),
			fixture.ExternalInitializer("w", []int{1}, "weights"), fixture.Node("z", "Mul", "x", "w"), fixture.Node("y", "Neg", "z")),
	})
	var loader vnncomp.Loader
	load := func(weight float32, ports onnx.Ports, want float64) *network.Network {
		t.Helper()
		fixture.Write(t, filepath.Join(dir, "weights"), fixture.RawData(weight))
		in, err := loader.Load(t.Context(), filepath.Join(dir, "q.vnnlib"), []vnncomp.Model{{Path: filepath.Join(dir, "m.onnx")}}, ports)
		fixture.Must(t, err)
		net := in.Problem().Networks[0]
		if got, _ := net.Eval([]float64{1}); got[0] != want {
			t.Errorf("with the weight %v, the output is %v, want %v", weight, got, want)
		}
		return net
	}
	first := load(1, onnx.Ports{}, -1)
	load(2, onnx.Ports{}, -2)
	load(1, onnx.Ports{Outputs: []string{"z"}}, 1)
	if load(1, onnx.Ports{}, -1) != first {
		t.Error("the same model was loaded again")
	}
	for k := range 20 {
		load(float32(10+k), onnx.Ports{}, -float64(10+k))
	}
	if load(1, onnx.Ports{}, -1) == first {
		t.Error("the loader keeps every model that it has seen")
	}
}

// A training loop overwrites its latest model, and later verifies a copy of an earlier one.
func TestLoaderRunsTheModelThatItHasLoaded(t *testing.T) {
	if err := onnxruntime.Available(); err != nil {
		t.Skip(err)
	}
	const n = 4096 // the library copies a small tensor
	for _, external := range []bool{false, true} {
		dir := fixture.Tree(t, map[string]string{"q.vnnlib": loaderQuery})
		save := func(folder string, weight float32) {
			weights := slices.Repeat([]float32{weight}, n)
			w := fixture.Initializer("w", []int{n}, weights...)
			if external {
				w = fixture.ExternalInitializer("w", []int{n}, "weights")
				fixture.Write(t, filepath.Join(dir, folder, "weights"), fixture.RawData(weights...))
			}
			fixture.Write(t, filepath.Join(dir, folder, "m.onnx"), fixture.Model(fixture.Input("x", fixture.Float32, 1),
				fixture.Output("y", fixture.Float32, 1), w, fixture.Node("z", "Mul", "x", "w"), fixture.Node("y", "ReduceMean", "z")))
		}
		var loader vnncomp.Loader
		load := func(folder string) func([]float64) ([]float64, error) {
			in, err := loader.Load(t.Context(), filepath.Join(dir, "q.vnnlib"), []vnncomp.Model{{Path: filepath.Join(dir, folder, "m.onnx")}}, onnx.Ports{})
			fixture.Must(t, err)
			return in.Problem().Runtime
		}
		save("latest", 1)
		run := load("latest")
		if external { // whose files the library goes on reading, while it reads the others at the first run
			_, err := run([]float64{1})
			fixture.Must(t, err)
		}
		save("best", 1)
		if save("latest", 2); !external {
			_, err := run([]float64{1})
			fixture.Fails(t, err, "has changed")
		}
		if got, err := load("best")([]float64{1}); err != nil || got[0] != 1 {
			t.Errorf("external %v: the copy gives %v and the error %v, want 1", external, got, err)
		}
	}
}
