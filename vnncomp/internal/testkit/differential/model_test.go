package differential

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"

	"deepmip/vnncomp/internal/common/half"
	"deepmip/vnncomp/internal/testkit/fixture"
)

// element is ONNX's code for the type of a tensor's elements.
type element int

const (
	f16     element = fixture.Float16
	f32     element = fixture.Float32
	f64     element = fixture.Float64
	boolean element = fixture.Bool
	u4      element = fixture.Uint4
	u8      element = fixture.Uint8
	u16     element = fixture.Uint16
	u32     element = fixture.Uint32
	i4      element = fixture.Int4
	i8      element = fixture.Int8
	i16     element = fixture.Int16
	i32     element = fixture.Int32
	i64     element = fixture.Int64
)

// elements describes each type. Only integers have limits, and those of int64 are cut to what a float64 holds.
var elements = map[element]struct {
	name        string
	least, most float64
}{
	f16: {name: "float16"}, f32: {name: "float32"}, f64: {name: "float64"}, boolean: {"bool", 0, 1},
	u4: {"uint4", 0, 15}, u8: {"uint8", 0, 255}, u16: {"uint16", 0, 65535}, u32: {"uint32", 0, 1<<32 - 1},
	i4: {"int4", -8, 7}, i8: {"int8", -128, 127}, i16: {"int16", -32768, 32767}, i32: {"int32", -1 << 31, 1<<31 - 1},
	i64: {"int64", -1 << 53, 1 << 53},
}

func (e element) String() string                { return elements[e].name }
func (e element) limits() (least, most float64) { return elements[e].least, elements[e].most }
func (e element) floating() bool                { return e == f16 || e == f32 || e == f64 }

// round returns the nearest value of the type.
func (e element) round(v float64) float64 {
	switch e {
	case f16:
		return half.Round(v)
	case f32:
		return float64(float32(v))
	case f64:
		return v
	}
	least, most := e.limits()
	return min(max(math.Round(v), least), most)
}

// tensor is a value of the model. One without a name is an operand that is left out, or else the
// model's input before a pattern has given it a shape.
type tensor struct {
	name    string
	element element
	shape   []int
}

func (t tensor) as(e element) tensor        { return tensor{t.name, e, t.shape} }
func (t tensor) shaped(shape ...int) tensor { return tensor{t.name, t.element, shape} }
func (t tensor) size() int                  { return product(t.shape) }
func (t tensor) width() int                 { return t.shape[len(t.shape)-1] }

// withWidth changes the length of the last axis.
func (t tensor) withWidth(n int) tensor {
	return t.shaped(append(slices.Clone(t.shape[:len(t.shape)-1]), n)...)
}

func product(shape []int) int {
	n := 1
	for _, length := range shape {
		n *= length
	}
	return n
}

// attribute is an attribute of a node, encoded and as text.
type attribute struct{ encoded, shown string }

func intAttr(name string, v int) attribute {
	return attribute{fixture.IntAttribute(name, v), fmt.Sprint(name, "=", v)}
}

func intsAttr(name string, v ...int) attribute {
	return attribute{fixture.IntsAttribute(name, v...), fmt.Sprint(name, "=", v)}
}

func floatAttr(name string, v float64) attribute {
	return attribute{fixture.FloatAttribute(name, float32(v)), fmt.Sprint(name, "=", float32(v))}
}

func textAttr(name, v string) attribute {
	return attribute{fixture.TextAttribute(name, v), name + "=" + v}
}

// argument is a tensor or an attribute of a node, or a list of arguments.
type argument interface{ addTo(*node) }

type arguments []argument

type node struct {
	operands   []tensor
	attributes []attribute
}

func (t tensor) addTo(n *node)    { n.operands = append(n.operands, t) }
func (a attribute) addTo(n *node) { n.attributes = append(n.attributes, a) }

func (list arguments) addTo(n *node) {
	for _, a := range list {
		a.addTo(n)
	}
}

// model is an ONNX model while it is being drawn.
type model struct {
	*rand.Rand
	opset int
	// The habits of an exporter, each of which decides whether some rewrite applies.
	constantNodes bool // constants are nodes, not initializers
	overridable   bool // initializers are listed as inputs too, so the optimiser may not rely on them
	symbolicBatch bool // a first axis of length 1 is left open
	identities    bool // there are Identity nodes here and there
	// eighths makes the weights multiples of 1/8, so that many sums are exact and many results tie.
	eighths bool

	input   tensor
	outputs []tensor
	grids   map[string]grid // of the tensors that were just dequantised
	parts   []string
	listing strings.Builder
	names   int
}

func (m *model) encode() string { return fixture.ModelOfOpset(m.opset, m.parts...) }

func (m *model) chance(p float64) bool { return m.Float64() < p }

// between draws an integer, with both ends included.
func (m *model) between(lo, hi int) int { return lo + m.IntN(hi-lo+1) }

// magnitude draws a number whose logarithm is uniform.
func (m *model) magnitude(lo, hi float64) float64 { return lo * math.Pow(hi/lo, m.Float64()) }

func pick[T any](m *model, options ...T) T { return options[m.IntN(len(options))] }

// mostly returns the usual value three times in four, and otherwise one of the others.
func mostly[T any](m *model, usual T, others ...T) T {
	if m.chance(0.75) {
		return usual
	}
	return pick(m, others...)
}

// sometimes returns the arguments half of the time.
func (m *model) sometimes(list ...argument) arguments {
	if m.chance(0.5) {
		return list
	}
	return nil
}

