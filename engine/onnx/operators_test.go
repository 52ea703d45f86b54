package onnx_test

import (
	"errors"
	"flag"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/lower/ops"
)

var update = flag.Bool("update", false, "rewrite the generated part of docs/operators.md")

// example is a model of testdata/operators.txt with its outputs.
type example struct {
	text    string
	outputs []literal
}

func examples() (list []example) {
	for line := range strings.Lines(string(must(os.ReadFile("testdata/operators.txt")))) {
		switch text := strings.TrimSpace(line); {
		case text == "" || text[0] == '#':
		case line[0] == '\t':
			list[len(list)-1].outputs = append(list[len(list)-1].outputs, parseLiteral(text))
		default:
			list = append(list, example{text: text})
		}
	}
	return list
}

// Each example runs twice: on inputs, and folded, with its inputs as constants.
func TestOperators(t *testing.T) {
	for _, e := range examples() {
		for _, frozen := range []bool{false, true} {
			net, err := onnx.Load(t.Context(), save(t, (&model{frozen: frozen}).nodes(e.text).encode()))
			if err != nil {
				t.Errorf("%s (folded: %v): %v", e.text, frozen, err)
				continue
			}
			checkGraph(t, graphOf(net))
			got := must(net.Eval(sample(graphOf(net).Inputs)))
			var want []float64
			for i, out := range net.Outputs() {
				if want = append(want, e.outputs[i].floats()...); !slices.Equal(out.Shape, e.outputs[i].shape) {
					t.Errorf("%s: output %d has shape %v, want %v", e.text, i, out.Shape, e.outputs[i].shape)
				}
			}
			if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) <= 1e-6+1e-5*math.Abs(b) }) {
				t.Errorf("%s (folded: %v):\n got %.6g\nwant %v", e.text, frozen, got, want)
			}
		}
	}
}

func TestEveryOperatorHasAnExample(t *testing.T) {
	var words []string
	for _, e := range examples() {
		words = append(words, strings.Fields(strings.ReplaceAll(e.text, ";", " "))...)
	}
	for _, name := range onnx.Operators() {
		if !slices.Contains(words, name) {
			t.Errorf("testdata/operators.txt has no example of %s", name)
		}
	}
}

// "deepmip supports" repeats what StatesRounding says, so that must not claim a type in which a model gets no machine proof.
func TestMLOperatorsStateTheirRoundingOnlyWhereItIsKnown(t *testing.T) {
	claims := 0
	for _, e := range examples() {
		for line := range strings.SplitSeq(e.text, ";") {
			words := strings.Fields(line)
			at := slices.IndexFunc(words, func(word string) bool { return strings.HasPrefix(word, "ai.onnx.ml.") })
			if at < 0 {
				continue
			}
			// The node runs alone, on an input of its own in place of another node's result.
			name, operands := words[at], words[at+1:]
			if !strings.Contains(operands[0], ":") {
				operands[0] = "x:2x2"
			}
			for _, floatType := range []string{"float32", "float64"} {
				m := (&model{double: floatType == "float64"}).nodes(name + " " + strings.Join(operands, " "))
				net, err := onnx.Load(t.Context(), save(t, m.encode()))
				if err != nil || !onnx.StatesRounding(name, floatType) {
					continue
				}
				if claims++; net.UnknownRounding() != "" {
					t.Errorf("%s claims %s, but its rounding there is not known", name, floatType)
				}
			}
		}
	}
	if claims < 12 {
		t.Errorf("only %d claims were checked", claims)
	}
}

// checkGraph checks what the engine relies on: layers read only earlier values, blocks fit their
// weights, and every number is finite.
func checkGraph(t *testing.T, g *graph.Graph) {
	t.Helper()
	for i, layer := range g.Layers {
		var reads []graph.Value
		var numbers []float64
		switch l := layer.(type) {
		case *graph.Apply:
			reads, numbers = l.In, []float64{l.F.Param}
		case *graph.Product:
			reads = slices.Concat(l.A, l.B[:len(l.A)])
		case *graph.Affine:
			numbers = slices.Concat(l.Bias, l.BiasErr, []float64{l.WeightErr})
			seen := map[*graph.Weights]bool{}
			for _, b := range l.Blocks {
				rows := slices.Compact(slices.Sorted(slices.Values(b.Rows)))
				if len(rows) != b.W.Rows || len(b.Cols) != b.W.Cols || b.W.Len() != b.W.Rows*b.W.Cols || b.W.Len() == 0 {
					t.Fatalf("layer %d: a block of %d by %d has weights of %d by %d", i, len(rows), len(b.Cols), b.W.Rows, b.W.Cols)
				}
				if reads = append(reads, b.Cols...); !seen[b.W] {
					numbers, seen[b.W] = append(numbers, b.W.Data()...), true
				}
			}
			for _, e := range l.Entries {
				reads, numbers = append(reads, e.Col), append(numbers, e.W)
			}
		}
		if layer.Len() == 0 || slices.ContainsFunc(reads, func(v graph.Value) bool { return v < 0 || v >= g.Start(i) }) {
			t.Fatalf("layer %d is empty, or reads a value that is not yet computed", i)
		}
		if slices.ContainsFunc(numbers, func(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) }) {
			t.Fatalf("layer %d holds a number that is not finite", i)
		}
	}
}

