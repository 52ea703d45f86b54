package simplify

import (
	"math"
	"math/big"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// encloses checks that a rewritten graph holds the outputs of one that the builder's errors allow,
// and is nowhere wider than a limit.
func (b builder) encloses(t *testing.T, rewritten *graph.Graph, limit float64) {
	t.Helper()
	x := make([]float64, b.Inputs)
	for range 4 {
		for i := range x {
			x[i] = b.lo[i] + b.Float64()*(b.hi[i]-b.lo[i])
		}
		before, after := enclose(b.perturbed(), x), enclose(rewritten, x)
		for i, v := range b.Outputs {
			got, miss := after[rewritten.Outputs[i]], new(big.Rat)
			miss.Abs(miss.Sub(got.centre, before[v].centre))
			if radius, _ := got.radius.Float64(); miss.Cmp(got.radius) > 0 || radius > limit {
				t.Fatalf("output %d at %v is off by %s, with a carried error of %v", i, x, miss.FloatString(25), radius)
			}
		}
	}
}

// perturbed is an exact graph whose numbers are near the ends of their ranges.
func (b builder) perturbed() *graph.Graph {
	g := b.Rewritten()
	side := func() float64 { return 0.99 * float64(2*b.IntN(2)-1) }
	for i, layer := range g.Layers {
		if a, ok := layer.(*graph.Affine); ok {
			exact := &graph.Affine{}
			for row, bias := range a.Bias {
				exact.Bias = append(exact.Bias, bias+side()*a.BiasErrOf(row))
			}
			a.Each(func(e graph.Entry) {
				e.W *= 1 + side()*a.WeightErr
				exact.Entries = append(exact.Entries, e)
			})
			g.Layers[i] = exact
		}
	}
	return g
}

func single(x float64) float64 { return float64(float32(x)) }

func countReLUs(g *graph.Graph) (n int) {
	uses, _ := g.Uses()
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok && l.F.Kind == relax.ReLU {
			for _, count := range uses[g.Start(i):g.Start(i+1)] {
				n += min(int(count), 1)
			}
		}
	}
	return n
}

// multiplied is a shuffled layer that holds each of n random rows times each of its factors, rounded
// to float32. It returns the ReLUs of each row's multiples.
func (b builder) multiplied(in []graph.Value, factors [][]float64, err float64) [][]graph.Value {
	total := len(slices.Concat(factors...))
	places, next := b.Perm(total), 0
	w, bias := make([]float64, total*len(in)), make([]float64, total)
	results := make([][]graph.Value, len(factors))
	for i, list := range factors {
		row := b.normals(len(in) + 1)
		for _, k := range list {
			at := places[next]
			next++
			for j := range in {
				w[at*len(in)+j] = single(k * row[j])
			}
			bias[at] = single(k * row[len(in)])
			results[i] = append(results[i], graph.Value(b.Len()+total+at))
		}
	}
	layer := graph.Dense(w, in, bias)
	layer.WeightErr, layer.BiasErr = err, slices.Repeat([]float64{err}, total)
	b.relu(b.Add(layer))
	return results
}

// split writes each of n neurons as two of opposite sign, or now and then passes it on whole.
func (b builder) split(in []graph.Value, n int, err float64) []graph.Value {
	factors := make([][]float64, n)
	for i := range factors {
		factors[i] = []float64{math.Exp(b.NormFloat64()), -math.Exp(b.NormFloat64())}
		if err == 0 && i > 0 && b.IntN(3) == 0 {
			factors[i] = []float64{1}
		}
	}
	joined := &graph.Affine{Bias: make([]float64, n), WeightErr: err}
	for i, parts := range b.multiplied(in, factors, err) {
		for j, v := range parts {
			joined.Entries = append(joined.Entries, graph.Entry{Row: int32(i), Col: v, W: single(1 / factors[i][j])})
		}
		if len(parts) > 1 {
			joined.Bias[i] = b.NormFloat64()
		}
	}
	return b.relu(b.Add(joined))
}

func TestSplitNeuronsCollapse(t *testing.T) {
	for seed := range uint64(30) {
		b, x := newBuilder(seed, 3)
		err := []float64{0, 1e-5}[seed%2]
		b.Outputs = b.split(b.split(x, 4, err), 3, err)
		folded := Fold(t.Context(), b.Graph, b.lo, b.hi)
		if layers, n := liveLayers(folded), countReLUs(folded); len(layers) != 4 || n != 7 {
			t.Fatalf("seed %d: %d layers and %d ReLUs are left", seed, len(layers), n)
		}
		b.encloses(t, folded, 1e-3+1e3*err)
	}
}

func TestMultiplesShareOneReLU(t *testing.T) {
	for seed := range uint64(30) {
		b, x := newBuilder(seed, 3)
		factors := [][]float64{b.normals(3), b.normals(2), b.normals(1)}
		b.Outputs = b.dense(slices.Concat(b.multiplied(b.relu(b.dense(x, 4)), factors, 0)...), 2)
		folded := Fold(t.Context(), b.Graph, b.lo, b.hi)
		if n := countReLUs(folded); n != 4+3 {
			t.Fatalf("seed %d: %d ReLUs are left", seed, n)
		}
		b.encloses(t, folded, 1e-3)
	}
}

