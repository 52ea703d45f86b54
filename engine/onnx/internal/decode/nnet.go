package decode

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// The .nnet format, that of the ACAS Xu networks, is lines of numbers:
// four counts, the widths, an unused flag, the inputs' minima, maxima, means and ranges, and then
// for each layer its rows of weights and its biases. It becomes the model that its converter writes.
//
// Other tools give only the first count, put words in the place of the flag, or add a width that means nothing.

// isNNet reports whether a file opens with a comment or with its counts and then its widths.
func isNNet(data []byte) bool {
	const opening = "\xef/0123456789 \t\r\n" // which spares ONNX files the expression
	if len(data) == 0 || strings.IndexByte(opening, data[0]) < 0 {
		return false
	}
	return regexp.MustCompile(`^\x{feff}?\s*(//|(\d+ *, *){3}\d|\d+[\d, \t]*\r?\n\s*\d+[, \t]+\d)`).Match(data[:min(len(data), 4096)])
}

// units is how a .nnet file says that its data were normalised. The last mean and range are the outputs'.
type units struct{ least, most, means, ranges []float32 }

// nnetReader reads lines of numbers. After an error it gives nil.
type nnetReader struct {
	rest   []byte
	line   int
	budget *Budget
	err    error
}

// fields is the next line that is neither blank nor a comment, or nil at the end.
func (r *nnetReader) fields() []string {
	for len(r.rest) > 0 && r.err == nil {
		var line []byte
		line, r.rest, _ = bytes.Cut(r.rest, []byte("\n"))
		r.line++
		line, _, _ = bytes.Cut(line, []byte("//"))
		if r.err = r.budget.Spend(4, len(line)); r.err != nil {
			break
		}
		if fields := strings.Fields(strings.ReplaceAll(string(line), ",", " ")); len(fields) > 0 {
			return fields
		}
	}
	return nil
}

func (r *nnetReader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("line %d of this .nnet file: %s", r.line, fmt.Sprintf(format, args...))
	}
}

// numbers reads a line of n numbers, or of any length if n is negative.
func (r *nnetReader) numbers(what string, n int) []float32 {
	fields := r.fields()
	if fields == nil {
		r.fail("it ends before %s", what)
		return nil
	}
	if n >= 0 && len(fields) != n {
		r.fail("expected %d numbers for %s, but found %d", n, what, len(fields))
		return nil
	}
	list := make([]float32, len(fields))
	for i, field := range fields {
		v, err := strconv.ParseFloat(field, 32)
		if err != nil && !errors.Is(err, strconv.ErrRange) || math.IsNaN(v) {
			r.fail("%.20q is not a number", field)
			return nil
		}
		list[i] = float32(v)
	}
	return list
}

// counts reads a line that begins with n positive integers, and returns up to most of them.
func (r *nnetReader) counts(what string, n, most int) []int {
	var list []int
	numbers := r.numbers(what, -1)
	if len(numbers) < n {
		r.fail("expected %d numbers for %s, but found %d", n, what, len(numbers))
	}
	for _, v := range numbers[:min(len(numbers), most)] {
		if v < 1 || v >= 1<<24 || v != float32(int(v)) {
			r.fail("%v cannot be among %s", v, what)
			return nil
		}
		list = append(list, int(v))
	}
	return list
}

func (m *Model) parseNNet(data []byte) error {
	const opset = 13
	r := &nnetReader{rest: bytes.TrimPrefix(data, []byte("\ufeff")), budget: m.Budget}
	counts := r.counts("the counts of layers, inputs, outputs and neurons", 1, 3)
	if r.err != nil {
		return r.err
	}
	layers := counts[0]
	widths := r.counts("the widths of the layers", layers+1, layers+1)
	switch {
	case r.err != nil:
	case 2*layers > MaxNodes:
		r.fail("%d layers are too many", layers)
	case len(counts) == 3 && (widths[0] != counts[1] || widths[layers] != counts[2]):
		r.fail("the widths do not fit %d inputs and %d outputs", counts[1], counts[2])
	}
	r.fields() // the unused flag
	m.units = &units{r.numbers("the minima", -1), r.numbers("the maxima", -1), r.numbers("the means", -1), r.numbers("the ranges", -1)}
	if r.err != nil {
		return r.err
	}
	m.Opset, m.Constants = opset, map[string]*Tensor{}
	m.Inputs, m.Outputs = []Input{{Name: "X", Type: Float32, Shape: []int{1, widths[0]}}}, []string{"Y"}
	m.declared = m.Inputs
	last := "X"
	for i := 1; i <= layers && r.err == nil; i++ {
		if i > 1 {
			last = m.addNode("Relu", fmt.Sprint("relu", i-1), last)
		}
		last = m.readLayer(r, i, widths[i-1], widths[i], last)
	}
	if r.fields() != nil {
		r.fail("numbers follow the last layer")
	}
	m.Nodes[len(m.Nodes)-1].Outputs[0] = "Y"
	return r.err
}

// readLayer adds a layer, and returns the name of its result.
func (m *Model) readLayer(r *nnetReader, layer, ins, outs int, operand string) string {
	var weights, biases []float32
	for row := 0; row < outs && r.err == nil; row++ {
		weights = append(weights, r.numbers("a row of weights", ins)...)
	}
	for row := 0; row < outs && r.err == nil; row++ {
		biases = append(biases, r.numbers("a bias", 1)...)
	}
	w, b := m.addConstant(fmt.Sprint("weights", layer), weights, outs, ins), m.addConstant(fmt.Sprint("biases", layer), biases, outs)
	result := m.addNode("Gemm", fmt.Sprint("layer", layer), operand, w, b)
	m.Nodes[len(m.Nodes)-1].Attributes["transB"] = int64(1)
	return result
}

func (g *Graph) addNode(operator, result string, operands ...string) string {
	g.Nodes = append(g.Nodes, Node{Operator: operator, Inputs: operands, Outputs: []string{result}, Attributes: map[string]any{}})
	return result
}

func (g *Graph) addConstant(name string, values []float32, shape ...int) string {
	t := &Tensor{Name: name, Type: Float32, Shape: shape}
	for _, v := range values {
		t.raw = binary.LittleEndian.AppendUint32(t.raw, math.Float32bits(v))
	}
	g.Constants[name] = t
	return name
}

// Normalize puts the normalisation of a .nnet file around its layers: the inputs are clipped, less
// their means and over their ranges, and the outputs are scaled back.
func (m *Model) Normalize() error {
	u := m.units
	if u == nil {
		return errors.New("only a .nnet file has a normalisation to apply")
	}
	n := m.Inputs[0].Shape[1]
	if len(u.least) != n || len(u.most) != n || len(u.means) != n+1 || len(u.ranges) != n+1 {
		return fmt.Errorf("its normalisation needs %d minima and maxima, and %d means and ranges", n, n+1)
	}
	m.Nodes[0].Inputs[0] = "normalized"
	m.Nodes[len(m.Nodes)-1].Outputs[0] = "unscaled"
	m.addNode("Max", "raised", "X", m.addConstant("minima", u.least, n))
	m.addNode("Min", "clipped", "raised", m.addConstant("maxima", u.most, n))
	m.addNode("Sub", "centred", "clipped", m.addConstant("means", u.means[:n], n))
	m.addNode("Div", "normalized", "centred", m.addConstant("ranges", u.ranges[:n], n))
	m.addNode("Mul", "scaled", "unscaled", m.addConstant("range", u.ranges[n:]))
	m.addNode("Add", "Y", "scaled", m.addConstant("mean", u.means[n:]))
	return nil
}
