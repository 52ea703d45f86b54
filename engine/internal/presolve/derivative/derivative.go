// Package derivative extends a graph with layers that compute some of its partial derivatives, by reverse-mode
// automatic differentiation. The result is an ordinary graph, so whatever bounds, splits or attacks a network
// does the same for its derivatives.
//
// The derivative is that of the function in exact arithmetic. At a kink the new layers enclose the slopes of both
// sides, and so every limit of the derivatives at nearby points. Clarke's generalised derivative is the convex
// hull of those limits.
package derivative

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Partial is the derivative of one value with respect to another, which is an input or an independent value.
type Partial struct{ Of, By graph.Value }

// mostAdjoints limits the values of the graph times the number of values that are differentiated.
const mostAdjoints = 50_000_000

// Add appends the layers for some partial derivatives to g, and returns their values. An independent value counts
// as an input, though the graph computes it. It is an error if a step function lies on the way.
func Add(g *graph.Graph, partials []Partial, independent []graph.Value) ([]graph.Value, error) {
	b := &backward{
		g: g, layers: len(g.Layers), independent: make([]bool, g.Len()), varies: make([]bool, g.Len()),
		sums: make([]graph.Affine, len(g.Layers)+1), starts: make([]graph.Value, len(g.Layers)+1),
		transposes: map[transposeKey]*graph.Weights{},
	}
	for _, v := range independent {
		b.independent[v] = true
	}
	b.kinks = kinks{g: g, independent: b.independent, terms: map[int][][]graph.Entry{}, known: map[string]kink{}}
	b.markVarying(partials)
	passOf := map[graph.Value]int{}
	for _, p := range partials {
		if _, known := passOf[p.Of]; known {
			continue
		}
		if (len(b.rows)+1)*g.Len() > mostAdjoints {
			return nil, fmt.Errorf("the derivatives of over %d terms are too many for a network of this size: %w", len(b.rows), errors.ErrUnsupported)
		}
		passOf[p.Of], b.rows = len(b.rows), append(b.rows, slices.Repeat([]int32{none}, g.Len()))
		sum, row := b.place(passOf[p.Of], p.Of)
		sum.Bias[row] = 1
	}
	for layer := b.layers - 1; layer >= -1; layer-- {
		if err := b.step(layer); err != nil {
			return nil, err
		}
	}
	results := &graph.Affine{Bias: make([]float64, len(partials))}
	for i, p := range partials {
		if adjoint, ok := b.adjoint(passOf[p.Of], p.By); ok {
			results.Entries = append(results.Entries, graph.Entry{Row: int32(i), Col: adjoint, W: 1})
		}
	}
	return g.Add(results), nil
}

// backward is the state of the reverse passes, one for each value that is differentiated. The adjoint of a value is
// the derivative of the pass's value with respect to it, which is a sum with a term from each of its readers. All
// passes share their layers, since the time of later steps grows with the number of layers.
type backward struct {
	g                   *graph.Graph
	layers              int // that the graph had to begin with
	independent, varies []bool

	// sums has the adjoints of the inputs, and then those of each layer. starts has the first value of each
	// of these, once it is in the graph.
	sums   []graph.Affine
	starts []graph.Value
	rows   [][]int32 // by pass and value: the row of its adjoint in its sum, or none

	transposes map[transposeKey]*graph.Weights
	kinks      kinks
}

const none = -1

// markVarying marks the values that depend on an input by which something is differentiated.
func (b *backward) markVarying(partials []Partial) {
	for _, p := range partials {
		b.varies[p.By] = true
	}
	for i, layer := range b.g.Layers {
		reads := func(row int, operand graph.Value) {
			if v := b.g.Start(i) + graph.Value(row); b.varies[operand] && !b.independent[v] {
				b.varies[v] = true
			}
		}
		switch l := layer.(type) {
		case *graph.Affine:
			l.Each(func(e graph.Entry) {
				if e.W != 0 {
					reads(int(e.Row), e.Col)
				}
			})
		case *graph.Apply:
			for row, v := range l.In {
				reads(row, v)
			}
		case *graph.Product:
			for row, v := range l.A {
				reads(row, v)
				reads(row, l.B[row])
			}
		}
	}
}

// place returns the sum and the row that collect the adjoint of a value.
func (b *backward) place(pass int, v graph.Value) (sum *graph.Affine, row int32) {
	sum = &b.sums[b.g.LayerOf(v)+1]
	if b.rows[pass][v] == none {
		b.rows[pass][v], sum.Bias = int32(sum.Len()), append(sum.Bias, 0)
	}
	return sum, b.rows[pass][v]
}

// addTerm adds a multiple of a term to the adjoint of v, and returns the sum that holds it.
func (b *backward) addTerm(pass int, v graph.Value, w float64, term graph.Value) *graph.Affine {
	sum, row := b.place(pass, v)
	sum.Entries = append(sum.Entries, graph.Entry{Row: row, Col: term, W: w})
	return sum
}

// adjoint returns the adjoint of a value whose readers have all been passed, unless it is 0.
func (b *backward) adjoint(pass int, v graph.Value) (adjoint graph.Value, ok bool) {
	row := b.rows[pass][v]
	return b.starts[b.g.LayerOf(v)+1] + graph.Value(row), row != none
}