// Old opsets broadcast in their own ways, which onnxruntime no longer runs.
func TestOpset6(t *testing.T) {
	expect(t, load(t, encode("opset 1; y = ai.onnx.ml.Scaler x:2 offset=[1.] scale=[2.]; Identity y")), []float64{1, 2}, 0, 2)
	expect(t, load(t, encode("opset 6; Add x:2x2 [10.,20] broadcast=1 axis=0")), []float64{1, 2, 3, 4}, 11, 12, 23, 24)
	expect(t, load(t, encode("opset 6; PRelu x:1x2x2 [2.,3]")), []float64{-1, 2, -3, -4}, -2, 2, -9, -12)
}

func TestRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"Bernoulli x:2":               "(Bernoulli): this operator is not supported: its result is random; export",
		"Relu x:2 domain=com.example": `domain "com.example"`,
		"Relu x:2 alpha=1.":           "attribute alpha is not supported",
		"opset 5; Relu x:2":           "opset 5 is not supported",
		"opset 1; Neg x:2":            "opset 1 is not supported",
		"opset 99; Relu x:2":          "opset 99 is not supported",
		"Pad x:2 [1,1] mode=mirror":   "mode=mirror is not supported",
		"Gather x:2 0 b=1 a=1":        "attribute a or attribute b",
		"Tile x:2 w:1":                `a computed value for operand 2, "w",`,
		"Pow x:2 z:2":                 "a computed exponent",
		"Cast x:2 to=2":               "a cast to uint8",
		"Cast x:2 to=8":               "element type string",
		"Add x:2 -Inf":                "an infinite constant",
		"Dropout x:2 0.5 1":           "training_mode=1",

		"BatchNormalization x:1x1 [1.] [1.] [1.] [1.] training_mode=1":         "training_mode=1 is not supported",
		"opset 9; a m v = BatchNormalization x:1x1 [1.] [1.] [1.] [1.]; Neg a": "training mode",
		"a i = MaxPool x:1x1x2 kernel_shape=[2]; Neg i":                        `the use of result 2, "i",`,
		"i = Cast x:2 to=7; Div 2 i":                                           "integer division",
		"i = Cast x:1 to=7; Slice z:3 [0] i":                                   "a shape that depends on the inputs",
		"i = Cast x:9x1 to=7; GatherND z:9 i":                                  "combinations of computed indices",
		"e = Exp 2.; a = Log e; b = Floor a; Add x:1 b":                        "that its rounding decides",
		"MaxPool x:1x1x5 kernel_shape=[2] dilations=[2] auto_pad=SAME_UPPER":   "disagree",
		"MaxPool x:1x1x6 kernel_shape=[1] strides=[3] auto_pad=SAME_UPPER":     "disagree",
		"Slice x:4 [3] [9223372036854775807] [0] [-1]":                         "disagree",
		"Resize x:4 _ [1.1]":                                                   "disagree",
	} {
		_, err := onnx.Load(t.Context(), save(t, encode(text)))
		if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an unsupported error with %q", text, err, want)
		}
	}
}

func TestInvalidNodes(t *testing.T) {
	for text, want := range map[string]string{
		"h = Add x:2 z:3; Neg h":           `net.onnx: node "h" (Add): shapes [[2] [3]] do not broadcast`,
		"Add x:2":                          "operand 2 is missing",
		"Relu x:2 x":                       "takes at most 1",
		"Add x:2 1":                        "mixes the types float32 and int64",
		"Relu ghost":                       `gives the tensor "ghost"`,
		"a = Neg b; b = Neg a; Add x:1 a":  "depends on itself",
		"a = Neg x:1; a = Relu x; Neg a":   `"a" is defined twice`,
		"Softmax x:2 axis=1":               "axis 1 is outside",
		"Softmax x:2 axis=0.":              "wrong type",
		"Softmax x:2 axis=0 axis=0":        "given twice",
		"Squeeze x:1 [0] axes=[0]":         "both as an attribute and as an operand",
		"Reshape x:6 [4,-1]":               "cannot become",
		"MatMul x:2 3x1[1.,2,3]":           "cannot be multiplied",
		"Gather x:2 2":                     "index 2 is outside",
		"Div x:2 [1.,0]":                   "divides by a constant zero",
		"MatMul x:2 [1.,NaN]":              "holds NaN at position 1",
		"Add x:2 [NaN,1]":                  "holds NaN at position 0",
		"LeakyRelu x:2 alpha=NaN":          "NaN",
		"MatMul x:2 [1.,+Inf]":             "a weight is infinite",
		"Mul x:2 +Inf":                     "a weight is infinite",
		"Add x:2 3[1.,2]":                  "needs 12 bytes, but 8 are stored",
		"Relu x:100000x100000":             "over the limit",
		"Expand x:1 [100000,100000]":       "over the limit",
		"Expand x:1 [0,4000000000,400000]": "over the limit",
		"Tile x:2 [4611686018427387904]":   "over the limit",
		"Pad x:2 [0,4000000000]":           "over the limit",
		"Range 0 4000000000 1":             "over the limit",
		"Resize x:2 _ [1.e8]":              "over the limit",

		"MaxPool x:1x1x2000x2000 kernel_shape=[1000,1000]": "over the limit",
	} {
		_, err := onnx.Load(t.Context(), save(t, encode(text)))
		if err == nil || errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", text, err, want)
		}
	}
}

func TestManualIsCurrent(t *testing.T) {
	const path, mark = "../../docs/operators.md", "<!-- Generated from here on: go test ./engine/onnx -update -->\n"
	got := strings.ReplaceAll(string(must(os.ReadFile(path))), "\r\n", "\n")
	prose, _, _ := strings.Cut(got, mark)
	if want := prose + mark + ops.Manual(); *update {
		write(t, path, []byte(want))
	} else if got != want {
		t.Error("docs/operators.md is out of date: run go test ./engine/onnx -update")
	}
}
