package onnx_test

import (
	"math"
	"math/big"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/decode"
)

// only is the layer of a model that must have exactly one.
func only(t *testing.T, data []byte) *graph.Affine {
	t.Helper()
	layers := graphOf(load(t, data)).Layers
	if len(layers) != 1 {
		t.Fatalf("got %d layers, want 1", len(layers))
	}
	return layers[0].(*graph.Affine)
}

func TestMovingAddsNoLayer(t *testing.T) {
	text := "a = Transpose x:2x3; b = Concat a a axis=0; c = Slice b [1] [4]; d = Tile c [1,2]; e = Resize d _ [2.,1]; Gather e 0"
	if layers := graphOf(load(t, encode(text))).Layers; len(layers) != 0 {
		t.Errorf("got %d layers", len(layers))
	}
}

func TestExactNumbersCarryNoError(t *testing.T) {
	for _, text := range []string{
		"h = MatMul x:2 2x1[0.1,0.2]; Add h 0.3",
		"Gemm x:1x1 1x1[0.1] 0.2 alpha=0.3 beta=0.7",
		"Div x:1 8.",
		"AveragePool x:1x1x4 kernel_shape=[4]",
		"BatchNormalization x:1x1 [3.] [1.] [0.5] [3.75] epsilon=0.25",
	} {
		if a := only(t, encode(text)); a.WeightErr != 0 || a.BiasErr != nil {
			t.Errorf("%s: errors %v and %v", text, a.WeightErr, a.BiasErr)
		}
	}
}

func TestRoundedNumbersCarryTheirError(t *testing.T) {
	encloses := func(held, err float64, truth *big.Rat) bool {
		gap := new(big.Rat).Sub(new(big.Rat).SetFloat64(held), truth)
		return gap.Abs(gap).Cmp(new(big.Rat).SetFloat64(err)) <= 0 && err < 1e-14
	}
	for text, want := range map[string]struct{ weight, bias *big.Rat }{
		"Div x:1 3.": {big.NewRat(1, 3), new(big.Rat)},
		"AveragePool x:1x1x3x3 kernel_shape=[3,3]":                {big.NewRat(1, 9), new(big.Rat)},
		"BatchNormalization x:1x1 [1.] [1.] [1.] [8.] epsilon=1.": {big.NewRat(1, 3), big.NewRat(2, 3)},
	} {
		a := only(t, encode(text))
		var weight, biasErr float64
		if len(a.Blocks) > 0 {
			weight = a.Blocks[0].W.Data()[0]
		} else {
			weight = a.Entries[0].W
		}
		if a.BiasErr != nil {
			biasErr = a.BiasErr[0]
		}
		if !encloses(weight, a.WeightErr*math.Abs(weight), want.weight) || !encloses(a.Bias[0], biasErr, want.bias) {
			t.Errorf("%s: weight %v within %v of itself, bias %v within %v; want %v", text, weight, a.WeightErr, a.Bias[0], biasErr, want)
		}
	}
}

func TestConvolutionSharesWeights(t *testing.T) {
	a := only(t, new(model).initializer(floatTensor("w", []int{4, 2, 3, 3}, sample(72))).nodes("Conv x:1x2x6x6 w pads=[1,1,1,1]").encode())
	patterns := map[*graph.Weights]bool{}
	for pixel, b := range a.Blocks {
		patterns[b.W] = true
		if want := []int32{int32(pixel), int32(pixel + 36), int32(pixel + 72), int32(pixel + 108)}; !slices.Equal(b.Rows, want) {
			t.Errorf("block %d has rows %v, want %v", pixel, b.Rows, want)
		}
	}
	if len(a.Blocks) != 36 || len(patterns) != 9 {
		t.Errorf("got %d blocks with %d matrices, want 36 with 9", len(a.Blocks), len(patterns))
	}
}

func TestSparseWeightsStaySparse(t *testing.T) {
	const rows, cols = 70, 50
	random := rand.New(rand.NewPCG(1, 2))
	w, x, want := make([]float64, rows*cols), sample(rows), make([]float64, cols)
	for _, i := range append(random.Perm(rows*cols - 1)[:99], rows*cols-1) {
		w[i] = float64(1 + random.IntN(9))
		want[i%cols] += w[i] * x[i/cols]
	}
	for _, text := range []string{"MatMul x:70 w", "Gemm w x:70x1 transA=1", "v = Transpose w; Gemm x:1x70 v transB=1"} {
		data := new(model).initializer(floatTensor("w", []int{rows, cols}, w)).nodes(text).encode()
		if a := only(t, data); len(a.Blocks) != 0 || len(a.Entries) != 100 {
			t.Errorf("%s: got %d blocks and %d entries", text, len(a.Blocks), len(a.Entries))
		}
		expect(t, load(t, data), x, want...)
	}
}

func TestNegativeZerosStaySparse(t *testing.T) {
	w := slices.Repeat([]float64{math.Copysign(0, -1)}, 64*64)
	w[65] = -2
	for _, text := range []string{"MatMul x:64 w", "v = Transpose w; MatMul x:64 v"} {
		a := only(t, new(model).initializer(floatTensor("w", []int{64, 64}, w)).nodes(text).encode())
		if len(a.Blocks) != 0 || !slices.Equal(a.Entries, []graph.Entry{{Row: 1, Col: 1, W: -2}}) {
			t.Errorf("%s: got %d blocks and %d entries", text, len(a.Blocks), len(a.Entries))
		}
	}
}

