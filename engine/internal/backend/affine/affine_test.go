package affine

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/testkit/seeded"
	"deepmip/engine/internal/work"
)

const values = 900

// randomLayer has strips with all kinds of strides, blocks that overlap, and entries.
func randomLayer(random *rand.Rand) *graph.Affine {
	const margin = 160 // keeps the longest strip inside
	a := &graph.Affine{Bias: make([]float64, 2*margin+50)}
	for range random.IntN(4) {
		shape := [][2]int{{3, 5}, {1, 1}, {0, 4}, {140, 3}, {2, 300}, {66, 7}}[random.IntN(6)]
		w := graph.NewWeights(shape[0], shape[1], randomVector[float64](random, shape[0]*shape[1]))
		for range 1 + random.IntN(4) {
			w := w
			if random.IntN(3) == 0 {
				w = randomCrop(random, w)
			}
			first := graph.Block{Rows: make([]int32, w.Rows), Cols: make([]graph.Value, w.Cols)}
			for i := range first.Rows {
				first.Rows[i] = int32(margin + random.IntN(a.Len()-2*margin))
			}
			for i := range first.Cols {
				first.Cols[i] = graph.Value(margin + random.IntN(values-2*margin))
			}
			rowStride, colStride := random.IntN(4)-1, random.IntN(4)-1
			for i := range []int{1, 1, 2, 5, 80}[random.IntN(5)] {
				a.Blocks = append(a.Blocks, graph.Block{Rows: shifted(first.Rows, i*rowStride), Cols: shifted(first.Cols, i*colStride), W: w})
			}
			if last := a.Blocks[len(a.Blocks)-1]; random.IntN(3) == 0 { // all but one of its columns follow the strip
				last.Cols[len(last.Cols)-1] = 0
			}
		}
	}
	for range random.IntN(30) {
		a.Entries = append(a.Entries, graph.Entry{Row: int32(random.IntN(a.Len())), Col: graph.Value(random.IntN(values)), W: random.NormFloat64()})
	}
	if random.IntN(2) == 0 { // the weights of a model keep their conversions
		graph.NewModel(&graph.Graph{Layers: []graph.Layer{a}}, nil, nil)
	}
	return a
}

func randomCrop(random *rand.Rand, whole *graph.Weights) *graph.Weights {
	columns := make([]int32, 1+random.IntN(whole.Cols))
	for j, column := range random.Perm(whole.Cols)[:len(columns)] {
		columns[j] = int32(column)
	}
	return whole.Crop(columns)
}

func randomVector[T cpu.Float](random *rand.Rand, n int) []T {
	vector, density := make([]T, n), []float64{1, 0.5, 0.02}[random.IntN(3)]
	for i := range vector {
		if random.Float64() < density {
			vector[i] = T(random.NormFloat64())
		}
	}
	return vector
}

// exactly returns a product without rounding, and the magnitudes of its terms.
func exactly[T cpu.Float](a *graph.Affine, mode Mode, transposed bool, v Vectors[T]) (sums []big.Float, sizes []float64) {
	sums, sizes = make([]big.Float, len(v.Dst)), make([]float64, len(v.Dst))
	for i := range sums {
		if sums[i].SetPrec(400); transposed {
			sums[i].SetFloat64(float64(v.Dst[i]))
			sizes[i] = math.Abs(float64(v.Dst[i]))
		}
	}
	var term, factor big.Float
	a.Each(func(e graph.Entry) {
		to, from := int(e.Row), int(e.Col)
		if transposed {
			to, from = from, to
		}
		term.SetPrec(400).SetFloat64(float64(v.Src[from])).Mul(&term, factor.SetFloat64(e.W))
		switch mode {
		case Magnitudes:
			term.Abs(&term)
		case SquaredWeights:
			term.Mul(&term, &factor)
		}
		size, _ := term.Float64()
		sizes[to] += math.Abs(size)
		sums[to].Add(&sums[to], &term)
	})
	return sums, sizes
}

