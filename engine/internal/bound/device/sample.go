package device

import (
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// sampleOutputs is the number of outputs of a sample network.
const sampleOutputs = 3

// sampleNetwork has random weights in two convolutions along a row of pixels, a residual sum of them, and two dense layers.
func sampleNetwork(r *rand.Rand, pixels, depth, channels, hidden int) *graph.Graph {
	g := &graph.Graph{Inputs: pixels * depth}
	relu := func(in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
	}
	first := relu(g.Add(convolution(r, graph.Span(0, g.Inputs), pixels, channels)))
	second := g.Add(convolution(r, first, pixels, channels))
	sum := relu(g.Add(graph.Sum([]float64{0.5, 1}, first, second)))
	g.Outputs = g.Add(dense(r, relu(g.Add(dense(r, sum, hidden))), sampleOutputs))
	return g
}

// curvedNetwork has three dense layers of some size: with Tanh, with Sigmoid and with ReLU. The last reads products, in
// which each result of the second meets two arguments of the first.
func curvedNetwork(r *rand.Rand, inputs, size int) *graph.Graph {
	g := &graph.Graph{Inputs: inputs}
	apply := func(kind relax.Kind, in []graph.Value) []graph.Value {
		return g.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: in})
	}
	first := g.Add(dense(r, graph.Span(0, inputs), size))
	gates := apply(relax.Sigmoid, g.Add(dense(r, apply(relax.Tanh, first), size)))
	products := g.Add(&graph.Product{A: slices.Concat(gates, gates), B: slices.Concat(first, first[1:], first[:1])})
	g.Outputs = g.Add(dense(r, apply(relax.ReLU, g.Add(dense(r, products, size))), sampleOutputs))
	return g
}

func dense(r *rand.Rand, in []graph.Value, rows int) *graph.Affine {
	return graph.Dense(normals(r, rows*len(in), 1/math.Sqrt(float64(len(in)))), in, normals(r, rows, 0.1))
}

// convolution has a block for each of some pixels in a row. It repeats the pixels at both ends, so those blocks read
// some values twice.
func convolution(r *rand.Rand, in []graph.Value, pixels, channels int) *graph.Affine {
	depth := len(in) / pixels
	w := graph.NewWeights(channels, 3*depth, normals(r, 3*depth*channels, 1/math.Sqrt(float64(2*depth))))
	a := &graph.Affine{Bias: normals(r, pixels*channels, 0.1)}
	for pixel := range pixels {
		b := graph.Block{W: w}
		for c := range channels {
			b.Rows = append(b.Rows, int32(pixel*channels+c))
		}
		for tap := pixel - 1; tap <= pixel+1; tap++ {
			b.Cols = append(b.Cols, in[min(max(tap, 0), pixels-1)*depth:][:depth]...)
		}
		a.Blocks = append(a.Blocks, b)
	}
	return a
}

func normals(r *rand.Rand, n int, scale float64) []float64 {
	numbers := make([]float64, n)
	for i := range numbers {
		numbers[i] = float64(float32(scale * r.NormFloat64()))
	}
	return numbers
}
