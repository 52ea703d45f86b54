package vnncomp_test

import (
	"path/filepath"
	"testing"

	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/vnncomp"
	"deepmip/vnncomp/internal/testkit/fixture"
)

func TestLoaderKeepsModelsUntilTheyChange(t *testing.T) {
	dir := fixture.Tree(t, map[string]string{
		"q.vnnlib": "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0))(assert (<= X_0 1))(assert (>= Y_0 5))",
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
