package tester

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// style is what the numbers and layers of one instance may be.
type style struct {
	*tape
	digits  int  // 0 for eighths, which make ties; 1 for float32; 2 for float64
	wild    bool // magnitudes from 1e-20 to 1e20, and cancellation
	inexact bool // WeightErr, BiasErr and Linear.Err
	curved  bool // functions other than ReLU, and products
	width   int  // of the widest layer
}

// number is at most 2 in size.
func (s *style) number() float64 {
	if s.digits == 0 {
		return float64((s.below(33)+24)%33-16) / 8
	}
	x := s.sign() * 2 * (1 - s.fraction()) / 1.1
	if s.digits == 1 {
		return float64(float32(x))
	}
	return x
}

func (s *style) scale() float64 {
	if s.wild && s.oneIn(3) {
		return math.Pow(10, s.sign()*float64(s.below(21)))
	}
	return 1
}

// numbers share a scale, from which a few stray.
func (s *style) numbers(n int) []float64 {
	list, scale := make([]float64, n), s.scale()
	for i := range list {
		if list[i] = s.number() * scale; s.wild && s.oneIn(6) {
			list[i] = s.number() * s.scale()
		}
	}
	return list
}

func (s *style) relativeErr() float64 {
	if !s.inexact {
		return 0
	}
	return oneOf(s.tape, 0, 0x1p-53, 1e-9, 1e-3)
}

// builder grows a random graph.
type builder struct {
	*style
	*graph.Graph
	pool []graph.Value // what a skip connection may read
}

// network draws a graph. It reads its inputs only through gate, unless that is nil.
func (s *style) network(inputs int, gate graph.Layer) *graph.Graph {
	b := s.newBuilder(inputs)
	values := graph.Span(0, inputs)
	if gate != nil {
		values = b.Add(gate)
	}
	b.pool = slices.Clone(values)
	if s.oneIn(8) {
		values = b.nonlinear(values[:min(len(values), s.width)])
	}
	for range s.below(4) {
		values = b.affine(values)
		for s.oneIn(4) {
			values = b.affine(values)
		}
		values = b.nonlinear(values)
	}
	if s.oneIn(8) {
		values = b.disguised(values)
		if s.oneIn(2) {
			values = b.nonlinear(values)
		}
	}
	if !s.oneIn(4) {
		values = b.affine(values)
	}
	b.Outputs = values
	return b.Graph
}

func (b *builder) add(l graph.Layer) []graph.Value {
	values := b.Add(l)
	b.pool = append(b.pool, values...)
	return values
}

func (b *builder) affine(in []graph.Value) []graph.Value {
	rows := 1 + max(b.below(b.width), b.below(b.width))
	a := &graph.Affine{Bias: b.numbers(rows)}
	link := func(count int, from []graph.Value) {
		for i, w := range b.numbers(count * a.Len()) {
			a.Entries = append(a.Entries, graph.Entry{Row: int32(i % a.Len()), Col: oneOf(b.tape, from...), W: w})
		}
	}
	switch kind := b.below(8); {
	case kind == 2:
		link(1+b.below(3), in)
	case kind == 3 && len(in) <= b.width:
		a.Bias = b.numbers(len(in))
		for i, w := range b.numbers(len(in)) {
			a.Entries = append(a.Entries, graph.Entry{Row: int32(i), Col: in[i], W: w})
		}
	case kind == 4 || kind == 5:
		a = b.convolution(in, rows)
	case kind == 7 && rows > 1:
		a = b.twins(in, rows)
	case kind == 6 && b.wild:
		a = b.cancelling(in, rows)
	default:
		a = graph.Dense(b.numbers(rows*len(in)), in, a.Bias)
	}
	if b.oneIn(5) {
		link(1, b.pool)
	}
	if a.WeightErr = b.relativeErr(); b.inexact && b.oneIn(2) {
		for range a.Bias {
			a.BiasErr = append(a.BiasErr, b.relativeErr())
		}
	}
	return b.add(a)
}

// convolution slides one matrix round its input.
func (b *builder) convolution(in []graph.Value, rows int) *graph.Affine {
	height, width := min(rows, 1+b.below(2)), 1+b.below(3)
	w := graph.NewWeights(height, width, b.numbers(height*width))
	places, stride := rows/w.Rows, 1+b.below(2)
	a := &graph.Affine{Bias: b.numbers(places * w.Rows)}
	for at := range places {
		block := graph.Block{W: w}
		for channel := range w.Rows {
			block.Rows = append(block.Rows, int32(channel*places+at))
		}
		for tap := range w.Cols {
			block.Cols = append(block.Cols, in[(at*stride+tap)%len(in)])
		}
		a.Blocks = append(a.Blocks, block)
	}
	return a
}

