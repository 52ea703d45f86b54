package onnx_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/network"
	"deepmip/engine/onnx"
	"deepmip/engine/onnx/internal/decode"
)

// Tests write their models as text, with nodes separated by semicolons:
//
//	opset 11; h = Gemm x:1x2 2x2[1.,2,3,4] transB=1; Clip h _ 6.
//
// A node without "names =" gives the model's output. An operand is a name, an input with its shape
// (x:1x2), an omitted one (_), or a constant: a scalar, a [list], or a shape and a list. Numbers are
// int64 unless one of them has a point, which makes them float32, or 'byte, 'sbyte or 'int follows.
// An attribute with a shape is a tensor. An operator may begin with its domain and a point.
//
// A subgraph lists its inputs and outputs, and an attribute then names it:
//
//	graph step h x; s = Add h x; return s; Scan 0. z:3 body=@step num_scan_inputs=1

// message is an encoded protobuf message.
type message []byte

func (m message) bytes(id protowire.Number, value []byte) message {
	return protowire.AppendBytes(protowire.AppendTag(m, id, protowire.BytesType), value)
}

func (m message) text(id protowire.Number, value string) message { return m.bytes(id, []byte(value)) }

func (m message) int(id protowire.Number, value int64) message {
	return protowire.AppendVarint(protowire.AppendTag(m, id, protowire.VarintType), uint64(value))
}

func (m message) float(id protowire.Number, value float64) message {
	return protowire.AppendFixed32(protowire.AppendTag(m, id, protowire.Fixed32Type), math.Float32bits(float32(value)))
}

// header is a tensor without its data.
func header(name string, kind decode.Type, shape ...int) message {
	m := message{}.text(8, name).int(2, int64(kind))
	for _, length := range shape {
		m = m.int(1, int64(length))
	}
	return m
}

func floatTensor(name string, shape []int, values []float64) message {
	var raw []byte
	for _, v := range values {
		raw = binary.LittleEndian.AppendUint32(raw, math.Float32bits(float32(v)))
	}
	return header(name, decode.Float32, shape...).bytes(9, raw)
}

// declaration is an input. A length of 0 stands for a symbolic one.
func declaration(name string, kind decode.Type, shape ...int) message {
	var dims message
	for _, length := range shape {
		if length == 0 {
			dims = dims.bytes(1, message{}.text(2, "batch"))
		} else {
			dims = dims.bytes(1, message{}.int(1, int64(length)))
		}
	}
	return message{}.text(1, name).bytes(2, message{}.bytes(1, message{}.int(1, int64(kind)).bytes(2, dims)))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func parseShape(text string) (shape []int) {
	for length := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == 'x' }) {
		shape = append(shape, must(strconv.Atoi(length)))
	}
	return shape
}

// literal is numbers in text.
type literal struct {
	shape []int
	items []string
	real  bool
	kind  decode.Type // of narrow integers
}

func parseLiteral(text string) literal {
	text, suffix, _ := strings.Cut(text, "'")
	narrow := map[string]decode.Type{"byte": decode.Uint8, "sbyte": decode.Int8, "int": decode.Int32}
	l := literal{real: strings.ContainsAny(text, ".IN"), kind: narrow[suffix]}
	shape, list, isList := strings.Cut(strings.TrimSuffix(text, "]"), "[")
	if !isList {
		l.items = []string{text}
		return l
	}
	l.items = strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
	if l.shape = parseShape(shape); shape == "" {
		l.shape = []int{len(l.items)}
	}
	return l
}

func (l literal) floats() (values []float64) {
	for _, item := range l.items {
		values = append(values, must(strconv.ParseFloat(item, 64)))
	}
	return values
}

func (l literal) tensor(name string) message {
	if l.real {
		return floatTensor(name, l.shape, l.floats())
	}
	if l.kind != decode.Undefined {
		return l.appendInts(header(name, l.kind, l.shape...), 5)
	}
	return l.appendInts(header(name, decode.Int64, l.shape...), 7)
}

func (l literal) appendInts(m message, id protowire.Number) message {
	for _, item := range l.items {
		m = m.int(id, must(strconv.ParseInt(item, 10, 64)))
	}
	return m
}

func isLiteral(text string) bool {
	return text == "NaN" || strings.ContainsAny(text[:1], "+-0123456789[")
}

func attribute(name, text string) message {
	m := message{}.text(1, name)
	if !isLiteral(text) {
		return m.text(4, text).int(20, 3)
	}
	switch l := parseLiteral(text); {
	case len(l.items) > 0 && !isLiteral(l.items[0]):
		for _, word := range l.items {
			m = m.text(9, word)
		}
		return m.int(20, 8)
	case l.shape != nil && (name == "value" || text[0] != '['):
		return m.bytes(5, l.tensor("")).int(20, 4)
	case l.shape == nil && l.real:
		return m.float(2, l.floats()[0]).int(20, 1)
	case l.shape == nil:
		return l.appendInts(m, 3).int(20, 2)
	case l.real:
		for _, v := range l.floats() {
			m = m.float(7, v)
		}
		return m.int(20, 6)
	default:
		return l.appendInts(m, 8).int(20, 7)
	}
}

