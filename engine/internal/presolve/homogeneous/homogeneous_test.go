package homogeneous

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/internal/model/spec"
)

func numbers(r *rand.Rand, n int, size float64) []float64 {
	list := make([]float64, n)
	for i := range list {
		list[i] = size * r.NormFloat64()
	}
	return list
}

func network(r *rand.Rand, bias float64, functions ...relax.Func) *graph.Graph {
	g := &graph.Graph{Inputs: 3}
	g.Outputs = graph.Span(0, 3)
	for _, f := range functions {
		g.Outputs = g.Add(graph.Dense(numbers(r, 9, 1), g.Outputs, numbers(r, 3, bias)))
		g.Outputs = g.Add(&graph.Apply{F: f, In: g.Outputs})
	}
	return g
}

var (
	relu, tanh = relax.Func{Kind: relax.ReLU}, relax.Func{Kind: relax.Tanh}
	square     = relax.Func{Kind: relax.Pow, Param: 2}
	open       = spec.Box{Lower: []float64{math.Inf(-1), -2, math.Inf(-1)}, Upper: []float64{math.Inf(1), math.Inf(1), 3}}
)

func pointOf(r *rand.Rand) []float64 {
	x := numbers(r, 3, math.Pow(10, float64(r.IntN(6))))
	return []float64{x[0], max(x[1], -2), min(x[2], 3)}
}

func TestEveryPointHasALiftedOne(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		g, x := network(r, 1, relu, relu), pointOf(r)
		l := Lift(g, open, spec.Goal{{Row: 1, Sign: -1, Offset: 0.5}})
		scale := 1 / max(1, slices.Max(x), -slices.Min(x))
		point := []float64{scale * x[0], scale * x[1], scale * x[2], scale}
		values := graph.Eval[float64](l.Graph, point)
		want := scale * (0.5 - graph.Eval[float64](g, x)[g.Outputs[1]])
		if got := values[l.Atoms[0]]; math.Abs(got-want) > 1e-12 || len(l.Limits) != 2 || slices.Min(graph.Pick(values, l.Limits)) < -1e-15 {
			t.Fatalf("seed %d: got %v and the limits %v, want %v", seed, got, graph.Pick(values, l.Limits), want)
		}
		if back := l.Lower(point); math.Abs(back[0]-x[0]) > 1e-9 {
			t.Fatalf("seed %d: %v comes back as %v", seed, x, back)
		}
	}
}

func TestACutHoldsEveryPoint(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 1))
		g, x := network(r, 1, relu, tanh, square), pointOf(r)
		lo, hi := graph.Intervals(g, open.Lower, open.Upper)
		detached, box := Detach(g, lo, hi, func(layer int) bool { return layer == 3 })
		values := graph.Eval[float64](g, x)
		for v, value := range values {
			if value < lo[v] || value > hi[v] {
				t.Fatalf("seed %d: value %d is %v, not between %v and %v", seed, v, value, lo[v], hi[v])
			}
		}
		got := graph.Pick(graph.Eval[float64](detached, append(x, values[g.Start(3):g.Start(4)]...)), detached.Outputs)
		if !slices.Equal(got, graph.Pick(values, g.Outputs)) || box.Lower[3] < -1 || box.Upper[3] > 1 || detached.Needs(detached.Outputs)[0] {
			t.Fatalf("seed %d: got %v in %v", seed, got, box)
		}
	}
}

func TestDegrees(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	mixed := network(r, 0, square)
	mixed.Outputs = mixed.Add(graph.Sum([]float64{1, 1}, mixed.Outputs, graph.Span(0, 3)))
	rooted := network(r, 0, relu, square)
	rooted.Outputs = rooted.Add(&graph.Apply{F: relax.Func{Kind: relax.Sqrt}, In: rooted.Outputs})
	for want, graphs := range map[float64][]*graph.Graph{
		1: {network(r, 0, relu, relu), rooted},
		4: {network(r, 0, square, relu, square)},
		0: {network(r, 1, relu), network(r, 0, tanh), mixed},
	} {
		for i, g := range graphs {
			if got := Degrees(g)[0]; got != want && (want != 0 || !math.IsNaN(got)) {
				t.Errorf("graph %d: got the degree %v, want %v", i, got, want)
			}
		}
	}
}

func TestFaces(t *testing.T) {
	box := spec.Box{Lower: []float64{0, -1, 5}, Upper: []float64{2, 1, 6}}
	if faces := Faces(box, []bool{true, true, false}); len(faces) != 3 || faces[0].Lower[0] != 2 || faces[1].Upper[1] != -1 {
		t.Errorf("got %v", faces)
	}
	if faces := Faces(box, []bool{true, true, true}); faces != nil {
		t.Errorf("got %v for a box without the origin", faces)
	}
}
