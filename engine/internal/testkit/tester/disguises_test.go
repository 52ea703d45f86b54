package tester

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// disguised adds some layers of a kind that the engine rewrites, and returns their sums.
func (b *builder) disguised(in []graph.Value) []graph.Value {
	switch kind := b.below(4); {
	case kind == 0:
		return b.table(in)
	case kind == 1 && b.curved:
		return b.energyChange(in[:min(len(in), 3)])
	}
	return b.multiples(in)
}

// multiples has pairs of ReLUs whose arguments are in proportion, up to a rounding. Each pair is
// summed so that it cancels, or at random.
func (b *builder) multiples(in []graph.Value) []graph.Value {
	pairs, cancel := 1+b.below(2), b.oneIn(2)
	var w, bias, joining []float64
	for range pairs {
		row := b.numbers(len(in) + 1)
		for _, k := range []float64{0.5 + b.fraction(), oneOf(b.tape, -1.0, -1, 1) * (0.5 + b.fraction())} {
			for _, x := range row[1:] {
				w = append(w, float64(float32(k*x)))
			}
			bias = append(bias, float64(float32(k*row[0])))
			joining = append(joining, float64(float32(1/k)))
		}
	}
	if !cancel {
		joining = b.numbers(2 * pairs)
	}
	split := graph.Dense(w, in, bias)
	split.WeightErr = b.relativeErr()
	joined := &graph.Affine{Bias: b.numbers(pairs), WeightErr: b.relativeErr()}
	for i, v := range b.apply(relax.ReLU, b.add(split)) {
		joined.Entries = append(joined.Entries, graph.Entry{Row: int32(i / 2), Col: v, W: joining[i]})
	}
	return b.add(joined)
}

// table sums several ReLUs of one value.
func (b *builder) table(in []graph.Value) []graph.Value {
	n := 4 + b.below(2)
	short := func(list []float64) []float64 { // so that their products add up exactly
		for i, x := range list {
			list[i] = math.Round(x*64) / 64
		}
		return list
	}
	hinges := b.apply(relax.ReLU, b.add(graph.Dense(short(b.numbers(n)), in[:1], b.numbers(n))))
	return b.add(graph.Dense(short(b.numbers(n)), hinges, b.numbers(1)))
}

// energyChange is how much a small step changes a quadratic form.
func (b *builder) energyChange(x []graph.Value) []graph.Value {
	n := len(x)
	matrix, err := b.numbers(n*n), b.relativeErr()
	energy := func(state []graph.Value) []graph.Value {
		layer := graph.Dense(matrix, state, make([]float64, n))
		layer.WeightErr = err
		return b.add(&graph.Product{A: state, B: b.add(layer)})
	}
	next := b.sum(x, 1.0/64, b.add(graph.Dense(b.numbers(n*n), x, b.numbers(n))))
	changes := b.sum(energy(next), -1, energy(x))
	return b.add(graph.Dense(slices.Repeat([]float64{1}, n), changes, b.numbers(1)))
}
