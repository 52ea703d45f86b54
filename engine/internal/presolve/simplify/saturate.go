package simplify

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
)

// A softmax is loaded as 1/(1 + Σ exp(d)), whose terms overflow when the logits are far apart. Once
// a term reaches e^ExpCap the result is below e^-ExpCap, with or without a cap on the terms. So the
// terms are capped, and that is the error of the result.

// cappedErr exceeds e^-ExpCap.
const cappedErr = 1e-13

// saturate caps the terms of each softmax: four layers in a row, each read by the next alone.
func (s *simplifier) saturate() {
	var uses []int32
	for i := 2; i+1 < len(s.Layers); i++ {
		if share, ok := s.Layers[i].(*graph.Apply); !ok || share.F.Kind != relax.Share {
			continue
		}
		terms, isApply := s.Layers[i-2].(*graph.Apply)
		if uses == nil {
			uses, _ = s.Uses()
		}
		if !isApply || terms.F.Kind != relax.Exp || !s.addsUp(i-1) || !s.addsUp(i+1) || !s.chained(i-2, i+1, uses) {
			continue
		}
		results := *s.Layers[i+1].(*graph.Affine)
		results.BiasErr = make([]float64, results.Len())
		for _, e := range results.Entries {
			results.BiasErr[e.Row] += cappedErr
		}
		s.Layers[i-2] = &graph.Apply{F: relax.Func{Kind: relax.CappedExp}, In: terms.In}
		s.Layers[i+1] = &results
	}
}

// addsUp reports whether a layer is made of plain, exact sums of the values of the layer before.
func (s *simplifier) addsUp(layer int) bool {
	a, ok := s.Layers[layer].(*graph.Affine)
	if !ok || a.Size() != len(a.Entries) || a.WeightErr != 0 || a.BiasErr != nil {
		return false
	}
	other := func(e graph.Entry) bool { return e.W != 1 || e.Col < s.Start(layer-1) }
	return !slices.ContainsFunc(a.Entries, other) && !slices.ContainsFunc(a.Bias, func(b float64) bool { return b != 0 })
}

// chained reports whether the values of each layer from first to before last are read by the next layer alone.
func (s *simplifier) chained(first, last int, uses []int32) bool {
	for i := first; i < last; i++ {
		var unexplained int32
		for _, n := range uses[s.Start(i):s.Start(i+1)] {
			unexplained += n
		}
		graph.Operands(s.Layers[i+1], func(v graph.Value) {
			if v >= s.Start(i) {
				unexplained--
			}
		})
		if unexplained != 0 {
			return false
		}
	}
	return true
}