func TestSoftmaxOfLargeLogits(t *testing.T) {
	for _, width := range []int{3, 100} {
		g := graphOf(load(t, new(model).input(declaration("x", decode.Float32, width)).nodes("Softmax x; LogSoftmax x").encode()))
		x := make([]float64, width)
		x[0], x[1] = -5000, 5000
		for _, y := range [][]float64{graph.Pick(graph.Eval[float32](g, x), g.Outputs), graph.Pick(graph.Eval[float64](g, x), g.Outputs)} {
			if got := slices.Concat(y[:3], y[width:][:3]); !slices.Equal(got, []float64{0, 1, 0, -10000, 0, -5000}) {
				t.Errorf("width %d: got %v", width, got)
			}
		}
		inputs := graph.Span(0, width)
		if want := []graph.Ranking{{In: inputs, Out: g.Outputs[:width]}, {In: inputs, Out: g.Outputs[width:]}}; !reflect.DeepEqual(g.Rankings, want) {
			t.Errorf("width %d: rankings %v", width, g.Rankings)
		}
	}
}

// A patch of zeros is put into a mask at a computed place, as PyTorch exports mask[i:i+2, j:j+2] = 0.
func TestPatchAtComputedPlace(t *testing.T) {
	net := load(t, encode(`ones = ConstantOfShape [3,4] value=[1.]; i = Cast p:1 to=7; j = Cast q:1 to=7; ie = Add i 2; je = Add 2 j;
		r = Slice [0,1,2] i ie; c = Slice [0,1,2,3] j je; column = Reshape r [-1,1]; grid = Add column c; s = Shape grid;
		a = Expand column s; b = Expand c s; au = Unsqueeze a [-1]; bu = Unsqueeze b [-1]; at = Concat au bu axis=-1;
		zeros = ConstantOfShape s; mask = ScatterND ones at zeros; Mul x:3x4 mask`))
	covers := func(start, at, length int) bool {
		clamp := func(v int) int {
			if v < 0 {
				v += length
			}
			return max(0, min(v, length))
		}
		return clamp(start) <= at && at < clamp(start+2)
	}
	for p := -8.5; p <= 8; p += 0.5 {
		for q := -8.5; q <= 8; q += 0.5 {
			want := sample(12)
			for k := range want {
				if covers(int(p), k/4, 3) && covers(int(q), k%4, 4) {
					want[k] = 0
				}
			}
			expect(t, net, append([]float64{p, q}, sample(12)...), want...)
		}
	}
}

func TestIndexFromArgMaxAndConstant(t *testing.T) {
	net := load(t, encode("i = ArgMax x:3; j = Concat i [0] axis=0; k = Gather [2,0,1] j; Gather x k; Sub k 1"))
	expect(t, net, []float64{9, 2, 3}, 3, 3, 1, 1)
	expect(t, net, []float64{1, 9, 3}, 1, 3, -1, 1)
	expect(t, net, []float64{1, 2, 9}, 2, 9, 0, 1)
}

func TestComparingInfiniteConstants(t *testing.T) {
	expect(t, load(t, encode("Equal [-Inf,0,+Inf] -Inf; Less [-Inf,0,+Inf] +Inf")), nil, 1, 0, 0, 1, 1, 0)
}

func TestHiddenOutputs(t *testing.T) {
	data := encode("h = MatMul x:1 1x2[2.,-3]; z = Add h 1.; spare = Neg z; Relu z")
	expect(t, load(t, data, "h", "spare"), []float64{1}, 3, 0, 2, -3, -3, 2)
	if _, err := onnx.Load(t.Context(), save(t, data), "absent"); err == nil {
		t.Error("an unknown hidden tensor was accepted")
	}
}

func TestUnusedAndUnsortedNodes(t *testing.T) {
	expect(t, load(t, encode("Neg h; unused = LSTM h; h = Relu x:1")), []float64{2}, -2)
}

func TestInspect(t *testing.T) {
	got, err := onnx.Inspect(t.Context(), save(t, encode(`opset 13; w = Neg 2x3[1.,2,3,4,5,6]; a = MatMul x:1x2 w; b = Relu a; c = Unheard b;
		d = Tanh c; e = Pad d [1,1] mode=mirror; f = Sigmoid a; Add e f`)))
	if err != nil {
		t.Fatal(err)
	}
	layers := []onnx.Layer{
		{Name: "a", Operator: "MatMul", Shape: []int{1, 3}}, {Name: "b", Operator: "Relu", Shape: []int{1, 3}, Neurons: 3},
		{Name: "c", Operator: "Unheard"}, {Name: "d", Operator: "Tanh"}, {Name: "e", Operator: "Pad"},
		{Name: "f", Operator: "Sigmoid", Shape: []int{1, 3}, Neurons: 3},
	}
	unsupported := []string{`node "c" (Unheard): this operator is not supported`, `node "e" (Pad): mode=mirror is not supported`}
	if got.Opset != 13 || got.Weights != 8 || got.Neurons != 6 || len(got.Inputs) != 1 || len(got.Outputs) != 0 ||
		!reflect.DeepEqual(got.Layers[:6], layers) || !slices.Equal(got.Unsupported, unsupported) {
		t.Errorf("got %+v", got)
	}
}
