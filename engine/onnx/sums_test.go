package onnx_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"deepmip/engine"
)

// In each model the constants add up to little in the reals. Added from left to right in float32 they give
// another result, which reaches the limit for some x from 0 to 1/4.
func TestConstantsThatCancelAreNotProvedAway(t *testing.T) {
	const terms = "[1.e8,-3,-1.e8]" // -3 in the reals, and 0 in float32
	const plusX = "; Add x:1 s"
	for text, limit := range map[string]float64{
		"s = ReduceSum " + terms + plusX:                                             0,
		"s = ReduceMean " + terms + plusX:                                            0,
		"c = CumSum " + terms + " 0; s = Gather c [2]" + plusX:                       0,
		"s = MatMul " + terms + " 3x1[1.,1,1]" + plusX:                               0,
		"s = Einsum " + terms + " [1.,1,1] equation=i,i" + plusX:                     0,
		"s = Conv 1x1x3" + terms + " 1x1x3[1.,1,1]" + plusX:                          0,
		"s = AveragePool 1x1x3" + terms + " kernel_shape=[3]" + plusX:                0,
		"s = GlobalAveragePool 1x1x3" + terms + plusX:                                0,
		"s = Sum 1.e8 -3. -1.e8" + plusX:                                             0,
		"s = Mean 1.e8 -3. -1.e8" + plusX:                                            0,
		"s = Gemm 1x2[1.e8,-1.e8] 2x1[1.,1] [-3.]" + plusX:                           0,
		"s = ScatterElements [-3.] [0,0] [1.e8,-1.e8] reduction=add" + plusX:         0,
		"s = BatchNormalization 1x1[1.e8] [1.] [-3.] [1.e8] [1.] epsilon=0." + plusX: 0,

		// A computed value joins the sum, and is lost in it.
		"a = Sub x:1 3.; Sum a 1.e8 -1.e8":                                   0,
		"a = Sub x:1 3.; Gemm 1x2[1.e8,-1.e8] 2x1[1.,1] a":                   0,
		"a = Sub x:1 3.; ScatterElements a [0,0] [1.e8,-1.e8] reduction=add": 0,

		// The last of 10,000 steps is 999.9 in the reals, and 999.803 in float32.
		"r = Range 0. 999.95 0.1; e = Gather r [9999]; s = Neg e" + plusX: -999.6,
	} {
		if got := decide(t, reaching(t, text, 0, 0.25, limit), engine.Either); got.Verdict == engine.Unsat {
			t.Errorf("%s: got unsat", text)
		}
	}
}

// The results are those of onnxruntime 1.26, whose formulas for these functions cancel.
func TestFoldedFunctionsCoverARuntime(t *testing.T) {
	for text, result := range map[string]float64{
		"Sigmoid -17.":       8.940697e-08,
		"Sigmoid -19.":       0,
		"Elu -1.e-6":         -1.013279e-06,
		"opset 20; Gelu -6.": 0,
	} {
		if value, radius := folded(t, text); math.Abs(value-result) > radius {
			t.Errorf("%s: %v is outside %v ± %v", text, result, value, radius)
		}
	}
}

// A fast transform spreads the rounding of the whole signal even over a frequency whose own sum is exact.
func TestFoldedTransformIsNotExact(t *testing.T) {
	if _, radius := folded(t, "f = DFT 1x3x1[1000.,-1000,1]; Gather f [0] axis=1"); radius < 2001*0x1p-24 {
		t.Errorf("the constant term is within %v", radius)
	}
}

func TestFoldedSumsCoverEveryOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	list := func(numbers []float32) string {
		var items []string
		for _, v := range numbers {
			items = append(items, fmt.Sprintf("%.9e", v))
		}
		return "[" + strings.Join(items, ",") + "]"
	}
	for range 200 {
		var x, w []float32
		for range 1 + random.IntN(6) {
			v := float32(math.Ldexp(float64(random.IntN(1<<random.IntN(24))), random.IntN(20)-10))
			weight := []float32{1, 3, 0.1}[random.IntN(3)]
			x, w = append(x, v, -v, random.Float32()*float32(random.IntN(2))), append(w, weight, weight, 1)
		}
		text := "MatMul " + list(x) + " " + list(w)
		sum, radius := folded(t, text)
		for range 10 {
			var got float32
			for _, i := range random.Perm(len(x)) {
				got += float32(x[i] * w[i])
			}
			if math.Abs(float64(got)-sum) > radius {
				t.Fatalf("%s: float32 gives %v, outside %v ± %v", text, got, sum, radius)
			}
		}
	}
}

func TestExactSumsStayExact(t *testing.T) {
	for text, want := range map[string]float64{
		"ReduceSum [3000.,1,-2000]":                  1001,
		"ReduceSum [0.25,-0.5,8]":                    7.75,
		"ReduceMean [1.,2,4,-8]":                     -0.25,
		"MatMul [4000.,-4000,1] [4000.,4000,7]":      7,
		"MatMul [0.1,1.e8,0.3] [1.,0,0]":             float64(float32(0.1)),
		"Gemm 1x2[300.,-300] 2x1[5.,4] [2.]":         302,
		"Sum 1. -0.99999994":                         0x1p-24,
		"Sum 1.e6 -3. -1.e6":                         -3,
		"r = Range 0. 100. 0.25; Gather r [399]":     99.75,
		"s = ReduceSum [100000001,-3]; Cast s to=11": 99999998,
	} {
		if sum, radius := folded(t, text); sum != want || radius != 0 {
			t.Errorf("%s: got %v ± %v, want exactly %v", text, sum, radius, want)
		}
	}
}

// folded loads a model whose only output is a constant, and returns that with the bound on its error.
func folded(t *testing.T, text string) (value, radius float64) {
	t.Helper()
	a := only(t, encode(text))
	if a.BiasErr != nil {
		radius = a.BiasErr[0]
	}
	return a.Bias[0], radius
}
