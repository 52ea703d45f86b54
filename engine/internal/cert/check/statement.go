package check

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/cert/claim"
	"deepmip/engine/internal/cert/match"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// The kinds of matrix.
const (
	Singles = iota // the next float32 numbers of the weights
	Doubles        // the next float64 numbers
	Crop           // some columns of an earlier matrix
	matrixKinds
)

// The kinds of layer.
const (
	Affine = iota
	Function
	Product
	layerKinds
)

// About how many bytes each thing in a statement takes in the course of a check.
const (
	valueBytes  = 384
	layerBytes  = 512
	rowBytes    = 64 // of a block, or an entry
	numberBytes = 8
	caseBytes   = 256
)

// statementReader reads the graphs and cases that a certificate states.
type statementReader struct {
	*reader
	weights  []byte // what is left of them
	matrices []*graph.Weights
	room     int // bytes
}

// spend counts the memory of n things before it is taken. It returns n.
func (r *statementReader) spend(n, bytes int) int {
	if r.room -= n * bytes; r.room < 0 {
		r.fail("the statement needs more than %d MiB", maxHeld>>20)
	}
	return n
}

// size reads a number of things that the statement need not spell out.
func (r *statementReader) size(bytes int) int { return r.spend(r.index(maxHeld), bytes) }

// length reads the length of a list.
func (r *statementReader) length(bytes int) int { return r.spend(r.count(maxHeld), bytes) }

// ReadStatement returns what a certificate states, which is nil if that has another number of inputs, and the blocks
// of its proof. It checks neither.
func ReadStatement(body, weights []byte, inputs int) (s *match.Statement, blocks []byte, err error) {
	defer catch(&err)
	r := &reader{data: body, end: len(body)}
	s, _ = readStatement(r.block(), weights, inputs)
	return s, body[r.at:], nil
}

func readStatement(from *reader, weights []byte, inputs int) (s *match.Statement, sameInputs bool) {
	r, s := &statementReader{reader: from, weights: weights, room: maxHeld}, &match.Statement{}
	if r.natural() != uint64(inputs) {
		return nil, false
	}
	for range r.length(layerBytes) {
		r.matrices = append(r.matrices, r.matrix())
	}
	for region := range r.length(caseBytes) {
		s.Regions = append(s.Regions, claim.Box{Lower: r.numbers(inputs, inf), Upper: r.numbers(inputs, inf)})
		s.RegionOf = append(s.RegionOf, slices.Repeat([]int{region}, r.size(caseBytes))...)
	}
	parts := r.count(math.MaxInt32)
	if parts > maxParts {
		r.fail("there are more than %d parts", maxParts)
	}
	r.spend(parts*len(s.RegionOf), caseBytes/2) // each part has a place for every case
	for range parts {
		p := match.Part{Mode: claim.Mode(r.index(int(claim.Modes))), Graph: r.graph(inputs), Cases: r.ascending(len(s.RegionOf))}
		for range r.spend(len(p.Cases), caseBytes) {
			atoms := make([]match.Atom, r.length(caseBytes))
			for i := range atoms {
				atoms[i] = match.Atom{Output: r.index(len(p.Graph.Outputs)), Offset: r.real(), Strict: r.index(2) == 1}
			}
			p.Atoms = append(p.Atoms, atoms)
		}
		s.Parts = append(s.Parts, p)
	}
	if r.more() || len(r.weights) > 0 {
		r.fail("the statement has bytes or weights that it does not use")
	}
	return s, true
}

func (r *statementReader) matrix() *graph.Weights {
	kind := r.index(matrixKinds)
	if kind == Crop {
		whole := r.matrices[r.index(len(r.matrices))]
		columns := list[int32](r, r.length(numberBytes*(whole.Rows+1)), whole.Cols)
		if distinct := slices.Compact(slices.Sorted(slices.Values(columns))); whole.Whole() != whole || len(distinct) < len(columns) {
			r.fail("a crop must name different columns of a whole matrix")
		}
		return whole.Crop(columns)
	}
	rows, cols, width := r.index(maxHeld), r.index(maxHeld), 4<<kind
	if rows*cols > len(r.weights)/width {
		r.fail("the weights are cut short")
	}
	data := make([]float64, rows*cols)
	for i := range data {
		if kind == Singles {
			data[i] = float64(math.Float32frombits(binary.LittleEndian.Uint32(r.weights[4*i:])))
		} else {
			data[i] = math.Float64frombits(binary.LittleEndian.Uint64(r.weights[8*i:]))
		}
		if data[i]-data[i] != 0 {
			r.fail("a weight is %v", data[i])
		}
	}
	r.weights = r.weights[width*len(data):]
	return graph.NewWeights(rows, cols, data)
}

