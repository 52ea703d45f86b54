package onnx_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"deepmip/engine"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/decode"
)

func TestRefusalsSayWhy(t *testing.T) {
	const stump = "nodes_treeids=[0,0,0] nodes_nodeids=[0,1,2] nodes_modes=[BRANCH_LT,LEAF,LEAF] nodes_featureids=[0,0,0] " +
		"nodes_values=[0.,0,0] nodes_truenodeids=[1,0,0] nodes_falsenodeids=[2,0,0] "
	const attend = "opset 24; Attention q:1x1x1x2 k:1x1x2x2 v:1x1x2x2 "
	for text, want := range map[string]string{
		"NonMaxSuppression b:1x2x4 s:1x1x2":           "with --output",
		"com.microsoft.Unheard x:1":                   "before onnxruntime optimised it",
		"SplitToSequence x:2":                         "ConcatFromSequence",
		"Gemm x:2x1x2 2x1[1.,2]":                      "put a Flatten before it",
		"TopK x:3 [2] sorted=0":                       "sorted=True",
		"DFT x:1x3x2 inverse=1 onesided=1":            "the whole spectrum",
		"m = Less x:2 0.; a = Where m -Inf x; Relu a": "mask with a finite number",

		attend + "is_causal=1":          "give the mask itself",
		attend + "1x2[0.,1] softcap=2.": "softcap together with a mask",
		attend + "1x2[-Inf,-Inf]":       "sees no key",

		"c = Less x:1 0.; graph g; a = Neg x; return a; If c then_branch=@g else_branch=@g":               "choose with Where",
		"l s = ai.onnx.ml.LinearClassifier x:1x1 coefficients=[1.,2] classlabels_strings=[no,yes]; Neg l": "the scores alone with --output",
		"ai.onnx.ml.TreeEnsembleRegressor x:1x1 n_targets=2 base_values=[1.,1] " + stump +
			"target_treeids=[0,0] target_nodeids=[1,2] target_ids=[0,1] target_weights=[1.,2]": "base_values for a target",
	} {
		_, err := onnx.Load(t.Context(), save(t, encode(text)))
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an unsupported error with %q", text, err, want)
		}
	}
}

