package simplify

import (
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/mat"

	"deepmip/engine/internal/model/graph"
)

// A quadratic form is a sum of squares with signs. Half of those are bounded by tangents, which lose
// next to nothing, whereas a product loses on both sides. Any squares will do, since what they miss
// of the form joins its error.

const (
	// relaxedSpread widens a value that is not an input, since its relaxation varies more than it does.
	relaxedSpread = 3
	// faint is the share of the largest square below which another is left to the error.
	faint          = 1e-9
	leastWeightErr = 1e-12
)

// spreadsOf estimates how much each value of a graph varies in a small part of a box.
func spreadsOf(g *graph.Graph, lo, hi []float64) []float64 {
	const points, step = 32, 0.02
	random := rand.New(rand.NewPCG(1, 1))
	x, spreads := make([]float64, len(lo)), make([]float64, g.Len())
	for range points {
		for i := range x {
			x[i] = lo[i] + random.Float64()*(hi[i]-lo[i])
		}
		before := graph.Eval[float64](g, x)
		for i := range x {
			x[i] += step * (random.Float64() - 0.5) * (hi[i] - lo[i])
		}
		for v, after := range graph.Eval[float64](g, x) {
			spreads[v] = math.Hypot(spreads[v], after-before[v])
		}
	}
	for v := g.Inputs; v < len(spreads); v++ {
		spreads[v] *= relaxedSpread
	}
	return spreads
}

// squares is the sum over k of signs[k] times the square of row k of weights times the symbols.
type squares struct {
	signs, weights []float64
	spreads        []float64 // of the symbols
}

// squaresOf diagonalises a form with each symbol in units of its spread, which keeps the squares'
// ranges small. It returns nil if the numbers are out of hand.
func squaresOf(q quadraticForm, symbols []graph.Value, spreads []float64) *squares {
	n := len(symbols)
	s := &squares{spreads: graph.Pick(spreads, symbols)}
	widest := slices.Max(s.spreads)
	for i, spread := range s.spreads {
		if spread == 0 { // as for a ReLU that is seldom active
			s.spreads[i] = widest / 10
		}
	}
	form := mat.NewSymDense(n, nil)
	for i, a := range symbols {
		for j, b := range symbols[:i+1] {
			both := q[[2]graph.Value{a, b}].value + q[[2]graph.Value{b, a}].value
			form.SetSym(i, j, both/2*s.spreads[i]*s.spreads[j])
		}
	}
	var eigen mat.EigenSym
	if !moderate(mat.Norm(form, 1)) || !moderate(slices.Min(s.spreads)) || !eigen.Factorize(form, true) {
		return nil
	}
	var vectors mat.Dense
	eigen.VectorsTo(&vectors)
	values := eigen.Values(nil)
	for k, value := range values {
		if math.Abs(value) <= faint*max(-values[0], values[n-1]) {
			continue
		}
		s.signs = append(s.signs, math.Copysign(1, value))
		for i, spread := range s.spreads {
			s.weights = append(s.weights, vectors.At(i, k)*math.Sqrt(math.Abs(value))/spread)
		}
	}
	return s
}

// write adds a quadratic form to the graph as some squares, a linear form and an error. The error is
// in proportion to the symbols' own squares, so it vanishes with them.
func (e *expander) write(q quadraticForm, symbols []graph.Value, s *squares) graph.Value {
	n := len(symbols)
	misses := make([]coefficient, n)
	for i, a := range symbols {
		for j := i; j < n; j++ {
			miss := q[[2]graph.Value{a, symbols[j]}]
			for k, sign := range s.signs {
				if j > i {
					sign *= 2
				}
				miss = miss.plus(e.times(known(-sign*s.weights[k*n+i], 0), known(s.weights[k*n+j], 0)))
			}
			// |a·b| ≤ (r·a² + b²/r)/2 for any r > 0.
			half := coefficient{err: (math.Abs(miss.value) + miss.err) / 2 * (1 + 8*unit), mass: miss.mass / 2}
			misses[i] = misses[i].plus(e.times(half, known(s.spreads[j]/s.spreads[i], 0)))
			misses[j] = misses[j].plus(e.times(half, known(s.spreads[i]/s.spreads[j], 0)))
		}
	}
	var sum linearForm
	for _, symbol := range q.linearSymbols() {
		sum = append(sum, symbolTerm{symbol, q[[2]graph.Value{one, symbol}]})
	}
	arguments := e.Add(graph.Dense(s.weights, symbols, make([]float64, len(s.signs))))
	for k, v := range e.Add(&graph.Apply{F: square, In: arguments}) {
		sum = append(sum, symbolTerm{v, known(s.signs[k], 0)})
	}
	for i, v := range e.Add(&graph.Product{A: symbols, B: symbols}) {
		sum = append(sum, symbolTerm{v, misses[i]})
	}
	return e.Add(layerOf(sum))[0]
}

// layerOf computes a form. A layer has one relative error for all its weights, so a weight whose
// error is larger gets two more that cancel, which leaves only their errors.
func layerOf(form linearForm) *graph.Affine {
	a := &graph.Affine{Bias: []float64{0}, BiasErr: []float64{0}, WeightErr: leastWeightErr}
	for _, t := range form {
		if t.symbol != one && t.err < t.mass {
			a.WeightErr = max(a.WeightErr, t.err/t.mass*(1+8*unit))
		}
	}
	for _, t := range form {
		if t.symbol == one {
			a.Bias[0], a.BiasErr[0] = t.value, t.err
			continue
		}
		weights := []float64{t.value}
		if spare := t.err / a.WeightErr * (1 + 2*unit); !(spare <= math.Abs(t.value)) {
			weights = append(weights, spare/2, -spare/2)
		}
		for _, w := range weights {
			if w != 0 {
				a.Entries = append(a.Entries, graph.Entry{Col: t.symbol, W: w})
			}
		}
	}
	return a
}