// sample is the n inputs of the operator tests: quarters from -5/4 to 5/4, with ties and a zero.
func sample(n int) []float64 {
	values := make([]float64, n)
	for i := range values {
		values[i] = float64((7*i+3)%11-5) / 4
	}
	return values
}

// model is a model in the making.
type model struct {
	opset  int64
	graph  message
	inputs int  // elements so far
	frozen bool // inputs become constants that hold the sample
	hollow bool // inputs are sliced to nothing along an axis
	double bool // inputs are float64

	subgraphs map[string]message
}

func (m *model) initializer(tensor message) *model {
	m.graph = m.graph.bytes(5, tensor)
	return m
}

func (m *model) input(declared message) *model {
	m.graph = m.graph.bytes(11, declared)
	return m
}

func (m *model) operand(text string) string {
	name, dims, isInput := strings.Cut(text, ":")
	shape := parseShape(dims)
	switch n := (graph.Port{Shape: shape}).Len(); {
	case text == "_":
		return ""
	case isLiteral(text):
		name = fmt.Sprint("c", len(m.graph))
		m.initializer(parseLiteral(text).tensor(name))
	case isInput && m.frozen:
		m.inputs += n
		m.initializer(floatTensor(name, shape, sample(m.inputs)[m.inputs-n:]))
	case isInput && m.hollow:
		m.input(declaration(name+"-whole", decode.Float32, shape...))
		m.nodes(fmt.Sprintf("%s = Slice %[1]s-whole [0] [0] [%d]", name, len(m.graph)%max(1, len(shape))))
	case isInput && m.double:
		m.input(declaration(name, decode.Float64, shape...))
	case isInput:
		m.input(declaration(name, decode.Float32, shape...))
	}
	return name
}

// nodes adds the nodes of a text.
func (m *model) nodes(text string) *model {
	var outer message
	var inner string
	for line := range strings.SplitSeq(text, ";") {
		switch words := strings.Fields(line); words[0] {
		case "opset":
			m.opset = must(strconv.ParseInt(words[1], 10, 64))
		case "graph":
			outer, inner, m.graph = m.graph, words[1], declared(nil, 11, words[2:])
		case "return":
			if m.subgraphs == nil {
				m.subgraphs = map[string]message{}
			}
			m.subgraphs["@"+inner], m.graph = declared(m.graph, 12, words[1:]), outer
		default:
			m.node(words)
		}
	}
	return m
}

// declared adds inputs or outputs that have only names.
func declared(graph message, id protowire.Number, names []string) message {
	for _, name := range names {
		graph = graph.bytes(id, message{}.text(1, name))
	}
	return graph
}

func (m *model) node(words []string) {
	var node message
	if at := slices.Index(words, "="); at >= 0 {
		for _, result := range words[:at] {
			node = node.text(2, result)
		}
		words = words[at+1:]
	} else {
		name := fmt.Sprint("y", len(m.graph))
		node, m.graph = node.text(2, name), m.graph.bytes(12, message{}.text(1, name))
	}
	for _, word := range words[1:] {
		switch name, value, isAttribute := strings.Cut(word, "="); {
		case name == "domain":
			node = node.text(7, value)
		case m.subgraphs[value] != nil:
			node = node.bytes(5, message{}.text(1, name).bytes(6, m.subgraphs[value]).int(20, 5))
		case isAttribute:
			node = node.bytes(5, attribute(name, value))
		default:
			node = node.text(1, m.operand(word))
		}
	}
	dot := strings.LastIndex(words[0], ".")
	if dot >= 0 {
		node = node.text(7, words[0][:dot])
	}
	m.graph = m.graph.bytes(1, node.text(4, words[0][dot+1:]))
}

func (m *model) encode() []byte {
	if m.opset == 0 {
		m.opset = 21
	}
	return message{}.int(1, 10).bytes(7, m.graph).bytes(8, message{}.int(2, m.opset))
}

func encode(text string) []byte { return new(model).nodes(text).encode() }

func write(t testing.TB, path string, data []byte) string {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func save(t testing.TB, data []byte) string {
	t.Helper()
	return write(t, filepath.Join(t.TempDir(), "net.onnx"), data)
}

func load(t testing.TB, data []byte, hidden ...string) *network.Network {
	t.Helper()
	return loadPath(t, save(t, data), hidden...)
}

func loadPath(t testing.TB, path string, hidden ...string) *network.Network {
	t.Helper()
	net, err := onnx.Load(t.Context(), path, hidden...)
	if err != nil {
		t.Fatal(err)
	}
	return net
}

func graphOf(net *network.Network) *graph.Graph { return (*graph.Model)(net).Graph() }

// expect checks the outputs at an input, which must be exact.
func expect(t *testing.T, net *network.Network, input []float64, want ...float64) {
	t.Helper()
	if got, err := net.Eval(input); err != nil || !slices.Equal(got, want) {
		t.Errorf("at %v: got %v, %v; want %v", input, got, err, want)
	}
}
