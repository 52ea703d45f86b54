// Package seeded builds convolutional networks with random weights, for tests and benchmarks at size.
package seeded

import (
	"math"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

// Net is a graph in the making. Each method adds layers to its image, and returns the net.
type Net struct {
	*graph.Graph
	Image []graph.Value // by channel, row and column
	Side  int
	// Gain multiplies the weights to come. With 1, a layer and its ReLU keep the size of the values.
	Gain float64
	// Shift is added to the biases to come.
	Shift  float64
	random *rand.Rand
}

// New starts a net on a square image.
func New(seed uint64, channels, side int) *Net {
	g := &graph.Graph{Inputs: channels * side * side}
	return &Net{Graph: g, Image: graph.Span(0, g.Inputs), Side: side, Gain: 1, random: rand.New(rand.NewPCG(seed, 0))}
}

func (n *Net) numbers(count int, mean, deviation float64) []float64 {
	list := make([]float64, count)
	for i := range list {
		list[i] = float64(float32(mean + deviation*n.random.NormFloat64()))
	}
	return list
}

func (n *Net) weights(rows, cols int) []float64 {
	return n.numbers(rows*cols, 0, n.Gain*math.Sqrt(2/float64(cols)))
}

// Conv adds a 3×3 convolution, which wraps around the edges of the image.
func (n *Net) Conv(channels, stride int) *Net {
	side, plane := n.Side/stride, n.Side*n.Side
	cols := 9 * len(n.Image) / plane
	shared := graph.NewWeights(channels, cols, n.weights(channels, cols))
	layer := &graph.Affine{}
	for _, bias := range n.numbers(channels, n.Shift, 0.1) {
		layer.Bias = append(layer.Bias, slices.Repeat([]float64{bias}, side*side)...)
	}
	for pixel := range side * side {
		b := graph.Block{W: shared, Rows: make([]int32, channels), Cols: make([]graph.Value, cols)}
		for c := range b.Rows {
			b.Rows[c] = int32(c*side*side + pixel)
		}
		for j := range b.Cols {
			y, x := (pixel/side*stride+j%9/3)%n.Side, (pixel%side*stride+j%3)%n.Side
			b.Cols[j] = n.Image[j/9*plane+y*n.Side+x]
		}
		layer.Blocks = append(layer.Blocks, b)
	}
	n.Image, n.Side = n.Add(layer), side
	return n
}

// Apply adds a function.
func (n *Net) Apply(kind relax.Kind) *Net {
	n.Image = n.Add(&graph.Apply{F: relax.Func{Kind: kind}, In: n.Image})
	return n
}

// ReLU adds that function.
func (n *Net) ReLU() *Net { return n.Apply(relax.ReLU) }

// Residual adds two convolutions, with a ReLU between them, to the image.
func (n *Net) Residual() *Net {
	skip, channels := n.Image, len(n.Image)/(n.Side*n.Side)
	n.Conv(channels, 1).ReLU().Conv(channels, 1)
	n.Image = n.Add(graph.Sum([]float64{1, 1}, skip, n.Image))
	return n
}

// Pool adds a 2×2 maximum, as the loader writes it.
func (n *Net) Pool() *Net {
	for _, distance := range []int{1, n.Side / 2} {
		var x, y []graph.Value
		for pair := range slices.Chunk(n.Image, 2*distance) {
			x = append(x, pair[:distance]...)
			y = append(y, pair[distance:]...)
		}
		n.Image = n.Add(graph.Sum([]float64{1, -1}, x, y))
		n.Image = n.Add(graph.Sum([]float64{1, 1}, n.ReLU().Image, y))
	}
	n.Side /= 2
	return n
}

// Dense adds a dense layer.
func (n *Net) Dense(rows int) *Net {
	n.Image, n.Side = n.Add(graph.Dense(n.weights(rows, len(n.Image)), n.Image, n.numbers(rows, n.Shift, 0.1))), 1
	return n
}

// Done makes the image the outputs.
func (n *Net) Done() *graph.Graph {
	n.Outputs = n.Image
	return n.Graph
}

// Model is the graph with one float32 tensor for its inputs, and one for its outputs.
func Model(g *graph.Graph) *graph.Model {
	return graph.NewModel(g, []graph.Port{{Shape: []int{g.Inputs}}}, []graph.Port{{Shape: []int{len(g.Outputs)}}})
}

// Box is a random point, of whose inputs some vary by a radius.
func Box(seed uint64, inputs, varying int, radius float64) spec.Box {
	n := &Net{random: rand.New(rand.NewPCG(seed, 1))}
	centre := n.numbers(inputs, 0, 1)
	box := spec.Box{Lower: centre, Upper: slices.Clone(centre)}
	for _, i := range n.random.Perm(inputs)[:varying] {
		box.Lower[i] -= radius
		box.Upper[i] += radius
	}
	return box
}
