package machine

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Sums and products of integers do not round while their magnitudes fit the format. Such are the
// inner layers of a binarised network, whose steps could not bear any error.

func isWhole(x float64) bool { return x == math.Trunc(x) }

// holdsWholeNumbers reports whether an affine layer's weights and biases are exact integers that a runtime uses as they are.
func holdsWholeNumbers(g *graph.Graph, layer int) bool {
	a, r := g.Layers[layer].(*graph.Affine), g.Rounding(layer)
	whole := a.WeightErr == 0 && a.BiasErr == nil && r.Extra <= 1 && r.Parts == nil
	whole = whole && !slices.ContainsFunc(a.Bias, func(b float64) bool { return !isWhole(b) })
	if whole {
		a.Each(func(e graph.Entry) { whole = whole && isWhole(e.W) })
	}
	return whole
}

// wholeChains marks the layers that cannot round, however they are fused.
func wholeChains(g *graph.Graph, fused [][]int) []bool {
	spoilt := make([]bool, len(g.Layers)) // fused into a layer that rounds
	for {
		whole := wholeLayers(g, spoilt)
		settled := true
		for i := len(g.Layers) - 1; i >= 0; i-- {
			for _, j := range fused[i] {
				if whole[j] && !whole[i] {
					whole[j] = false
					spoilt[j] = true
					settled = false
				}
			}
		}
		if settled {
			return whole
		}
	}
}

// wholeLayers marks the layers, other than the spoilt ones, whose results are integers found exactly.
func wholeLayers(g *graph.Graph, spoilt []bool) []bool {
	whole := make([]bool, len(g.Layers))
	sizes := make([]float64, len(g.Layers)) // bound the results of those layers
	started := false                        // nothing before the first step is whole
	for i, layer := range g.Layers {
		if l, ok := layer.(*graph.Apply); ok && l.F.Threshold() && g.Rounding(i).Result == nil {
			whole[i], sizes[i] = true, 1
			started = true
			continue
		}
		if !started || spoilt[i] {
			continue
		}
		from := g.Sources(layer)
		if slices.ContainsFunc(from, func(j int) bool { return j < 0 || !whole[j] }) {
			continue
		}
		operands := 0.0
		for _, j := range from {
			operands = max(operands, sizes[j])
		}
		r := g.Rounding(i)
		isCast := r.Result != nil && *r.Result == graph.Error{Relative: 1}
		sizes[i] = wholeSize(g, i, operands)
		whole[i] = (r.Result == nil || isCast) && sizes[i]*max(r.Format.Unit(), graph.Double.Unit()) < 1
	}
	return whole
}

// wholeSize bounds all that a layer computes from integers up to some size, or is +Inf if that may not be whole.
func wholeSize(g *graph.Graph, layer int, operands float64) float64 {
	switch l := g.Layers[layer].(type) {
	case *graph.Affine:
		if holdsWholeNumbers(g, layer) {
			return largestSum(l, operands)
		}
	case *graph.Apply:
		if l.F.Kind == relax.ReLU {
			return operands
		}
	case *graph.Product:
		return operands * operands
	}
	return math.Inf(1)
}

// largestSum bounds the sum of the magnitudes of a result's terms, given that of the operands.
func largestSum(a *graph.Affine, operands float64) (largest float64) {
	sums := make([]float64, a.Len())
	a.Each(func(e graph.Entry) { sums[e.Row] += math.Abs(e.W) * operands })
	for i, sum := range sums {
		largest = max(largest, sum+math.Abs(a.Bias[i]))
	}
	return largest
}
