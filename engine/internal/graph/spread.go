package graph

// A runtime's result differs from the real one by its rounding. A bound on that difference grows
// with every layer, and soon says nothing. So it is estimated, as in stochastic arithmetic (Vignes,
// 1993): every value is disturbed by more than a runtime would round it, and the outputs are watched.
// Each disturbance is tried with both signs, so a step within rounding of its argument is always
// crossed. What no order of summation can round, such as a sum of small integers, is left alone.

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"

	"deepmip/engine/internal/relax"
)

const (
	spreadSafety = 8 // times the largest change seen
	// The disturbances of one trial may cancel. That is likeliest where they are few, and there trials are cheap.
	manyTrials, fewTrials = 8, 3
	smallGraph            = 1 << 15 // values
)

// Spread estimates, for each output, how far a runtime may stray from Eval at x. It is +Inf where
// an output may not be finite, and everywhere if a runtime may refuse x.
func Spread(g *Graph, x []float64) []float64 {
	nominal := Eval[float64](g, x)
	noise := roundingErrors(g, nominal)
	spread := make([]float64, len(g.Outputs))
	trials := uint64(fewTrials)
	if g.Len() <= smallGraph {
		trials = manyTrials
	}
	for trial := range trials {
		for _, sign := range []float64{1, -1} {
			values := evalDisturbed(g, x, noise, sign, rand.New(rand.NewPCG(trial, 0)))
			refused := slices.ContainsFunc(g.Guards, func(guard Guard) bool {
				return values[guard.Value] < guard.Lower || values[guard.Value] > guard.Upper
			})
			for i, v := range g.Outputs {
				change := math.Abs(values[v] - nominal[v])
				if refused || math.IsNaN(change) {
					change = math.Inf(1)
				}
				spread[i] = max(spread[i], spreadSafety*change)
			}
		}
	}
	return spread
}

// evalDisturbed moves each value up or down by once to twice its noise.
func evalDisturbed(g *Graph, x, noise []float64, sign float64, random *rand.Rand) []float64 {
	values := make([]float64, g.Len())
	copy(values, x)
	for i, layer := range g.Layers {
		EvalLayer(values[g.Start(i):g.Start(i+1)], layer, values)
		for v := g.Start(i); v < g.Start(i+1); v++ {
			r := 2*random.Float64() - 1
			if noise[v] > 0 && !math.IsInf(values[v], 0) {
				values[v] += sign * (r + math.Copysign(1, r)) * noise[v]
			}
		}
	}
	return values
}

// roundingErrors gives a generous size to the error that computing each value adds.
func roundingErrors(g *Graph, values []float64) []float64 {
	noise := make([]float64, g.Len())
	for i, layer := range g.Layers {
		rounding := g.Rounding(i)
		results := values[g.Start(i):g.Start(i+1)]
		out := noise[g.Start(i):g.Start(i+1)]
		if rounding.Format != Exact {
			layerErrors(out, layer, rounding, results, values)
		}
		for j, result := range results {
			overflows := rounding.Format != Exact && math.IsInf(rounding.Format.Round(result), 0)
			if overflows || rounding.Wraps(result, result) {
				out[j] = math.Inf(1)
			}
		}
	}
	return noise
}

func layerErrors(out []float64, layer Layer, r Rounding, results, values []float64) {
	if r.Result != nil {
		for j, result := range results {
			out[j] = statedError(r, result)
		}
		return
	}
	switch l := layer.(type) {
	case *Affine:
		for row, s := range measureSums(l, r, values) {
			out[row] = sumError(r.Format, s)
		}
	case *Apply:
		for j, v := range l.In {
			out[j] = functionError(r.Format, l.F.Kind, values[v], results[j])
		}
	default:
		for j, result := range results {
			var s sumSize
			s.add(result)
			out[j] = sumError(r.Format, s)
		}
	}
}

func statedError(r Rounding, result float64) float64 {
	roundsOnce := *r.Result == Error{Relative: 1}
	if roundsOnce && r.Format != Double && r.Format.Round(result) == result {
		return 0
	}
	return r.Format.Unit()*(r.Result.Relative*math.Abs(result)+r.Result.Absolute) + r.Format.Spacing(0)
}

// sumSize describes the terms of a sum that are not 0.
type sumSize struct {
	count     int
	magnitude float64
	quantum   float64 // the largest power of 2 that divides them all
}

func (s *sumSize) add(term float64) {
	if term == 0 {
		return
	}
	const fraction = 1<<52 - 1
	size := math.Abs(term)
	encoded := math.Float64bits(size)
	quantum := size
	if encoded&fraction != 0 {
		quantum -= math.Float64frombits(encoded &^ (1 << bits.TrailingZeros64(encoded)))
	}
	if s.count == 0 || quantum < s.quantum {
		s.quantum = quantum
	}
	s.count++
	s.magnitude += size
}

func measureSums(a *Affine, r Rounding, values []float64) []sumSize {
	sums := make([]sumSize, a.Len())
	for row, bias := range a.Bias {
		sums[row].add(bias)
		if r.Parts != nil && r.Parts[row] > math.Abs(bias) { // its parts cancel
			sums[row].add(r.Parts[row])
		}
		if r.Means != nil {
			sums[row].add(values[r.Means[row]] * values[r.Means[row]])
		}
	}
	a.Each(func(e Entry) { sums[e.Row].add(e.W * values[e.Col]) })
	return sums
}

// sumError is 0 if every partial sum is a number of the type. Otherwise the roundings are taken to
// add up as independent ones do.
func sumError(f Format, s sumSize) float64 {
	exact := s.quantum >= f.Spacing(0) && s.magnitude*f.Unit() < s.quantum
	if s.count == 0 || exact {
		return 0
	}
	return 2*math.Sqrt(float64(s.count))*f.Unit()*s.magnitude + f.Spacing(0)
}

// functionError allows for a runtime's approximation of a function at x, where its value is y. Most
// are accurate only in absolute terms: onnxruntime's Sigmoid is 0 where the real one is 5e-9.
func functionError(f Format, kind relax.Kind, x, y float64) float64 {
	const units = 4
	switch kind {
	case relax.ReLU, relax.Sign, relax.Step, relax.Floor, relax.Trunc, relax.Round, relax.Gate:
		return 0
	case relax.Exp, relax.Sqrt, relax.Reciprocal, relax.Pow:
		return units * f.Unit() * math.Abs(y)
	case relax.Sigmoid, relax.Tanh, relax.Erf, relax.Log:
		return units * f.Unit() * max(1, math.Abs(y))
	}
	return units * f.Unit() * max(1, math.Abs(x), math.Abs(y))
}
