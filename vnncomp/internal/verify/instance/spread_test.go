package instance

import (
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"deepmip/vnncomp/internal/common/suite"
	"deepmip/vnncomp/internal/testkit/fixture"
	"deepmip/vnncomp/internal/verify/onnxruntime"
)

// TestSpreadCoversOnnxruntime compares the two at random points of each benchmark's first instance.
func TestSpreadCoversOnnxruntime(t *testing.T) {
	benchmarks := os.Getenv("DEEPMIP_SPREAD_BENCHMARKS")
	if benchmarks == "" {
		t.Skip("DEEPMIP_SPREAD_BENCHMARKS names no folder of benchmarks")
	}
	fixture.Must(t, onnxruntime.Available())
	lists, err := suite.Find(benchmarks, "")
	fixture.Must(t, err)
	for _, list := range lists {
		t.Run(list.Category, func(t *testing.T) {
			instances, err := suite.ReadList(list)
			fixture.Must(t, err)
			in, err := Load(t.Context(), instances[0].Property, instances[0].Models)
			if err != nil || len(in.problem.Regions) == 0 {
				t.Skip("there is no box to draw from: ", err)
			}
			compareSpread(t, in)
		})
	}
}

func compareSpread(t *testing.T, in *Instance) {
	random := rand.New(rand.NewPCG(1, 2))
	box := in.problem.Regions[0]
	var used, widest float64
	for range 3 {
		inputs := make([]float64, len(box.Lower))
		for i, lower := range box.Lower {
			inputs[i] = lower + random.Float64()*(box.Upper[i]-lower)
		}
		inputs = cast(inputs, in.inputs)
		outputs, spread, err := in.replay(inputs)
		fixture.Must(t, err)
		actual, err := in.problem.Runtime(inputs)
		fixture.Must(t, err)
		for i, y := range cast(outputs, in.outputs) {
			if y != actual[i] {
				used = max(used, math.Abs(actual[i]-outputs[i])/spread[i])
			}
			widest = max(widest, spread[i]/max(1, math.Abs(y)))
		}
	}
	t.Logf("onnxruntime uses %.2g of a spread of up to %.2g", used, widest)
	if !(used <= 1) {
		t.Fail()
	}
}
