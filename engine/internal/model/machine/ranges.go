package machine

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// Plain interval arithmetic on a machine graph is far too loose to prove a property. But it shows that nothing
// overflows, and how far rounding can move the outputs of a shallow network.

// Overflows reports whether, for all that intervals can show, a partial sum or a result of a machine
// graph may leave its type for an input in a box.
func Overflows(m *graph.Graph, lower, upper []float64) bool {
	return !plainlyFits(m, lower, upper) && OverflowsGiven(m, lower, upper, nil)
}

// OverflowsGiven is Overflows with the help of better bounds on the machine graph. Those hold in a
// run up to its first overflow, which is all that it takes to show that there is none.
func OverflowsGiven(m *graph.Graph, lower, upper []float64, known graph.Arguments) bool {
	const masked = -1e30 // the level of a logit that a softmax has dropped; it does no harm if that overflows to -Inf
	lo, hi := graph.IntervalsGiven(m, lower, upper, known)
	sizes := graph.Sizes(lo, hi)
	uses, live := m.Uses()
	for i, layer := range m.Layers {
		r, start := m.Rounding(i), int(m.Start(i))
		if !live[i] || r.Format == graph.Exact && r.Limits == nil {
			continue
		}
		var partial []float64
		if a, ok := layer.(*graph.Affine); ok {
			partial = weighted(a, sizes)
			for row, size := range partial {
				partial[row] = size*(1+a.WeightErr) + math.Abs(a.Bias[row]) + a.BiasErrOf(row)
			}
		}
		for v := start; v < start+layer.Len(); v++ {
			largest := sizes[v]
			if partial != nil {
				largest = max(largest, partial[v-start])
			}
			overflows := r.Wraps(lo[v], hi[v]) || r.Format != graph.Exact && !(up(largest) < r.Format.Largest())
			if overflows && !(uses[v] == 0 && hi[v] < masked) {
				return true
			}
		}
	}
	return false
}

// weighted bounds the sum of |w|·x for each result of a layer, given an x that is not negative for each value.
func weighted(a *graph.Affine, x []float64) []float64 {
	sums := a.Times(x, graph.Magnitudes)
	for row, terms := range Terms(a) {
		sums[row] = sums[row]*(1+float64(terms+8)*0x1p-52) + 1e-300
	}
	return sums
}

// Drift bounds how far the errors of a machine graph can move each output, for inputs in a box. A bound is
// +Inf if the way to it leads through anything but sums and ReLUs. It says nothing of overflow.
func Drift(m *graph.Graph, lower, upper []float64) []float64 {
	lo, hi := graph.Intervals(m, lower, upper)
	sizes, drifts := graph.Sizes(lo, hi), make([]float64, m.Len())
	for i, layer := range m.Layers {
		own := drifts[m.Start(i):m.Start(i+1)]
		for row := range own {
			own[row] = math.Inf(1)
		}
		switch l := layer.(type) {
		case *graph.Affine:
			inherited, magnitudes := weighted(l, drifts), weighted(l, sizes)
			for row := range own {
				if drift := up(inherited[row] + l.WeightErr*magnitudes[row] + l.BiasErrOf(row)); !math.IsNaN(drift) {
					own[row] = drift
				}
			}
		case *graph.Apply:
			for row := 0; row < len(own) && l.F.Kind == relax.ReLU; row++ {
				if own[row] = drifts[l.In[row]]; hi[l.In[row]] <= 0 {
					own[row] = 0
				}
			}
		}
	}
	return graph.Pick(drifts, m.Outputs)
}
