package forward

import (
	"context"
	"slices"

	"deepmip/engine/internal/model/graph"
)

// A cut costs a symbol for every value of a step that is alive, so it comes as late as it can. But
// the symbols of a whole layer add up to about 100 times their radius in the layers after it.

// Mean radii, relative to a step's scale.
const (
	cutRadius     = 6e-5 // the most that a cut should begin with
	largestRadius = 2e-3 // that may be left without one
)

// cut turns the radii of the step k into symbols, and merges those with the ones that it has.
func (f *Forms) cut(k int, doubts []symbol) (symbols []symbol) {
	s := f.net.steps[k]
	for v := s.start; v < s.end; v++ {
		if f.state[v]&followed == 0 {
			continue
		}
		weight := f.rad[v]
		if len(doubts) > 0 && doubts[0].value == v {
			weight = up(weight + doubts[0].weight)
			doubts = doubts[1:]
		}
		if weight != 0 {
			symbols = append(symbols, symbol{v, weight})
		}
		f.rad[v] = 0
		f.reach[v] = up(up(f.reach[v]))
	}
	f.norms.measure(k, f.rad, f.state)
	return symbols
}

// chooseCuts rehearses the pass without symbols, and marks the steps to cut at.
func (f *Forms) chooseCuts(ctx context.Context) []bool {
	steps := f.net.steps
	cuts := make([]bool, len(steps))
	f.inputs()
	candidate := 0 // none
	for k := 1; k < len(steps) && ctx.Err() == nil; k++ {
		if s := steps[k]; s.affine != nil {
			size, spread := f.size[:s.len()], f.spread[:s.len()]
			clear(spread)
			f.net.multiply(s, magnitudes, product{size, f.mid}, product{of(s, f.rad), f.rad})
			f.widen(k, size, spread)
			continue
		}
		f.maxima(k, false)
		radius := f.meanRadius(steps[k]) / f.scale[k]
		if f.net.isNeck(k) && (radius <= cutRadius || candidate == 0) {
			candidate = k
		}
		if last := !slices.ContainsFunc(steps[k+1:], func(s *step) bool { return s.first != nil }); last {
			cuts[k] = radius > cutRadius/10 // only sums follow, so that is cheap
		}
		if candidate > 0 && radius > largestRadius {
			k, candidate = candidate, 0
			cuts[k] = true
			f.cut(k, nil)
		}
	}
	return cuts
}

// meanRadius is over the followed values of a step that have one.
func (f *Forms) meanRadius(s *step) float64 {
	total, count := 0.0, 0
	for v := s.start; v < s.end; v++ {
		if f.state[v]&followed != 0 && f.rad[v] != 0 {
			total += f.rad[v]
			count++
		}
	}
	return total / float64(max(count, 1))
}

// isNeck reports whether every path from an earlier step to a later one leads through the step k.
func (n *Net) isNeck(k int) bool {
	start := n.steps[k].start
	earlier := func(s *step) bool { return s.start < start }
	for _, s := range n.steps[k+1:] {
		if slices.ContainsFunc(s.reads, earlier) {
			return false
		}
	}
	return !slices.ContainsFunc(n.graph.Outputs, func(v graph.Value) bool { return v < start })
}