func TestWeightsThatCancelKeepTheirErrors(t *testing.T) {
	for seed := range uint64(10) {
		b, x := newBuilder(seed, 1)
		y := b.relu(b.Add(graph.Dense([]float64{1, -1}, x, []float64{0, 0})))
		joined := graph.Sum([]float64{1, -1, 100, -100}, y[:1], y[1:], y[:1], y[:1])
		joined.WeightErr = 1e-6
		b.Outputs = b.Add(joined)
		b.encloses(t, Fold(t.Context(), b.Graph, b.lo, b.hi), 1e-3)
	}
}

func TestASplitConvolutionKeepsSharingItsWeights(t *testing.T) {
	b, x := newBuilder(1, 6)
	w := graph.NewWeights(2, 2, []float64{1, 3, -0.5, -1.5})
	split, joined := &graph.Affine{}, &graph.Affine{Bias: make([]float64, 5)}
	for i := range int32(5) {
		split.Blocks = append(split.Blocks, graph.Block{Rows: []int32{2 * i, 2*i + 1}, Cols: x[i : i+2], W: w})
		split.Bias = append(split.Bias, 2, -1)
	}
	for i, v := range b.relu(b.Add(split)) {
		joined.Entries = append(joined.Entries, graph.Entry{Row: int32(i / 2), Col: v, W: []float64{1, -2}[i%2]})
	}
	b.Outputs = b.Add(joined)
	folded := Fold(t.Context(), b.Graph, b.lo, b.hi)
	b.encloses(t, folded, 1e-12)
	layers := liveLayers(folded)
	if blocks := layers[0].(*graph.Affine).Blocks; len(layers) != 1 || len(blocks) != 5 || blocks[0].W != blocks[4].W {
		t.Errorf("got %d layers, the first with the blocks %v", len(layers), blocks)
	}
}

func TestTablesBecomeOneFunction(t *testing.T) {
	const kinks = 7
	for seed := range uint64(30) {
		b, x := newBuilder(seed, 3)
		z := b.dense(x, 2)
		hinges, sums := &graph.Affine{}, &graph.Affine{Bias: b.normals(2)}
		numbers := b.normals(3 * kinks)
		for i := range numbers {
			numbers[i] = math.Round(numbers[i]*4096+0.5) / 4096
		}
		for i := range 2 * kinks {
			hinges.Entries = append(hinges.Entries, graph.Entry{Row: int32(i), Col: z[i%2], W: numbers[i/2]})
			hinges.Bias = append(hinges.Bias, numbers[kinks+i/2])
		}
		for i, v := range b.relu(b.Add(hinges)) {
			sums.Entries = append(sums.Entries, graph.Entry{Row: int32(i % 2), Col: v, W: numbers[2*kinks+i/2]})
		}
		sums.Entries = append(sums.Entries, graph.Entry{Row: 1, Col: x[0], W: 3})
		b.Outputs = b.dense(b.Add(sums), 2)
		tables, _ := Tables(b.Graph)
		if layers, n := liveLayers(tables), countReLUs(tables); len(layers) != 4 || n != 0 {
			t.Fatalf("seed %d: %d layers and %d ReLUs are left", seed, len(layers), n)
		}
		b.encloses(t, tables, 1e-10)
	}
}

func TestCancellingProductsBecomeSquares(t *testing.T) {
	for seed := range uint64(20) {
		b, x := newBuilder(seed, 3)
		err := []float64{0, 1e-6}[seed%2]
		matrix := b.normals(9)
		energy := func(state []graph.Value) []graph.Value {
			layer := graph.Dense(matrix, state, make([]float64, 3))
			layer.WeightErr = err
			return b.Add(&graph.Product{A: state, B: b.Add(layer)})
		}
		next := b.Add(graph.Sum([]float64{1, 0.001}, x, b.dense(b.relu(b.dense(x, 2)), 3)))
		b.Outputs = b.Add(graph.Dense([]float64{1, 1, 1, -1, -1, -1}, slices.Concat(energy(next), energy(x)), []float64{1}))
		squares := Quadratics(b.Graph, b.lo, b.hi)
		if _, live := squares.Uses(); live[len(b.Layers)-1] {
			t.Fatalf("seed %d: not rewritten", seed)
		}
		b.encloses(t, squares, 1e-7+1e4*err)

		b.Outputs = b.dense(energy(x), 1)
		if Quadratics(b.Graph, b.lo, b.hi) != b.Graph {
			t.Fatalf("seed %d: rewrote products that do not cancel", seed)
		}
	}
}

// through is the function of a layer on a ball.
func through(f relax.Func, x ball) ball {
	switch f.Kind {
	case relax.Pow:
		return x.times(x)
	case relax.Piecewise: // its argument is exact in these tests
		p := f.Shape
		exact := func(x float64) *big.Rat { return around(x, 0).centre }
		from, slope := 0, exact(p.Left)
		for i := 0; i < len(p.X) && exact(p.X[i]).Cmp(x.centre) <= 0; i++ {
			from, slope = i, exact(p.Right)
			if i+1 < len(p.X) {
				slope.Sub(exact(p.Y[i+1]), exact(p.Y[i]))
				slope.Quo(slope, new(big.Rat).Sub(exact(p.X[i+1]), exact(p.X[i])))
			}
		}
		y := new(big.Rat).Sub(x.centre, exact(p.X[from]))
		return ball{y.Add(y.Mul(y, slope), exact(p.Y[from])), x.radius}
	}
	if x.centre.Sign() < 0 {
		x.centre = new(big.Rat)
	}
	return x
}