// passed is adjoint, for a result of a layer whose adjoint goes on to its operands.
func (b *backward) passed(pass, layer, row int) (adjoint graph.Value, ok bool) {
	v := b.g.Start(layer) + graph.Value(row)
	at := b.rows[pass][v]
	return b.starts[layer+1] + graph.Value(at), at != none && b.varies[v] && !b.independent[v]
}

// step adds the adjoints of a layer to the graph, and passes them on to its operands. The inputs are layer -1.
func (b *backward) step(layer int) error {
	sum := &b.sums[layer+1]
	if sum.Len() == 0 {
		return nil
	}
	if b.starts[layer+1] = b.g.Add(sum)[0]; layer < 0 {
		return nil
	}
	switch l := b.g.Layers[layer].(type) {
	case *graph.Affine:
		for pass := range b.rows {
			b.affine(pass, layer, l)
		}
	case *graph.Apply:
		return b.apply(layer, l)
	case *graph.Product:
		b.product(layer, l)
	}
	return nil
}

func (b *backward) affine(pass, layer int, a *graph.Affine) {
	for _, e := range a.Entries {
		if adjoint, ok := b.passed(pass, layer, int(e.Row)); ok && b.varies[e.Col] && e.W != 0 {
			sum := b.addTerm(pass, e.Col, e.W, adjoint)
			sum.WeightErr = max(sum.WeightErr, a.WeightErr)
		}
	}
	for _, block := range a.Blocks {
		var rows []int32
		var adjoints []graph.Value
		for i, row := range block.Rows {
			if adjoint, ok := b.passed(pass, layer, int(row)); ok {
				rows, adjoints = append(rows, int32(i)), append(adjoints, adjoint)
			}
		}
		columns := map[int][]int32{} // by the layer that they read, as each has a sum of its own
		for j, v := range block.Cols {
			if source := b.g.LayerOf(v); b.varies[v] && len(rows) > 0 {
				columns[source] = append(columns[source], int32(j))
			}
		}
		for source, cols := range columns {
			back := graph.Block{Rows: make([]int32, len(cols)), Cols: adjoints, W: b.transpose(block.W, rows, cols)}
			for k, j := range cols {
				_, back.Rows[k] = b.place(pass, block.Cols[j])
			}
			sum := &b.sums[source+1]
			sum.Blocks, sum.WeightErr = append(sum.Blocks, back), max(sum.WeightErr, a.WeightErr)
		}
	}
}

type transposeKey struct {
	weights *graph.Weights
	rows    int
	indices string
}

// transpose returns the transpose of some rows and columns of a matrix. The pixels of a convolution share it.
func (b *backward) transpose(w *graph.Weights, rows, cols []int32) *graph.Weights {
	indices, _ := binary.Append(nil, binary.LittleEndian, slices.Concat(rows, cols))
	key := transposeKey{w, len(rows), string(indices)}
	if b.transposes[key] == nil {
		from, data := w.Data(), make([]float64, 0, len(rows)*len(cols))
		for _, j := range cols {
			for _, i := range rows {
				data = append(data, from[int(i)*w.Cols+int(j)])
			}
		}
		b.transposes[key] = graph.NewWeights(len(cols), len(rows), data)
	}
	return b.transposes[key]
}

func (b *backward) apply(layer int, l *graph.Apply) error {
	var arguments, results []graph.Value
	var rows []int
	for row, v := range l.In {
		for pass := range b.rows {
			if _, ok := b.passed(pass, layer, row); ok {
				arguments, results, rows = append(arguments, v), append(results, b.g.Start(layer)+graph.Value(row)), append(rows, row)
				break
			}
		}
	}
	if len(rows) == 0 {
		return nil
	}
	var slopes []graph.Value
	var err error
	if l.F.Kind == relax.ReLU {
		slopes = b.kinks.slopes(arguments)
	} else if slopes, err = (formulas{b.g}).slopes(l.F, arguments, results); err != nil {
		return err
	}
	var terms products
	for pass := range b.rows {
		for i, row := range rows {
			if adjoint, ok := b.passed(pass, layer, row); ok {
				terms.add(pass, arguments[i], slopes[i], adjoint)
			}
		}
	}
	b.multiply(terms)
	return nil
}

func (b *backward) product(layer int, l *graph.Product) {
	var terms products
	for pass := range b.rows {
		for row, first := range l.A {
			adjoint, ok := b.passed(pass, layer, row)
			if ok && b.varies[first] {
				terms.add(pass, first, l.B[row], adjoint)
			}
			if ok && b.varies[l.B[row]] {
				terms.add(pass, l.B[row], first, adjoint)
			}
		}
	}
	b.multiply(terms)
}

// products is a layer of products in the making. Each is a term of the adjoint of an operand in some pass.
type products struct {
	layer    graph.Product
	passes   []int
	operands []graph.Value
}

func (p *products) add(pass int, operand, slope, adjoint graph.Value) {
	p.passes, p.operands = append(p.passes, pass), append(p.operands, operand)
	p.layer.A, p.layer.B = append(p.layer.A, slope), append(p.layer.B, adjoint)
}

func (b *backward) multiply(p products) {
	if len(p.passes) == 0 {
		return
	}
	for i, term := range b.g.Add(&p.layer) {
		b.addTerm(p.passes[i], p.operands[i], 1, term)
	}
}
