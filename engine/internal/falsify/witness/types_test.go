package witness

import (
	"math"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/model/graph"
)

func TestRepresentable(t *testing.T) {
	const above, below = float64(float32(0.1)), float64(float32(0.1)) - 0x1p-27 // the neighbours of 0.1
	for name, test := range map[string]struct {
		element         graph.Element
		x, lo, hi, want float64
	}{
		"float64":             {graph.Float64, 0.1, 0, 1, 0.1},
		"nearest":             {graph.Float32, 0.1, 0, 1, above},
		"down into the range": {graph.Float32, 0.1, 0, 0.1, below},
		"up into the range":   {graph.Float32, -0.1, -0.1, 0, -below},
		"none in the range":   {graph.Float32, 0.1, 0.1, 0.1, above},
		"underflow":           {graph.Float32, 1e-60, 1e-60, 1, 0x1p-149},
		"overflow":            {graph.Float32, 1e60, 0, 1e60, math.MaxFloat32},
		"float16":             {graph.Float16, 0.1, 0, 1, 1638 * 0x1p-14},
		"float16 tie":         {graph.Float16, 2049, 0, 4096, 2048},
		"float16 underflow":   {graph.Float16, 1e-9, 1e-9, 1, 0x1p-24},
		"float16 overflow":    {graph.Float16, -1e9, -1e9, 0, -65504},
	} {
		if got := representable(test.element, test.x, test.lo, test.hi); got != test.want {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func TestRepresentableRoundsAsFloat32Does(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 10000 {
		x := math.Ldexp(2*r.Float64()-1, r.IntN(280)-155)
		if got := representable(graph.Float32, x, math.Inf(-1), math.Inf(1)); got != float64(float32(x)) {
			t.Fatalf("%v: got %v, want %v", x, got, float32(x))
		}
	}
}
