package record

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/cert/check"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// statementWriter writes the graphs and the cases that a proof speaks of.
type statementWriter struct {
	Writer
	matrices Writer // their list, without its length
	numbered map[*graph.Weights]int
	weights  []byte
}

// WriteStatement returns a statement as the first block of a certificate's body, and the weights that go with it.
func WriteStatement(s *match.Statement, inputs int) (block, weights []byte) {
	w := &statementWriter{numbered: map[*graph.Weights]int{}}
	w.natural(len(s.Regions))
	cases := make([]int, len(s.Regions))
	for _, region := range s.RegionOf {
		cases[region]++
	}
	for i, box := range s.Regions {
		w.numbers(box.Lower)
		w.numbers(box.Upper)
		w.natural(cases[i])
	}
	w.natural(len(s.Parts))
	for _, p := range s.Parts {
		w.part(p)
	}
	var head, whole Writer
	head.natural(inputs)
	head.natural(len(w.numbered))
	whole.closed(slices.Concat(head.Bytes, w.matrices.Bytes, w.Bytes))
	return whole.Bytes, w.weights
}

func (w *statementWriter) part(p match.Part) {
	w.natural(int(p.Mode))
	w.graph(p.Graph)
	w.ascending(p.Cases)
	for _, atoms := range p.Atoms {
		w.natural(len(atoms))
		for _, a := range atoms {
			w.natural(a.Output)
			w.number(a.Offset)
			w.flag(a.Strict)
		}
	}
}

func (w *statementWriter) graph(g *graph.Graph) {
	w.natural(len(g.Layers))
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			w.natural(check.Affine)
			w.natural(l.Len())
			w.affine(l)
		case *graph.Apply:
			w.natural(check.Function)
			w.natural(l.Len())
			w.function(l.F)
			writeList(&w.Writer, l.In)
		case *graph.Product:
			w.natural(check.Product)
			w.natural(l.Len())
			writeList(&w.Writer, l.A)
			writeList(&w.Writer, l.B)
		}
	}
	w.natural(len(g.Outputs))
	writeList(&w.Writer, g.Outputs)
}

func (w *statementWriter) affine(a *graph.Affine) {
	w.numbers(a.Bias)
	if a.BiasErr == nil {
		w.numbers(make([]float64, a.Len()))
	}
	w.numbers(a.BiasErr)
	w.number(a.WeightErr)
	w.natural(len(a.Blocks))
	latest := map[*graph.Weights]graph.Block{}
	for _, b := range a.Blocks {
		w.natural(w.matrix(b.W))
		earlier := latest[b.W]
		repeats := isShifted(earlier.Rows, b.Rows) && isShifted(earlier.Cols, b.Cols)
		if w.flag(repeats); repeats {
			w.near(graph.Value(earlier.Rows[0]), graph.Value(b.Rows[0]))
			w.near(earlier.Cols[0], b.Cols[0])
		} else {
			writeList(&w.Writer, b.Rows)
			writeList(&w.Writer, b.Cols)
		}
		latest[b.W] = b
	}
	w.natural(len(a.Entries))
	var last graph.Entry
	for _, e := range a.Entries {
		w.near(graph.Value(last.Row), graph.Value(e.Row))
		w.near(last.Col, e.Col)
		w.number(e.W)
		last = e
	}
}

func isShifted[I ~int32](earlier, later []I) bool {
	return len(earlier) > 0 && slices.EqualFunc(earlier, later, func(a, b I) bool { return b-a == later[0]-earlier[0] })
}

func writeList[I ~int32](w *Writer, indices []I) {
	var last graph.Value
	for _, i := range indices {
		last = w.near(last, graph.Value(i))
	}
}

// numbers writes runs of equal numbers.
func (w *statementWriter) numbers(list []float64) {
	for len(list) > 0 {
		n := 1
		for n < len(list) && list[n] == list[0] {
			n++
		}
		w.natural(n - 1)
		w.number(list[0])
		list = list[n:]
	}
}

func (w *statementWriter) function(f relax.Func) {
	if w.natural(int(f.Kind)); f.Kind != relax.Piecewise {
		w.number(f.Param)
		return
	}
	w.number(f.Shape.Left)
	w.number(f.Shape.Right)
	w.natural(len(f.Shape.X) - 1)
	for i, x := range f.Shape.X {
		w.number(x)
		w.number(f.Shape.Y[i])
	}
}

// matrix returns the number of a matrix, and lists it if it is new.
func (w *statementWriter) matrix(m *graph.Weights) int {
	if n, listed := w.numbered[m]; listed {
		return n
	}
	if m.Whole() == m {
		w.wholeMatrix(m)
	} else {
		whole, columns := w.matrix(m.Whole()), make([]int32, m.Cols)
		for j := range columns {
			columns[j] = int32(m.Column(j))
		}
		w.matrices.natural(check.Crop)
		w.matrices.natural(whole)
		w.matrices.natural(m.Cols)
		writeList(&w.matrices, columns)
	}
	n := len(w.numbered)
	w.numbered[m] = n
	return n
}

func (w *statementWriter) wholeMatrix(m *graph.Weights) {
	kind := check.Singles
	if slices.ContainsFunc(m.Data(), func(x float64) bool { return float64(float32(x)) != x }) {
		kind = check.Doubles
	}
	w.matrices.natural(kind)
	w.matrices.natural(m.Rows)
	w.matrices.natural(m.Cols)
	weights := slices.Grow(w.weights, m.Len()*4<<kind)
	for _, x := range m.Data() {
		if kind == check.Singles {
			weights = binary.LittleEndian.AppendUint32(weights, math.Float32bits(float32(x)))
		} else {
			weights = binary.LittleEndian.AppendUint64(weights, math.Float64bits(x))
		}
	}
	w.weights = weights
}
