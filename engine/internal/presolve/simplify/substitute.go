package simplify

import (
	"context"
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// Substitution finds the values that are a constant, or a multiple of one other value plus a
// constant, and makes their readers read that instead. This folds fixed inputs and all that
// follows from them, normalisations, and copies.

// scalar is w·of + c. A constant has w = 0.
type scalar struct {
	of         graph.Value
	w, c       float64
	wErr, cErr float64 // relative and absolute
}

func itself(v graph.Value) scalar { return scalar{of: v, w: 1} }

func (a scalar) plain() bool { return a == itself(a.of) }

// enclosing is a constant that covers [lo, hi].
func enclosing(lo, hi float64) scalar { return scalar{c: lo, cErr: (hi - lo) * (1 + 2*unit)} }

// scalars holds the scalar of each value. Most are just themselves, and take no room.
type scalars struct {
	place []int32 // by value: one more than its place in found, or 0
	found []scalar
}

func (s *scalars) of(v graph.Value) scalar {
	if s.place[v] == 0 {
		return itself(v)
	}
	return s.found[s.place[v]-1]
}

func (s *scalars) set(v graph.Value, a scalar) {
	s.found = append(s.found, a)
	s.place[v] = int32(len(s.found))
}

// replaces reports whether any of some values is to be replaced.
func (s *scalars) replaces(values ...graph.Value) bool {
	for _, v := range values {
		if s.place[v] != 0 {
			return true
		}
	}
	return false
}

func (s *simplifier) substitute(ctx context.Context, lo, hi []float64) {
	s.scalars = scalars{place: make([]int32, s.Len())}
	for i := range lo {
		if Fixed(lo[i], hi[i]) {
			s.scalars.set(graph.Value(i), enclosing(lo[i], hi[i]))
		}
	}
	_, live := s.Uses()
	for i, layer := range s.Layers {
		if !live[i] || ctx.Err() != nil {
			continue
		}
		switch l := layer.(type) {
		case *graph.Affine:
			l = s.affine(l)
			s.Layers[i] = l
			s.findScalars(l, s.Start(i))
		case *graph.Apply:
			s.Layers[i] = s.apply(l, s.Start(i))
		case *graph.Product:
			s.Layers[i] = s.product(l, s.Start(i))
		}
	}
	s.scalars = scalars{}
}

// originals replaces each mere copy by what it copies.
func (s *simplifier) originals(values []graph.Value) []graph.Value {
	if !s.scalars.replaces(values...) {
		return values
	}
	values = slices.Clone(values)
	for i, v := range values {
		if a := s.scalars.of(v); a.plain() {
			values[i] = a.of
		}
	}
	return values
}

func (s *simplifier) apply(l *graph.Apply, first graph.Value) graph.Layer {
	for i, v := range l.In {
		a := s.scalars.of(v)
		if a.w != 0 {
			continue
		}
		lo, hi := a.c, a.c
		if a.cErr != 0 {
			lo, hi = math.Nextafter(a.c-a.cErr, math.Inf(-1)), math.Nextafter(a.c+a.cErr, math.Inf(1))
		}
		if c := enclosing(l.F.Range(lo, hi)); c.cErr <= 1e-9*max(1, math.Abs(c.c)) && !math.IsInf(c.c, 0) {
			s.scalars.set(first+graph.Value(i), c)
		}
	}
	return &graph.Apply{F: l.F, In: s.originals(l.In)}
}

func (s *simplifier) product(l *graph.Product, first graph.Value) graph.Layer {
	for i := range l.A {
		k, x := s.scalars.of(l.A[i]), s.scalars.of(l.B[i])
		if k.w != 0 {
			k, x = x, k
		}
		if k.w != 0 || k.cErr > 1e-12*math.Abs(k.c) {
			continue
		}
		kErr := 0.0
		if k.c != 0 {
			kErr = k.cErr / math.Abs(k.c) * (1 + 2*unit)
		}
		b := biases{[]float64{0}, []float64{0}}
		s.addProduct(b, 0, k.c, kErr, x.c, x.cErr)
		s.scalars.set(first+graph.Value(i), scalar{of: x.of, w: s.mul(k.c, x.w), wErr: compound(kErr, x.wErr), c: b.value[0], cErr: b.err[0]})
	}
	return &graph.Product{A: s.originals(l.A), B: s.originals(l.B)}
}

// affine returns a layer that reads no scalars but plain values. It copies nothing if the layer is like that already.
func (s *simplifier) affine(l *graph.Affine) *graph.Affine {
	blockChanges := func(b graph.Block) bool { return len(b.Cols) == 0 || s.scalars.replaces(b.Cols...) }
	entryChanges := func(e graph.Entry) bool { return e.W == 0 || s.scalars.replaces(e.Col) }
	if !slices.ContainsFunc(l.Blocks, blockChanges) && !slices.ContainsFunc(l.Entries, entryChanges) {
		return l
	}
	bias := biasesOf(l)
	out := &graph.Affine{Bias: bias.value, BiasErr: bias.err, WeightErr: l.WeightErr}
	out.Entries = slices.Grow(out.Entries, len(l.Entries))
	cache := map[blockKey]*substituted{}
	for _, b := range l.Blocks {
		if b = s.block(b, l.WeightErr, out, cache); len(b.Cols) > 0 {
			out.Blocks = append(out.Blocks, b)
		}
	}
	for _, e := range l.Entries {
		a := s.scalars.of(e.Col)
		s.addProduct(bias, e.Row, e.W, l.WeightErr, a.c, a.cErr)
		if w := s.mul(e.W, a.w); w != 0 {
			if math.FMA(e.W, a.w, -w) != 0 || a.wErr != 0 {
				out.WeightErr = max(out.WeightErr, compound(l.WeightErr, a.wErr))
			}
			out.Entries = append(out.Entries, graph.Entry{Row: e.Row, Col: a.of, W: w})
		}
	}
	return out
}

// findScalars notes the results of a layer, from the value first on, that have at most one term.
func (s *simplifier) findScalars(l *graph.Affine, first graph.Value) {
	terms := make([]uint8, l.Len()) // 2 stands for any more
	for _, b := range l.Blocks {
		for _, row := range b.Rows {
			terms[row] = 2
		}
	}
	for _, e := range l.Entries {
		terms[e.Row] = min(terms[e.Row]+1, 2)
	}
	for row, n := range terms {
		if n == 0 {
			s.scalars.set(first+graph.Value(row), scalar{c: l.Bias[row], cErr: l.BiasErrOf(row)})
		}
	}
	for _, e := range l.Entries {
		if terms[e.Row] == 1 {
			s.scalars.set(first+graph.Value(e.Row), scalar{e.Col, e.W, l.Bias[e.Row], l.WeightErr, l.BiasErrOf(int(e.Row))})
		}
	}
}

// Blocks that share their weights, and read scalars with the same numbers, go on sharing.
type blockKey struct {
	w       *graph.Weights
	scalars string
}

type substituted struct {
	w    *graph.Weights
	bias biases
}

// block rewrites b, whose weights have the error wErr, and adds its constant part to out.
func (s *simplifier) block(b graph.Block, wErr float64, out *graph.Affine, cache map[blockKey]*substituted) graph.Block {
	if !slices.ContainsFunc(b.Cols, func(v graph.Value) bool { return !s.scalars.of(v).plain() }) {
		return graph.Block{Rows: b.Rows, Cols: s.originals(b.Cols), W: b.W}
	}
	var cols []graph.Value
	key, read := make([]byte, 0, 24*len(b.Cols)), make([]scalar, 0, len(b.Cols))
	for _, v := range b.Cols {
		a := s.scalars.of(v)
		read = append(read, a)
		for _, x := range [...]float64{a.w, a.c, a.cErr} {
			key = binary.LittleEndian.AppendUint64(key, math.Float64bits(x))
		}
		if a.w != 0 {
			cols = append(cols, a.of)
			out.WeightErr = max(out.WeightErr, compound(wErr, a.wErr))
		}
	}
	done := cache[blockKey{b.W, string(key)}]
	if done == nil {
		rows := len(b.Rows)
		done = &substituted{bias: biases{make([]float64, rows), make([]float64, rows)}}
		data := make([]float64, 0, rows*len(cols))
		for i := range rows {
			for j, w := range b.W.Row(i) {
				a := &read[j]
				s.addProduct(done.bias, int32(i), w, wErr, a.c, a.cErr)
				if a.w != 0 {
					data = append(data, s.mul(w, a.w))
				}
			}
		}
		if done.w = graph.NewWeights(rows, len(cols), data); len(cols) > 0 {
			cache[blockKey{b.W, string(key)}] = done
		}
	}
	for i, row := range b.Rows {
		biases{out.Bias, out.BiasErr}.add(row, done.bias.value[i], done.bias.err[i])
	}
	return graph.Block{Rows: b.Rows, Cols: cols, W: done.w}
}
