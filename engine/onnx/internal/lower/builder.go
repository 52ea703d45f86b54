package lower

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// What things cost of the budget, in bytes.
const (
	indexCost   = 4
	weightCost  = 8
	entryCost   = 16
	elementCost = 16 // with its bias, and its place in the lists that make it
	foldCost    = 16 // an operation on constants, for the time that it takes
	blockCost   = 64
)

// builder adds layers to a graph, within the limits.
type builder struct {
	graph   *graph.Graph
	limits  Limits
	budget  *decode.Budget
	widest  int // the largest tensor allowed: the limit, or a larger one that the file stores
	weights int // stored constants
	neurons int // results of nonlinear layers

	origins map[graph.Value]origin        // of computed integers
	masks   map[graph.Value]float64       // the offsets of masked values
	beneath map[graph.Value][]graph.Entry // the terms of masked values besides their offsets, where those are known
	veils   map[graph.Value][]graph.Value // the truth values, each of which makes a value -Inf
	manner  manner
	faults  faults
	partial bool // some layer so far may give a NaN or an infinity, which a weight of 0 does not remove

	saturates bool     // see saturate.go
	saturated []string // the nodes in which that matters

	trace     *tracer
	departure string // of the node that is being lowered; see depart
}

func newBuilder(limits Limits, budget *decode.Budget) *builder {
	return &builder{graph: &graph.Graph{}, limits: limits, budget: budget, widest: limits.Elements, origins: map[graph.Value]origin{},
		masks: map[graph.Value]float64{}, beneath: map[graph.Value][]graph.Entry{}, veils: map[graph.Value][]graph.Value{}, manner: manner{exact: true}}
}

// stored wraps a constant of the file.
func (b *builder) stored(t *decode.Tensor) *tensor {
	if t.Type.Size() != 0 {
		b.weights += product(t.Shape)
		b.widest = max(b.widest, product(t.Shape))
	}
	return &tensor{shape: t.Shape, kind: t.Type, packed: t, owner: b}
}

// reserve counts the elements of a new tensor against the limits, and returns their number.
func (b *builder) reserve(shape ...int) int {
	n, err := decode.Count(shape, b.widest)
	if err != nil {
		fail("%w", err)
	}
	b.spend(elementCost, n)
	return n
}

// spend takes a cost, times the product of some lengths, from the budget of the whole model.
func (b *builder) spend(cost int, lengths ...int) {
	if err := b.budget.Spend(cost, lengths...); err != nil {
		fail("%w", err)
	}
}

// poll gives up if the context has ended.
func (b *builder) poll() { b.spend(1, 0) }

// constant is a new tensor of zeros.
func (b *builder) constant(kind decode.Type, shape []int) *tensor {
	n := b.reserve(shape...)
	b.spend(foldCost, n)
	return &tensor{shape: shape, kind: kind, data: make([]float64, n)}
}

// emit adds a layer, whose results make up a tensor.
func (b *builder) emit(layer graph.Layer, kind decode.Type, shape []int) *tensor {
	t := &tensor{shape: shape, kind: kind, values: []graph.Value{}}
	if layer.Len() > 0 {
		b.noteMasks(layer)
		t.values = b.graph.Add(layer)
		b.record(kind)
	}
	return t
}

// nonlinear emits an Apply or a Product that has the form of x.
func (b *builder) nonlinear(layer graph.Layer, x *tensor) *tensor {
	b.neurons += b.reserve(x.shape...)
	return b.emit(layer, x.kind, x.shape)
}

// lift makes a constant into values of the graph, from a layer that has only a bias.
func (b *builder) lift(t *tensor) *tensor {
	if t.isComputed() {
		return t
	}
	a := b.affine(t.kind, t.shape)
	for i := range a.Bias {
		a.shift(i, t.at(i))
	}
	lifted := b.exactly(a.finish)
	b.noteConstants(lifted, t)
	return lifted
}

// affine is an affine layer in the making, which keeps track of the rounding in its numbers.
type affine struct {
	*graph.Affine
	builder *builder
	kind    decode.Type
	shape   []int
}

func (b *builder) affine(kind decode.Type, shape []int) affine {
	return affine{&graph.Affine{Bias: make([]float64, b.reserve(shape...))}, b, kind, shape}
}

// expect makes room for as many entries as the product of some lengths.
func (a affine) expect(lengths ...int) {
	a.builder.spend(entryCost, lengths...)
	a.Entries = make([]graph.Entry, 0, product(lengths))
}

// link adds w times a value to a result.
func (a affine) link(row int, col graph.Value, w number) {
	if w != exact(0) {
		a.Entries = append(a.Entries, graph.Entry{Row: int32(row), Col: col, W: a.weight(w)})
	}
}

// weight is the float to hold for w. It widens WeightErr to cover the difference.
func (a affine) weight(w number) float64 {
	if !finite(w.v) || !finite(w.err) {
		fail("a weight is infinite")
	}
	if w.err == 0 {
		return w.v
	}
	if w.v == 0 { // a relative error cannot widen a zero
		w = number{w.err, 2 * w.err}
	}
	a.WeightErr = max(a.WeightErr, up(w.err/math.Abs(w.v)))
	return w.v
}

// shift adds a constant to a result.
func (a affine) shift(row int, x number) {
	masks := math.IsInf(x.v, -1) && a.builder != nil // see noteMasks
	if !finite(x.v) && !masks || !finite(x.err) {
		refuse("an infinite constant among computed values")
	}
	if a.Bias[row] == 0 && x.err == 0 {
		a.Bias[row] = x.v
		return
	}
	sum := exact(a.Bias[row])
	if a.BiasErr != nil {
		sum.err = a.BiasErr[row]
	}
	sum = sum.add(x)
	if a.Bias[row] = sum.v; sum.err != 0 && a.BiasErr == nil {
		a.BiasErr = make([]float64, len(a.Bias))
	}
	if a.BiasErr != nil {
		a.BiasErr[row] = sum.err
	}
}

// add adds w times element i of x to a result.
func (a affine) add(row int, w number, x *tensor, i int) {
	if x.isComputed() {
		a.link(row, x.values[i], w)
	} else {
		a.shift(row, w.mul(x.at(i)))
	}
}

func (a affine) finish() *tensor { return a.builder.emit(a.Affine, a.kind, a.shape) }

// mix is a sparse linear map of x to a tensor of the given shape. terms calls add for each term,
// about perResult times for each result.
func (b *builder) mix(x *tensor, shape []int, perResult int, terms func(add func(result, element int, w number))) *tensor {
	if x.isConstant() {
		out := b.newSums(x.kind, shape)
		b.spend(foldCost, out.len(), perResult)
		terms(func(result, element int, w number) { out.accumulate(result, w.mul(x.at(element))) })
		return b.roundSums(out)
	}
	a := b.affine(x.kind, shape)
	a.expect(len(a.Bias), perResult)
	terms(func(result, element int, w number) { a.link(result, x.values[element], w) })
	return a.finish()
}