func (m *model) newName(kind string) string {
	m.names++
	return fmt.Sprint(strings.ToLower(kind[strings.LastIndex(kind, ".")+1:]), "_", m.names)
}

func (m *model) declaredShape(t tensor) []int {
	if m.symbolicBatch && len(t.shape) > 1 && t.shape[0] == 1 {
		return slices.Concat([]int{fixture.Symbolic}, t.shape[1:])
	}
	return t.shape
}

func (m *model) declareInput(e element, shape []int) tensor {
	m.input = tensor{"x", e, shape}
	m.parts = append(m.parts, fixture.Input("x", int(e), m.declaredShape(m.input)...))
	fmt.Fprintf(&m.listing, "opset %d, input x %v%v\n", m.opset, e, m.declaredShape(m.input))
	return m.input
}

func (m *model) declareOutput(t tensor) {
	m.outputs = append(m.outputs, t)
	m.parts = append(m.parts, fixture.Output(t.name, int(t.element), m.declaredShape(t)...))
	fmt.Fprintf(&m.listing, "output %s %v%v\n", t.name, t.element, t.shape)
}

// op adds a node. Its result is given the type and shape of the first operand, for the caller to correct.
func (m *model) op(operator string, args ...argument) tensor {
	y := m.opWithResults(operator, 1, args...)[0]
	if m.identities && m.chance(0.1) {
		return m.opWithResults("Identity", 1, y)[0]
	}
	return y
}

func (m *model) opWithResults(operator string, count int, args ...argument) []tensor {
	var n node
	arguments(args).addTo(&n)
	var results []tensor
	var names, operands, encoded, shown []string
	for range count {
		y := tensor{m.newName(operator), n.operands[0].element, n.operands[0].shape}
		results, names = append(results, y), append(names, y.name)
	}
	for _, t := range n.operands {
		operands = append(operands, t.name)
	}
	for _, a := range n.attributes {
		encoded, shown = append(encoded, a.encoded), append(shown, a.shown)
	}
	m.parts = append(m.parts, fixture.Operation(names, operator, operands, encoded...))
	fmt.Fprintf(&m.listing, "%s = %s(%s)\n", strings.Join(names, ", "), operator, strings.Join(slices.Concat(operands, shown), ", "))
	return results
}

// binary adds a node whose two operands broadcast.
func (m *model) binary(operator string, a, b tensor, args ...argument) tensor {
	long, short := a.shape, b.shape
	if len(long) < len(short) {
		long, short = short, long
	}
	shape := slices.Clone(long)
	for i, length := range short {
		at := len(long) - len(short) + i
		shape[at] = max(shape[at], length)
	}
	return m.op(operator, a, b, arguments(args)).shaped(shape...)
}

// commuted is binary, with the operands now and then in the other order.
func (m *model) commuted(operator string, a, b tensor) tensor {
	if m.chance(0.2) {
		a, b = b, a
	}
	return m.binary(operator, a, b)
}

func (m *model) add(a, b tensor) tensor { return m.commuted("Add", a, b) }
func (m *model) mul(a, b tensor) tensor { return m.commuted("Mul", a, b) }
func (m *model) sub(a, b tensor) tensor { return m.binary("Sub", a, b) }
func (m *model) div(a, b tensor) tensor { return m.binary("Div", a, b) }

// constant stores values, rounded to their type.
func (m *model) constant(e element, shape []int, values ...float64) tensor {
	t := tensor{m.newName("c"), e, shape}
	values = slices.Clone(values)
	for i, v := range values {
		values[i] = e.round(v)
	}
	if m.constantNodes {
		m.parts = append(m.parts, fixture.Operation([]string{t.name}, "Constant", nil, fixture.TensorAttribute("value", int(e), shape, values...)))
	} else {
		m.parts = append(m.parts, fixture.TypedInitializer(t.name, int(e), shape, values...))
		if m.overridable && e != i64 && e != i4 && e != u4 {
			m.parts = append(m.parts, fixture.Input(t.name, int(e), shape...))
			m.listing.WriteString("overridable ")
		}
	}
	fmt.Fprintf(&m.listing, "%s = %v%v %.9g\n", t.name, e, shape, values[:min(len(values), 8)])
	return t
}

// filled stores a tensor whose elements come from a function of their index.
func (m *model) filled(e element, shape []int, value func(i int) float64) tensor {
	values := make([]float64, product(shape))
	for i := range values {
		values[i] = value(i)
	}
	return m.constant(e, shape, values...)
}

// scalar stores one number in the type of another tensor, now and then with an axis.
func (m *model) scalar(like tensor, v float64) tensor {
	if m.chance(0.1) {
		return m.constant(like.element, []int{1}, v)
	}
	return m.constant(like.element, nil, v)
}

func (m *model) indices(values ...int) tensor {
	return m.filled(i64, []int{len(values)}, func(i int) float64 { return float64(values[i]) })
}

func (m *model) normal(deviation float64) float64 {
	if m.eighths {
		return math.Round(m.NormFloat64()*max(deviation, 0.25)*8) / 8
	}
	return m.NormFloat64() * deviation
}

// weights stores normally distributed numbers.
func (m *model) weights(e element, deviation float64, shape ...int) tensor {
	return m.filled(e, shape, func(int) float64 { return m.normal(deviation) })
}

// positive stores numbers around 1.
func (m *model) positive(e element, shape ...int) tensor {
	return m.filled(e, shape, func(int) float64 { return m.magnitude(0.5, 2) })
}

// whole stores integers in a range.
func (m *model) whole(e element, lo, hi float64, shape ...int) tensor {
	return m.filled(e, shape, func(int) float64 { return lo + m.Float64()*(hi-lo) })
}
