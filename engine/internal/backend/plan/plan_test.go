package plan

import (
	"math"
	"slices"
	"testing"
	"time"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

func weights(n int) []float64 {
	w := make([]float64, n)
	for i := range w {
		w[i] = float64(7*i%11-5) / 8
	}
	return w
}

// convolve adds a 3×3 convolution that keeps the size of a square image, and its channels.
func convolve(g *graph.Graph, image []graph.Value, channels, side int) []graph.Value {
	layer, shared := &graph.Affine{Bias: make([]float64, len(image))}, map[int]*graph.Weights{}
	for pixel := range side * side {
		var b graph.Block
		for plane := 0; plane < len(image); plane += side * side {
			b.Rows = append(b.Rows, int32(plane+pixel))
			for y := max(pixel/side-1, 0); y < min(pixel/side+2, side); y++ {
				for x := max(pixel%side-1, 0); x < min(pixel%side+2, side); x++ {
					b.Cols = append(b.Cols, image[plane+y*side+x])
				}
			}
		}
		if n := len(b.Cols); shared[n] == nil {
			shared[n] = graph.NewWeights(channels, n, weights(channels*n))
		}
		b.W = shared[len(b.Cols)]
		layer.Blocks = append(layer.Blocks, b)
	}
	return g.Add(layer)
}

func relu(g *graph.Graph, in []graph.Value) []graph.Value {
	return g.Add(&graph.Apply{F: relax.Func{Kind: relax.ReLU}, In: in})
}

func TestReceptiveFieldIsTheReceptiveField(t *testing.T) {
	const channels, side = 2, 7
	g := &graph.Graph{Inputs: channels * side * side}
	g.Outputs = convolve(g, relu(g, convolve(g, graph.Span(0, g.Inputs), channels, side)), channels, side)
	p, rows, _ := Compile[float32](t.Context(), g)
	if got, want := len(p.Layers[1].Weights), channels*channels*(4+6+9); got != want {
		t.Errorf("the plan holds %d weights for a convolution, want %d", got, want)
	}
	narrower := NewNarrower(p.Rows()) // each call must leave it clean for the next
	for _, test := range []struct {
		pixel  int
		widths [2]int
	}{{side * side / 2, [2]int{5, 3}}, {0, [2]int{3, 2}}, {side*side - 1, [2]int{3, 2}}} {
		needed := narrower.Dependencies(p.Full, []int32{rows[g.Outputs[test.pixel]]})
		for k, width := range test.widths {
			if got := len(needed[k].Rows); got != channels*width*width {
				t.Errorf("pixel %d: layer %d has %d rows, want %d", test.pixel, k, got, channels*width*width)
			}
		}
		if len(needed[1].Blocks) != test.widths[1]*test.widths[1] || len(needed[2].Blocks) != 1 || len(needed[2].Blocks[0].Outs) != 1 {
			t.Errorf("pixel %d: got %d and %d blocks", test.pixel, len(needed[1].Blocks), len(needed[2].Blocks))
		}
	}
}

func TestReceptiveFieldFollowsEntriesAndProducts(t *testing.T) {
	g := &graph.Graph{Inputs: 5}
	products := g.Add(&graph.Product{A: []graph.Value{0, 1}, B: []graph.Value{2, 1}})
	g.Add(graph.Dense([]float64{1}, []graph.Value{4}, []float64{0})) // no output reads it
	g.Outputs = g.Add(&graph.Affine{Bias: []float64{0, 0}, Entries: []graph.Entry{
		{Row: 0, Col: products[0], W: 1}, {Row: 0, Col: 3, W: 1}, {Row: 1, Col: products[1], W: 1},
	}})
	p, rows, _ := Compile[float64](t.Context(), g)
	if len(p.Inputs) != 4 || len(p.Layers) != 3 || rows[4] != -1 {
		t.Fatalf("got the inputs %v and %d layers", p.Inputs, len(p.Layers))
	}
	for i, want := range [][]int32{{rows[0], rows[2], rows[3]}, {rows[1]}} {
		needed := NewNarrower(p.Rows()).Dependencies(p.Full, []int32{rows[g.Outputs[i]]})
		if slices.Sort(want); !slices.Equal(needed[0].Rows, want) || len(needed[1].Products) != 1 {
			t.Errorf("output %d: got the inputs %v and the products %v", i, needed[0].Rows, needed[1].Products)
		}
	}
}

// The weights are eighths, so both sides of u·(Wx) = (Wᵀu)·x are exact.
func TestMulBackIsTheTranspose(t *testing.T) {
	const channels, side = 3, 4
	g := &graph.Graph{Inputs: channels * side * side}
	g.Outputs = convolve(g, graph.Span(0, g.Inputs), channels, side)
	p, rows, _ := Compile[float64](t.Context(), g)
	values, v := weights(g.Len()), cpu.NewMatrices[float64](1, p.Rows())[0]
	for _, out := range g.Outputs {
		cpu.Row(v, rows[out])[0] = values[out]
	}
	p.Layers[1].MulBack(&p.Full[1], v)
	var got, want float64
	for i, y := range graph.Eval[float64](g, values[:g.Inputs])[g.Inputs:] {
		got, want = got+cpu.Row(v, rows[i])[0]*values[i], want+values[g.Inputs+i]*y
	}
	if got != want || want == 0 {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestUpAndDownEnclose(t *testing.T) {
	for _, x := range []float64{0, 0.5, 0.1, -0.1, 1e-60, -1e-60, 1e60, -1e60} {
		lo, hi := Down[float32](x), Up[float32](x)
		if float64(lo) > x || float64(hi) < x || math.Nextafter32(lo, hi) != hi || (lo == hi) != (float64(float32(x)) == x) {
			t.Errorf("%v: got %v and %v", x, lo, hi)
		}
	}
}

// BenchmarkMulBack times the inner loop of back-substitution, in float32 on one core.
func BenchmarkMulBack(b *testing.B) {
	dense, conv := &graph.Graph{Inputs: 200}, &graph.Graph{Inputs: 16 * 16 * 16}
	dense.Outputs = dense.Add(graph.Dense(weights(200*200), graph.Span(0, 200), make([]float64, 200)))
	conv.Outputs = convolve(conv, graph.Span(0, conv.Inputs), 16, 16)
	b.Run("dense", func(b *testing.B) { benchmarkMulBack(b, dense) })
	b.Run("convolution", func(b *testing.B) { benchmarkMulBack(b, conv) })
}

func benchmarkMulBack(b *testing.B, g *graph.Graph) {
	p, _, _ := Compile[float32](b.Context(), g)
	v := cpu.NewMatrices[float32](1, p.Rows())[0]
	cpu.Set(p.Full[1].Rows, v, 1)
	for b.Loop() {
		p.Layers[1].MulBack(&p.Full[1], v)
	}
	operations := 2 * cpu.Lanes * g.Layers[0].(*graph.Affine).Size()
	rate := float64(b.N) * float64(operations) / float64(b.Elapsed().Nanoseconds())
	most, start := 0.0, time.Now()
	for time.Since(start) < b.Elapsed() {
		most += float64(cpu.Peak())
	}
	peak := most / float64(time.Since(start).Nanoseconds())
	b.ReportMetric(rate, "GFLOP/s")
	b.ReportMetric(peak, "peak-GFLOP/s")
	b.ReportMetric(rate/peak, "of-peak")
}
