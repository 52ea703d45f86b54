// Package graph is a network as a directed acyclic graph of scalar values, computed in layers.
//
// Values are numbered in one space: the inputs first, then each layer's results in order. A tensor
// is only a list of values, so reshaping, slicing and concatenating leave nothing in the graph.
// There are three kinds of layer: Affine, Apply and Product.
package graph

import (
	"sort"

	"deepmip/engine/internal/model/relax"
)

// Value numbers a scalar of the graph.
type Value int32

// Layer computes consecutive values from earlier ones. It is an *Affine, an *Apply or a *Product.
type Layer interface {
	// Len is the number of values that the layer computes.
	Len() int
}

// Affine computes Bias plus the sum of all its blocks and entries. These may overlap.
//
// Weights that were computed rather than stored, such as 1/c for a division, are not exact. The
// true weights then lie within WeightErr·|w| of those held, and the true bias within BiasErr.
type Affine struct {
	Blocks    []Block
	Entries   []Entry
	Bias      []float64 // one for each result
	WeightErr float64
	BiasErr   []float64 // nil when Bias is exact
}

// Block adds W times the values Cols to the results Rows. A dense layer is one block. A convolution
// has one for each output pixel and group, which share their Weights, so it is never unrolled.
// Rows and Cols may repeat an element.
type Block struct {
	Rows []int32 // positions in the layer
	Cols []Value
	W    *Weights
}

// Entry adds W times the value Col to the result Row. Entries hold sparse and diagonal maps.
type Entry struct {
	Row int32
	Col Value
	W   float64
}

// Apply computes F of each value of In.
type Apply struct {
	F  relax.Func
	In []Value
}

// Product computes A[i]·B[i].
type Product struct {
	A, B []Value
	// Selects says that each A is 0 or 1, and that 0 times even a NaN is 0.
	Selects bool
}

// Len implements Layer.
func (a *Affine) Len() int { return len(a.Bias) }

// Len implements Layer.
func (a *Apply) Len() int { return len(a.In) }

// Len implements Layer.
func (p *Product) Len() int { return len(p.A) }

// Ranking records that Out is ordered exactly as In is, as after a softmax.
type Ranking struct{ In, Out []Value }

// Premise says that the graph means what its model does only while a value stays in a range, either
// end of which may be infinite. A proof must show that it does.
type Premise struct {
	Value        Value
	Lower, Upper float64
	// Claim says what the range ensures, and names the node. It is a clause for a message, which can follow the word
	// "that".
	Claim string
	// OfRuntime says that only a runtime needs it, and not the model as it is written.
	OfRuntime bool
}

// Graph is a network. It is read-only once built.
type Graph struct {
	Inputs   int // the values 0 to Inputs-1
	Layers   []Layer
	Outputs  []Value
	Rankings []Ranking
	Premises []Premise

	// What is known of running the graph on a machine.
	Roundings []Rounding // by layer; those beyond its end are exact
	// Int8Products says of a graph as loaded that it multiplies quantised numbers in a way that a runtime may saturate.
	Int8Products bool
	Unstated     string // names a part whose rounding is not known, if there is one
	Guards       []Guard
	// Elaborate says that the model has more than the plain layers of a perceptron or a convolutional network, so that
	// a runtime may compute it in a way of its own. It is set only on a graph as it was loaded.
	Elaborate bool

	ends []Value // ends[i] is one past the last value of Layers[i]
}

// Len is the number of values, inputs included.
func (g *Graph) Len() int { return int(g.Start(len(g.Layers))) }

// Start is the first value of a layer.
func (g *Graph) Start(layer int) Value {
	if layer == 0 {
		return Value(g.Inputs)
	}
	return g.ends[layer-1]
}

// LayerOf is the index of the layer that computes v, or -1 for an input.
func (g *Graph) LayerOf(v Value) int {
	if int(v) < g.Inputs {
		return -1
	}
	return sort.Search(len(g.ends), func(i int) bool { return g.ends[i] > v })
}

// Add appends a layer and returns its results.
func (g *Graph) Add(l Layer) []Value {
	start := Value(g.Len())
	g.Layers = append(g.Layers, l)
	g.ends = append(g.ends, start+Value(l.Len()))
	return Span(start, l.Len())
}

// Span lists n consecutive values.
func Span(start Value, n int) []Value {
	values := make([]Value, n)
	for i := range values {
		values[i] = start + Value(i)
	}
	return values
}

// Dense is the affine layer W·in + bias, with w in row-major order.
func Dense(w []float64, in []Value, bias []float64) *Affine {
	rows := make([]int32, len(bias))
	for i := range rows {
		rows[i] = int32(i)
	}
	weights := NewWeights(len(bias), len(in), w)
	return &Affine{Blocks: []Block{{Rows: rows, Cols: in, W: weights}}, Bias: bias}
}

// Size is the number of weights, counting a shared one each time it is used.
func (a *Affine) Size() int {
	n := len(a.Entries)
	for _, b := range a.Blocks {
		n += b.W.Len()
	}
	return n
}

// Each visits every weight as an entry.
func (a *Affine) Each(visit func(Entry)) {
	for _, b := range a.Blocks {
		for i, row := range b.Rows {
			for j, col := range b.Cols {
				visit(Entry{row, col, b.W.Data()[i*len(b.Cols)+j]})
			}
		}
	}
	for _, e := range a.Entries {
		visit(e)
	}
}

// Sum is the affine layer that adds up some vectors of one length, each times its weight.
func Sum(weights []float64, vectors ...[]Value) *Affine {
	a := &Affine{Bias: make([]float64, len(vectors[0]))}
	for row := range a.Bias {
		for i, w := range weights {
			a.Entries = append(a.Entries, Entry{int32(row), vectors[i][row], w})
		}
	}
	return a
}
