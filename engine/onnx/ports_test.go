package onnx_test

import (
	"bytes"
	"compress/gzip"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/decode"
)

func expectPortsError(t *testing.T, path string, ports onnx.Ports, want string) {
	t.Helper()
	if _, err := onnx.LoadPorts(t.Context(), path, ports); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("%+v: got %v, want an error with %q", ports, err, want)
	}
}

func TestInputShapes(t *testing.T) {
	type shapes = map[string][]int
	m := new(model).input(declaration("a", decode.Float32, 0, 2)).input(declaration("b", decode.Float32, 0, 1))
	path := save(t, m.nodes("Add a b").encode())
	for _, given := range []shapes{{"a": {3, 2}}, {"batch": {3}}, {"a": {3, 2}, "b": {3, 1}}} {
		net := must(onnx.LoadPorts(t.Context(), path, onnx.Ports{Shapes: given}))
		if !slices.Equal(net.Inputs()[1].Shape, []int{3, 1}) || !slices.Equal(net.Outputs()[0].Shape, []int{3, 2}) {
			t.Errorf("%v: got %v and %v", given, net.Inputs(), net.Outputs())
		}
	}
	for want, given := range map[string]shapes{
		`one of ["a" "b"]`:      {"": {3, 2}},
		`is named "c"`:          {"c": {3}},
		"has 2 axes":            {"a": {6}},
		"the fixed length 2":    {"a": {3, 4}},
		"cannot be both":        {"a": {3, 2}, "b": {4, 1}},
		"takes one length":      {"batch": {3, 2}},
		"needs positive length": {"a": {0, 2}},
		"over the limit":        {"batch": {1 << 30}},
	} {
		expectPortsError(t, path, onnx.Ports{Shapes: given}, want)
	}
}

func TestChosenOutputs(t *testing.T) {
	path := save(t, encode("h = Neg x:1; r = Relu h; Bernoulli r"))
	expect(t, must(onnx.LoadPorts(t.Context(), path, onnx.Ports{Outputs: []string{"r", "h"}})), []float64{2}, 0, -2)
	expectPortsError(t, path, onnx.Ports{Outputs: []string{"q"}}, `is named "q": the outputs are ["y`)
}

// smallNNet is relu(a + 2b) - 3·relu(1 - a) + 0.5.
const smallNNet = `// A comment
2,2,1,2,
2,2,1,
0,
-8,-8,
8,8,
1,2,10,
2,4,100,
1,2,
-1,0,
0,
1,
1.0e0,-3,
0.5,
`

func TestNNet(t *testing.T) {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	must(w.Write([]byte(smallNNet)))
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	_, bare, _ := strings.Cut(smallNNet, "\n")
	for _, text := range []string{smallNNet, bare, "\ufeff" + strings.ReplaceAll(smallNNet, ",\n", "\r\n\r\n"), packed.String()} {
		expect(t, load(t, []byte(text)), []float64{-1, 20}, 33.5)
	}
	for _, header := range []string{"2\n2, 2, 1\n0\n", "2,2,1,2\n2,2,1\nnot used\n", "2 2 1 2\n2 2 1 1\n0\n"} {
		expect(t, load(t, []byte(header+strings.SplitN(bare, "\n", 4)[3])), []float64{-1, 20}, 33.5)
	}
	normalized := onnx.Ports{Normalize: true}
	expect(t, must(onnx.LoadPorts(t.Context(), save(t, []byte(smallNNet)), normalized)), []float64{-1, 20}, -340)
	expectPortsError(t, save(t, encode("Neg x:1")), normalized, "only a .nnet file")
	expectPortsError(t, save(t, []byte(strings.Replace(smallNNet, "1,2,10,", "0,", 1))), normalized, "3 means and ranges")
}

func TestBadNNet(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{"2,2,1,2,", "2,3,1,2,", "line 3 of this .nnet file: the widths do not fit"},
		{"2,2,1,2,", "2,2.5,1,2,", "2.5 cannot be among the counts"},
		{"2,2,1,\n", "2,9999999,1,\n", "line 11 of this .nnet file: expected 2 numbers for a row of weights, but found 1"},
		{"-1,0,", "-1,nan,", `line 10 of this .nnet file: "nan" is not a number`},
		{"-1,0,", "-1,1e99,", "a weight is infinite"},
		{"0.5,\n", "0.5,\n7\n", "numbers follow the last layer"},
	} {
		expectError(t, save(t, []byte(strings.Replace(smallNNet, c.old, c.new, 1))), c.want)
	}
	for end := range strings.LastIndex(smallNNet, "0.5") {
		if _, err := decode.Parse([]byte(smallNNet[:end]), decode.NewBudget(t.Context(), 1<<20)); err == nil {
			t.Errorf("the first %d bytes were accepted", end)
		}
	}
}

// Only the first two products share their 16 bits.
func TestSaturatingSums(t *testing.T) {
	const weights = "3x2[127,-100,100,-100,1,1]'sbyte"
	for _, text := range []string{
		"q = QuantizeLinear x:1x3 1.; MatMulInteger q " + weights,
		"q = QuantizeLinear x:1x3 1.; d = DequantizeLinear q 1.; w = DequantizeLinear " + weights + " 1.; MatMul d w",
	} {
		path, x := save(t, encode(text)), []float64{200, 200, 5}
		expect(t, loadPath(t, path), x, 45405, -39995)
		if !loadPath(t, path).MaySaturate() {
			t.Errorf("%s is said not to saturate", text)
		}
		expect(t, must(onnx.LoadPorts(t.Context(), path, onnx.Ports{Saturate: true})), x, 32772, -32763)
	}
}

func TestConvolutionsMaySaturate(t *testing.T) {
	const start = "q = QuantizeLinear x:1x2x1x1 1.; d = DequantizeLinear q 1.; w = DequantizeLinear 1x2x1x1[127,100]'sbyte 1.; "
	net := load(t, encode(start+"c = Conv d w; r = QuantizeLinear c 256.; DequantizeLinear r 256."))
	variants := (*graph.Model)(net).Variants()
	if !net.MaySaturate() || len(variants) != 1 || variants[0].Graph == nil {
		t.Fatalf("may saturate: %v, with the variants %v", net.MaySaturate(), variants)
	}
	x, g := []float64{200, 200}, variants[0].Graph
	expect(t, net, x, 177*256)
	if got := graph.Eval[float64](g, x)[g.Outputs[0]]; got != 128*256 {
		t.Errorf("the variant gives %v", got)
	}
}
