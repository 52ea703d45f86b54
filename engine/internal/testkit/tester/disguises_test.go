package tester

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// disguised adds some layers of a kind that the engine rewrites, and returns their sums.
func (b *builder) disguised(in []graph.Value) []graph.Value {
	switch kind := b.below(6); {
	case kind == 0:
		return b.table(in)
	case kind == 1 && b.curved:
		return b.energyChange(in[:min(len(in), 3)])
	case kind >= 4:
		return b.nearTwins(in)
	}
	return b.multiples(in)
}

// nearTwins has pairs of neurons whose arguments are nearly equal or opposite, in one layer or in two. The results of
// each pair nearly cancel.
func (b *builder) nearTwins(in []graph.Value) []graph.Value {
	for len(in) < 4 { // shorter rows are not searched for twins
		in = slices.Concat(in, in)
	}
	pairs, noise, sign := 2+b.below(2), oneOf(b.tape, 0, 1.0/1024, 1.0/64, 1.0/8), oneOf(b.tape, 1.0, 1, -1)
	near := func(list []float64, factor, noise float64) (twin []float64) {
		for _, x := range list {
			twin = append(twin, factor*x*(1+noise*b.number()))
		}
		return twin
	}
	f := relax.ReLU
	if b.curved {
		f = oneOf(b.tape, relax.ReLU, relax.Tanh, relax.Sigmoid)
	}
	layer := func(w, bias []float64) []graph.Value {
		a := graph.Dense(w, in, bias)
		a.WeightErr = b.relativeErr()
		return b.apply(f, b.add(a))
	}
	w, bias, joining := b.numbers(pairs*len(in)), b.numbers(pairs), b.numbers(pairs)
	twinW, twinBias := near(w, sign, noise), near(bias, sign, 0.25)
	var results []graph.Value
	if b.oneIn(2) {
		results = layer(slices.Concat(w, twinW), slices.Concat(bias, twinBias))
	} else {
		results = slices.Concat(layer(w, bias), layer(twinW, twinBias))
	}
	return b.add(graph.Dense(slices.Concat(joining, near(joining, -1, noise)), results, b.numbers(1)))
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