// numbers reads n numbers of at most some magnitude. They are written in runs of equal ones.
func (r *statementReader) numbers(n int, most float64) []float64 {
	numbers := make([]float64, 0, r.spend(n, numberBytes))
	for len(numbers) < n {
		end, x := len(numbers)+1+r.index(n-len(numbers)), r.number(most)
		for len(numbers) < end {
			numbers = append(numbers, x)
		}
	}
	return numbers
}

// list reads n indices below some limit, each written as its distance from the last.
func list[I ~int32](r *statementReader, n, below int) []I {
	indices, last := make([]I, n), graph.Value(0)
	for i := range indices {
		last = r.near(last, below)
		indices[i] = I(last)
	}
	return indices
}

// shifted reads how far some indices are from those of an earlier list, which is the same for all.
func shifted[I ~int32](r *statementReader, earlier []I, below int) []I {
	indices := slices.Clone(earlier)
	if len(indices) == 0 {
		return indices
	}
	shift := I(r.near(graph.Value(indices[0]), below)) - indices[0]
	for i := range indices {
		if indices[i] += shift; indices[i] < 0 || int(indices[i]) >= below {
			r.fail("there is no value or row %d", indices[i])
		}
	}
	return indices
}

func (r *statementReader) graph(inputs int) *graph.Graph {
	g := &graph.Graph{Inputs: r.spend(inputs, valueBytes)}
	for range r.length(layerBytes) {
		switch kind, n := r.index(layerKinds), r.size(valueBytes); kind {
		case Affine:
			g.Add(r.affine(n, g.Len()))
		case Function:
			g.Add(&graph.Apply{F: r.function(), In: list[graph.Value](r, n, g.Len())})
		default:
			g.Add(&graph.Product{A: list[graph.Value](r, n, g.Len()), B: list[graph.Value](r, n, g.Len())})
		}
	}
	g.Outputs = list[graph.Value](r, r.length(valueBytes), g.Len())
	return g
}

func (r *statementReader) affine(rows, values int) *graph.Affine {
	a := &graph.Affine{Bias: r.numbers(rows, math.MaxFloat64), BiasErr: r.numbers(rows, inf), WeightErr: r.real()}
	if a.WeightErr < 0 || slices.ContainsFunc(a.BiasErr, func(err float64) bool { return err < 0 }) {
		r.fail("an error is below 0")
	}
	latest := map[*graph.Weights]graph.Block{}
	for range r.length(layerBytes) {
		b := graph.Block{W: r.matrices[r.index(len(r.matrices))]}
		r.spend(b.W.Rows, rowBytes)
		r.spend(b.W.Cols, numberBytes)
		if earlier, used := latest[b.W]; r.index(2) == 1 && used {
			b.Rows, b.Cols = shifted(r, earlier.Rows, rows), shifted(r, earlier.Cols, values)
		} else {
			b.Rows, b.Cols = list[int32](r, b.W.Rows, rows), list[graph.Value](r, b.W.Cols, values)
		}
		a.Blocks, latest[b.W] = append(a.Blocks, b), b
	}
	a.Entries = make([]graph.Entry, r.length(2*rowBytes))
	var last graph.Entry
	for i := range a.Entries {
		last = graph.Entry{Row: int32(r.near(graph.Value(last.Row), rows)), Col: r.near(last.Col, values), W: r.real()}
		a.Entries[i] = last
	}
	return a
}

func (r *statementReader) function() relax.Func {
	const largest, leastRise = 1e100, 1e-200 // so that no slope of a polyline overflows or underflows
	f := relax.Func{Kind: relax.Kind(r.index(int(relax.Piecewise) + 1))}
	if f.Kind != relax.Piecewise {
		f.Param = r.real()
		return f
	}
	f.Shape = &relax.Polyline{Left: r.number(largest), Right: r.number(largest)}
	for i := range 1 + r.length(rowBytes) {
		f.Shape.X, f.Shape.Y = append(f.Shape.X, r.number(largest)), append(f.Shape.Y, r.number(largest))
		if i > 0 && !(f.Shape.X[i]-f.Shape.X[i-1] > 1/largest) {
			r.fail("the kinks of a polyline do not rise")
		}
		if rise := math.Abs(f.Shape.Y[i] - f.Shape.Y[max(i-1, 0)]); rise > 0 && rise < leastRise {
			r.fail("a piece of a polyline is all but level")
		}
	}
	return f
}
