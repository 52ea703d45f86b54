package simplify

import (
	"context"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// ball is the numbers within a radius of a centre, in exact arithmetic.
type ball struct{ centre, radius *big.Rat }

func around(x, radius float64) ball {
	return ball{new(big.Rat).SetFloat64(x), new(big.Rat).SetFloat64(radius)}
}

func (a ball) plus(b ball) ball {
	return ball{new(big.Rat).Add(a.centre, b.centre), new(big.Rat).Add(a.radius, b.radius)}
}

func (a ball) times(b ball) ball {
	fromA, fromB := new(big.Rat).Abs(b.centre), new(big.Rat).Abs(a.centre)
	fromA.Mul(fromA.Add(fromA, b.radius), a.radius)
	return ball{new(big.Rat).Mul(a.centre, b.centre), fromA.Add(fromA, fromB.Mul(fromB, b.radius))}
}

// enclose evaluates a graph for all the weights that its errors allow.
func enclose(g *graph.Graph, x []float64) (values []ball) {
	for _, v := range x {
		values = append(values, around(v, 0))
	}
	for _, layer := range g.Layers {
		switch l := layer.(type) {
		case *graph.Affine:
			out := make([]ball, l.Len())
			for i, bias := range l.Bias {
				out[i] = around(bias, l.BiasErrOf(i))
			}
			l.Each(func(e graph.Entry) {
				out[e.Row] = out[e.Row].plus(around(e.W, l.WeightErr*math.Abs(e.W)).times(values[e.Col]))
			})
			values = append(values, out...)
		case *graph.Apply:
			for _, v := range l.In {
				values = append(values, through(l.F, values[v]))
			}
		case *graph.Product:
			for i, v := range l.A {
				values = append(values, values[v].times(values[l.B[i]]))
			}
		}
	}
	return values
}

// builder makes a graph of random weights over the box [-1, 1].
type builder struct {
	*graph.Graph
	*rand.Rand
	lo, hi []float64
}

func newBuilder(seed uint64, inputs int) (builder, []graph.Value) {
	lo, hi := slices.Repeat([]float64{-1}, inputs), slices.Repeat([]float64{1}, inputs)
	return builder{&graph.Graph{Inputs: inputs}, rand.New(rand.NewPCG(seed, 0)), lo, hi}, graph.Span(0, inputs)
}

func (b builder) normals(n int) []float64 {
	v := make([]float64, n)
	for i := range v {
		v[i] = b.NormFloat64()
	}
	return v
}

func (b builder) dense(in []graph.Value, n int) []graph.Value {
	return b.Add(graph.Dense(b.normals(n*len(in)), in, b.normals(n)))
}

func (b builder) relu(in []graph.Value) []graph.Value {
	return b.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
}

// normalise scales and shifts each channel. The channels of a pixel lie side by side.
func (b builder) normalise(in []graph.Value, channels int) []graph.Value {
	layer, scale, shift := &graph.Affine{}, b.normals(channels), b.normals(channels)
	for i, v := range in {
		layer.Entries = append(layer.Entries, graph.Entry{Row: int32(i), Col: v, W: scale[i%channels]})
		layer.Bias = append(layer.Bias, shift[i%channels])
	}
	return b.Add(layer)
}

// convolve slides a window of two pixels over a line of them, with two channels in and out.
func (b builder) convolve(in []graph.Value) []graph.Value {
	layer, w := &graph.Affine{Bias: b.normals(len(in) - 2)}, graph.NewWeights(2, 4, b.normals(8))
	for i := int32(0); int(i) < layer.Len(); i += 2 {
		layer.Blocks = append(layer.Blocks, graph.Block{Rows: []int32{i, i + 1}, Cols: in[i : i+4], W: w})
	}
	return b.Add(layer)
}

// simplified checks that the outputs stay the same within errors that are carried, and small.
func (b builder) simplified(t *testing.T, outputs []graph.Value) *graph.Graph {
	t.Helper()
	b.Outputs = outputs
	simple, x := Graph(context.Background(), Untwin(context.Background(), b.Graph), b.lo, b.hi), make([]float64, b.Inputs)
	for range 3 {
		for i := range x {
			x[i] = b.lo[i] + b.Float64()*(b.hi[i]-b.lo[i])
		}
		before, after := enclose(b.Graph, x), enclose(simple, x)
		for i, v := range outputs {
			got, miss := after[simple.Outputs[i]], new(big.Rat)
			miss.Abs(miss.Sub(got.centre, before[v].centre))
			if radius, _ := got.radius.Float64(); miss.Cmp(got.radius) > 0 || radius > 1e-6 || before[v].radius.Sign() != 0 {
				t.Fatalf("output %d at %v is off by %s, with a carried error of %v", i, x, miss.FloatString(25), radius)
			}
		}
	}
	return simple
}

// liveLayers lists the layers that the outputs depend on.
func liveLayers(g *graph.Graph) (layers []graph.Layer) {
	_, live := g.Uses()
	for i, l := range g.Layers {
		if live[i] {
			layers = append(layers, l)
		}
	}
	return layers
}

func TestRandomGraphsKeepTheirOutputs(t *testing.T) {
	for seed := range uint64(100) {
		b, values := newBuilder(seed, 8)
		for i := range b.lo {
			if b.IntN(3) == 0 {
				b.lo[i] = b.NormFloat64()
				b.hi[i] = math.Nextafter(b.lo[i], b.lo[i]+float64(b.IntN(2)))
			}
		}
		for range 5 {
			switch b.IntN(6) {
			case 0:
				values = b.dense(values, 8)
			case 1:
				values = b.normalise(values, 2)
			case 2:
				values = append(b.convolve(values), values[:2]...)
			case 3:
				values = b.Add(&graph.Product{A: values, B: graph.Span(0, 8)})
			default:
				values = b.relu(values)
			}
		}
		b.simplified(t, values)
	}
}

func TestChainsMerge(t *testing.T) {
	b, x := newBuilder(1, 4)
	if got := liveLayers(b.simplified(t, b.normalise(b.dense(b.dense(b.normalise(x, 4), 6), 3), 3))); len(got) != 1 {
		t.Errorf("got %d layers, want 1", len(got))
	}
	b, x = newBuilder(1, 8)
	if got := liveLayers(b.simplified(t, b.dense(b.dense(x, 2), 8))); len(got) != 2 {
		t.Errorf("got %d layers for a bottleneck, which is less work as 2", len(got))
	}
}

func TestFixedInputsAreFolded(t *testing.T) {
	b, x := newBuilder(1, 4)
	b.lo[0], b.hi[0] = 0.5, 0.5
	b.lo[1], b.hi[1] = 0.1, math.Nextafter(0.1, 1)
	b.lo[2], b.hi[2] = 0, 1e-300
	constants := b.relu(b.dense(x[:2], 3))
	simple := b.simplified(t, b.dense(slices.Concat(constants, x), 2))
	uses, _ := simple.Uses()
	if got := liveLayers(simple); len(got) != 1 || !slices.Equal(uses[:4], []int32{0, 0, 1, 1}) {
		t.Errorf("got %d layers, which read the inputs %v times", len(got), uses[:4])
	}
}

func TestWeightsStayShared(t *testing.T) {
	b, x := newBuilder(1, 40)
	layers := liveLayers(b.simplified(t, b.relu(b.normalise(b.convolve(b.normalise(x, 2)), 2))))
	blocks := layers[0].(*graph.Affine).Blocks
	if len(layers) != 2 || len(blocks) != 19 || slices.ContainsFunc(blocks, func(k graph.Block) bool { return k.W != blocks[0].W }) {
		t.Errorf("got %d layers, the first with the blocks %v", len(layers), blocks)
	}
}

func TestTwinsShareOneReLU(t *testing.T) {
	b, x := newBuilder(1, 2)
	// The second is opposite to the first, and the third equal to it. The fourth differs in its bias.
	y := b.relu(b.Add(graph.Dense([]float64{1, 2, -1, -2, 1, 2, 1, 2}, x, []float64{3, -3, 3, -3})))
	b.lo[0], b.hi[0] = -9, 9
	uses, _ := b.simplified(t, b.dense(y, 2)).Uses()
	if uses[y[0]] == 0 || uses[y[1]] != 0 || uses[y[2]] != 0 || uses[y[3]] == 0 {
		t.Errorf("the ReLUs are read %v times", uses[y[0]:][:4])
	}
}

func TestUnderflowLeavesTheGraphAlone(t *testing.T) {
	b, x := newBuilder(1, 1)
	for range 2 {
		x = b.Add(graph.Dense([]float64{1e-200}, x, []float64{0}))
	}
	if got := liveLayers(b.simplified(t, x)); len(got) != 2 {
		t.Errorf("got %d layers, want 2", len(got))
	}
}