// twins has pairs of equal or opposite rows, but for the odd bias.
func (b *builder) twins(in []graph.Value, rows int) *graph.Affine {
	w, bias := b.numbers(rows*len(in)), b.numbers(rows)
	for row := 1; row < rows; row += 2 {
		sign := b.sign()
		for i := row * len(in); i < (row+1)*len(in); i++ {
			w[i] = sign * w[i-len(in)]
		}
		bias[row] = oneOf(b.tape, sign, sign, sign, -sign) * bias[row-1]
	}
	return graph.Dense(w, in, bias)
}

// cancelling subtracts two large, nearly equal values from each other.
func (b *builder) cancelling(in []graph.Value, rows int) *graph.Affine {
	large := math.Pow(10, float64(b.below(21)))
	w, bias := b.numbers(rows*len(in)), b.numbers(rows)
	for i := range bias {
		bias[i] *= oneOf(b.tape, 1, large)
	}
	first := b.add(graph.Dense(w, in, bias))
	w = slices.Clone(w)
	w[0] *= 1 + oneOf(b.tape, 0, 0x1p-52, 0x1p-23, 0x1p-10)
	second := b.add(graph.Dense(w, in, bias))
	a, gain := &graph.Affine{Bias: b.numbers(rows)}, oneOf(b.tape, 1, large)
	for i := range rows {
		a.Entries = append(a.Entries, graph.Entry{Row: int32(i), Col: first[i], W: gain}, graph.Entry{Row: int32(i), Col: second[i], W: -gain})
	}
	return a
}

func (b *builder) nonlinear(in []graph.Value) []graph.Value {
	switch kind := b.below(12); {
	case kind == 1 && len(in) > 1:
		x, y := in[:len(in)/2], in[len(in)/2:][:len(in)/2]
		return b.sum(y, 1, b.apply(relax.ReLU, b.sum(x, -1, y))) // max-pooling
	case kind < 4 || !b.curved:
		return b.apply(relax.ReLU, in)
	case kind < 6:
		p := &graph.Product{A: in}
		for range in {
			p.B = append(p.B, oneOf(b.tape, b.pool...))
		}
		return b.add(p)
	case kind == 6 && b.oneIn(2):
		return b.softmax(in)
	}
	f := relax.Func{Kind: relax.Kind(b.below(int(relax.Round) + 1))}
	if b.oneIn(5) {
		f.Kind = oneOf(b.tape, relax.Atan, relax.Asinh, relax.Asin, relax.Acos, relax.Atanh, relax.Acosh)
	}
	switch f.Kind {
	case relax.Asin, relax.Acos, relax.Atanh:
		if !b.oneIn(4) {
			in = b.apply(oneOf(b.tape, relax.Tanh, relax.Sin), in) // into the domain
		}
	case relax.Acosh:
		in = b.apply(relax.Exp, b.apply(oneOf(b.tape, relax.ReLU, relax.Sigmoid), in))
	case relax.Pow:
		f.Param = oneOf(b.tape, 2, 3, 4, 5, 0, 1, 0.5, 0.3, 1.5, -1, -2, -3, -0.5)
	case relax.Elu:
		f.Param = oneOf(b.tape, 1, 0.25, 2, 0, -1)
	}
	if (f.Kind == relax.Log || f.Kind == relax.Sqrt || f.Kind == relax.Reciprocal || f.Kind == relax.Pow) && !b.oneIn(3) {
		in = b.apply(oneOf(b.tape, relax.Softplus, relax.Sigmoid), in) // into the domain
	}
	return b.add(&graph.Apply{F: f, In: in})
}

func (b *builder) apply(kind relax.Kind, in []graph.Value) []graph.Value {
	return b.add(&graph.Apply{F: relax.Func{Kind: kind}, In: in})
}

// sum is x + sign·y.
func (b *builder) sum(x []graph.Value, sign float64, y []graph.Value) []graph.Value {
	a := &graph.Affine{Bias: make([]float64, len(x))}
	for i := range x {
		a.Entries = append(a.Entries, graph.Entry{Row: int32(i), Col: x[i], W: 1}, graph.Entry{Row: int32(i), Col: y[i], W: sign})
	}
	return b.add(a)
}

func (b *builder) softmax(in []graph.Value) []graph.Value {
	powers := b.apply(relax.Exp, in)
	total := b.add(graph.Dense(slices.Repeat([]float64{1}, len(in)), powers, []float64{0}))
	out := b.add(&graph.Product{A: powers, B: slices.Repeat(b.apply(relax.Reciprocal, total), len(in))})
	b.Rankings = append(b.Rankings, graph.Ranking{In: in, Out: out})
	return out
}