// A runtime computes each of these by a formula of its own.
func TestUnstatedRounding(t *testing.T) {
	for text, want := range map[string]string{
		"GRU x:1x1x1 w:1x3x1 r:1x3x1":                                            "GRU",
		"Einsum x:2 z:2 equation=i,i":                                            "Einsum",
		"opset 24; Attention q:1x1x1x1 k:1x1x2x1 v:1x1x2x1":                      "Attention",
		"QuantizeLinear x:1 0.1":                                                 "QuantizeLinear",
		"w = DequantizeLinear [3]'sbyte 0.5; Mul x:1 w":                          "DequantizeLinear",
		"c = MatMulInteger 1x1[2]'byte 1x1[3]'sbyte; f = Cast c to=1; Add x:1 f": "MatMulInteger",
		"s = ReduceSum [1.e8,1,-1.e8]; Add x:1 s":                                "ReduceSum",
		"s = ReduceSum [3.,1,-2]; Add x:1 s":                                     "",
		"ai.onnx.ml.Scaler x:1x1 offset=[0.1] scale=[0.3]":                       "",
	} {
		got := graphOf(load(t, encode(text))).Unstated
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
}

func TestMaskFromTheInputs(t *testing.T) {
	for _, text := range []string{
		"m = Less z:3 0.; a = Where m -Inf x:3; Softmax a",
		"m = Greater z:3 0.; a = Where m 0. -Inf; b = Add x:3 a; c = Add b a; d = Div c 2.; Softmax d",
	} {
		net := load(t, encode(text))
		got := must(net.Eval([]float64{1, -1, 1, 2, 9, 2}))
		if math.Abs(got[0]-0.5) > 1e-12 || got[1] != 0 || math.Abs(got[2]-0.5) > 1e-12 || graphOf(net).Unstated == "" {
			t.Errorf("%s: got %v", text, got)
		}
		if got := must(net.Eval([]float64{-1, -1, -1, 2, 9, 2})); !math.IsNaN(got[0]) {
			t.Errorf("%s: with every logit masked, got %v", text, got)
		}
	}
	for _, rest := range []string{"Identity a", "b = Neg a; Softmax b", "LogSoftmax a", "MatMul a 2x1[1.,2]", "IsInf a", "Less a 0."} {
		expectError(t, save(t, encode("m = Less z:2 0.; a = Where m -Inf x:2; "+rest)), "mask with a finite number")
	}
}

// A tie between integers, and a cast of one, is out of the reach of rounding.
func TestIntegersInFloatsDoNotJump(t *testing.T) {
	const flags = "m = Less x:1 2.; f = Cast m to=1; z = Mul x 0.; o = Add z 1.; "
	for _, text := range []string{
		flags + "c = Concat f o axis=0; i = ArgMax c; Cast i to=1",
		flags + "s = Add f o; i = Cast s to=7; e = Less i 2; Cast e to=1",
	} {
		p := reaching(t, text, 0, 1, 0.5)
		got := must(engine.Verify(t.Context(), p, engine.Options{Method: engine.DeepPoly, NoAttack: true, Threads: 1}))
		if got.Verdict != engine.Unsat {
			t.Errorf("%s: got %v, want unsat", text, got.Verdict)
		}
	}
}

func TestGemmAsMATLABWritesIt(t *testing.T) {
	expect(t, load(t, encode("opset 8; Gemm x:1x1x1x2 1x2[1.,2] [3.] transB=1")), []float64{1, 2}, 8)
}

// withFunction is a model with the function local.F of a, whose result is r. Its first node's alpha is the call's slope.
func withFunction(body, text string) []byte {
	reference := message{}.text(1, "alpha").text(21, "slope").int(20, 1)
	node := message{}.text(1, "a").text(2, "r").bytes(5, reference)
	if body == "F" {
		node = node.text(7, "local")
	}
	function := message{}.text(1, "F").text(10, "local").text(4, "a").text(5, "r").bytes(7, node.text(4, body))
	return message(encode(text)).bytes(25, function.bytes(11, attribute("slope", "0.5")))
}

func TestLocalFunctions(t *testing.T) {
	expect(t, load(t, withFunction("LeakyRelu", "local.F x:1; local.F x slope=3.")), []float64{-2}, -1, -6)
	expectError(t, save(t, withFunction("F", "local.F x:1")), "nested over the limit")
}

func TestEndlessLoop(t *testing.T) {
	text := "graph step i c h; n = Identity h; return c n; t = Less 0 1; Loop _ t x:1 body=@step"
	lowerAny(t, encode(text))
	if !testing.Short() {
		expectError(t, save(t, encode(text)), "over the limit")
	}
}

// The error of quantising is at most half a step, and the bounds must show it on any box within the type.
func TestQuantisingCostsHalfAStep(t *testing.T) {
	const step = 0.125
	const text = "q = QuantizeLinear x:1 0.125 128'byte; d = DequantizeLinear q 0.125 128'byte; Sub d x"
	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		lo := -15 + 14*random.Float64()
		p := reaching(t, text, lo, lo+1+14*random.Float64(), 0.501*step)
		got := must(engine.Verify(t.Context(), p, engine.Options{Method: engine.DeepPoly, NoAttack: true, Threads: 1}))
		if got.Verdict != engine.Unsat {
			t.Errorf("on %v to %v: got %v, want unsat", p.Regions[0].Lower, p.Regions[0].Upper, got.Verdict)
		}
	}
	if got := decide(t, reaching(t, text, -3, 3, 0.45*step), engine.Either); got.Verdict != engine.Sat {
		t.Errorf("got %v (%s), want sat", got.Verdict, got.Reason)
	}
}

func TestIntegerInputs(t *testing.T) {
	embedding := "e = Gather [1.,5,2,3,0] i; ReduceSum e"
	identity := "f = Cast i to=1; ReduceSum f"
	for _, c := range []struct {
		text          string
		lo, hi, limit float64
		want          engine.Verdict
	}{
		{embedding, 0, 4, 9.5, engine.Sat},
		{embedding, 0, 4, 10.5, engine.Unsat},
		{embedding, 2, 4, 6.5, engine.Unsat},
		{"e = Gather [1.,-1,1,-1] i; s = Sin e; t = Mul s s; u = Neg t; ReduceSum u", 0, 3, -1.4, engine.Unsat},
		{identity, 0.5, 2.9, 3.5, engine.Sat},
	} {
		p := reaching(t, "Neg x:2", c.lo, c.hi, c.limit)
		p.Networks = []*network.Network{load(t, new(model).input(declaration("i", decode.Int64, 2)).nodes(c.text).encode())}
		got := decide(t, p, engine.Either)
		if got.Verdict != c.want {
			t.Errorf("%+v: got %v (%s)", c, got.Verdict, got.Reason)
		}
		for _, x := range got.Inputs {
			if x != math.Trunc(x) || x < c.lo || x > c.hi {
				t.Errorf("%+v: the witness is %v", c, got.Inputs)
			}
		}
	}
}

func TestNoWitnessBetweenIntegers(t *testing.T) {
	p := reaching(t, "Neg x:1", 0.2, 0.8, -1)
	p.Networks = []*network.Network{load(t, new(model).input(declaration("i", decode.Int64, 1)).nodes("Cast i to=1").encode())}
	if got := decide(t, p, engine.Either); got.Verdict == engine.Sat {
		t.Errorf("got the witness %v", got.Inputs)
	}
}