func checkProduct[T cpu.Float](t *testing.T, seed uint64, unit float64) {
	random := rand.New(rand.NewPCG(seed, 0))
	a, mode, transposed := randomLayer(random), Mode(random.IntN(3)), random.IntN(2) == 0
	m := New(a)
	multiply, roundings, results, operands := Mul[T], m.Roundings(), a.Len(), values
	if transposed {
		multiply, roundings, results, operands = AddTransposed[T], m.TransposedRoundings(values), values, a.Len()
	}
	vectors := make([]Vectors[T], 1+random.IntN(3))
	sums, sizes := make([][]big.Float, len(vectors)), make([][]float64, len(vectors))
	for k := range vectors {
		vectors[k] = Vectors[T]{Dst: randomVector[T](random, results), Src: randomVector[T](random, operands)}
		sums[k], sizes[k] = exactly(a, mode, transposed, vectors[k])
	}
	multiply(work.Of(work.Start(t.Context(), 3)), m, mode, vectors...)
	for k, v := range vectors {
		for i, got := range v.Dst {
			off, _ := new(big.Float).Sub(&sums[k][i], big.NewFloat(float64(got))).Float64()
			if !(math.Abs(off) <= float64(roundings+2)*unit*sizes[k][i]) {
				t.Fatalf("seed %d: element %d of vector %d is %v, which is off by %v", seed, i, k, got, off)
			}
		}
	}
}

func TestProductsAreWithinTheirRounding(t *testing.T) {
	for seed := range uint64(60) {
		checkProduct[float64](t, 2*seed, 0x1p-53)
		checkProduct[float32](t, 2*seed+1, 0x1p-24)
	}
}

// Each addition to a sum of 1 loses a whole term of just under half a unit, so the error counts the roundings.
func TestRoundingsCoverTermsThatAreAllLost(t *testing.T) {
	const small = 0x1p-53 * (1 - 0x1p-10)
	for _, blocks := range []int{1, 8} {
		for _, terms := range []int{3, 64, 1000} {
			w := graph.NewWeights(1, terms, make([]float64, terms))
			x := make([]float64, terms)
			for i := range x {
				if w.Data()[i], x[i] = 1, small; i >= run {
					x[i] /= run
				}
			}
			x[0] = 1
			a := &graph.Affine{Bias: make([]float64, blocks)}
			for row := range int32(blocks) {
				a.Blocks = append(a.Blocks, graph.Block{Rows: []int32{row}, Cols: graph.Span(0, terms), W: w})
			}
			m, v := New(a), Vectors[float64]{Dst: make([]float64, blocks), Src: x}
			Mul(nil, m, Plain, v)
			sums, _ := exactly(a, Plain, false, v)
			if off, _ := sums[0].Sub(&sums[0], big.NewFloat(v.Dst[0])).Float64(); math.Abs(off) > float64(m.Roundings())*0x1p-53 {
				t.Errorf("%d blocks of %d terms are off by %v units, with %d roundings", blocks, terms, off*0x1p53, m.Roundings())
			}
		}
	}
}

func BenchmarkProduct(b *testing.B) {
	for name, n := range map[string]*seeded.Net{
		"64x112x112": seeded.New(1, 64, 112).Conv(64, 1),
		"256x28x28":  seeded.New(1, 256, 28).Conv(256, 1),
		"dense":      seeded.New(1, 1, 64).Dense(4096),
	} {
		benchmark[float64](b, name, n.Graph)
		benchmark[float32](b, name, n.Graph)
	}
}

func benchmark[T cpu.Float](b *testing.B, name string, g *graph.Graph) {
	a := g.Layers[0].(*graph.Affine)
	m, in, out := New(a), make([]T, g.Inputs), make([]T, a.Len())
	for i := range in {
		in[i] = T(i%7) - 2
	}
	for kind, multiply := range map[string]func(){
		"plain":      func() { Mul(nil, m, Plain, Vectors[T]{Dst: out, Src: in}) },
		"magnitudes": func() { Mul(nil, m, Magnitudes, Vectors[T]{Dst: out, Src: in}) },
		"transposed": func() { AddTransposed(nil, m, Plain, Vectors[T]{Dst: make([]T, len(in)), Src: out}) },
	} {
		Mul(nil, m, Plain, Vectors[T]{Dst: out, Src: in})
		b.Run(fmt.Sprintf("%s/%T/%s", name, T(0), kind), func(b *testing.B) {
			for b.Loop() {
				multiply()
			}
			b.ReportMetric(2*float64(a.Size()*b.N)/b.Elapsed().Seconds()/1e9, "GFLOP/s")
		})
	}
}
