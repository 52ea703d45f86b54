package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/graph"
)

// Attention is masked by adding -Inf, or the least float32, to some logits. Such an offset follows
// its value through sums and scalings until a softmax drops the value. The graph holds no infinity:
// a value of -Inf has a stand-in, which nothing else may read.

// maskLevel is the offset from which a logit counts as -Inf.
const maskLevel = -1e30

func (b *builder) refuseInfinite(v graph.Value) {
	if math.IsInf(b.masks[v], -1) {
		refuse("an infinite constant among computed values")
	}
}

// holdsMask reports whether t is a constant with an element that masks.
func (t *tensor) holdsMask() bool {
	return t.isConstant() && slices.ContainsFunc(t.floats(), func(v float64) bool { return v <= maskLevel })
}

// noteMasks records the masked results of a layer that is about to be added.
func (b *builder) noteMasks(layer graph.Layer) {
	a, isAffine := layer.(*graph.Affine)
	sparse := isAffine && a.Size() == len(a.Entries)
	if !sparse && len(b.masks) > 0 {
		graph.Operands(layer, b.refuseInfinite)
	}
	if !isAffine {
		return
	}
	offsets := map[int32]float64{}
	for row, bias := range a.Bias {
		if bias <= maskLevel {
			offsets[int32(row)] = bias
		}
		if math.IsInf(bias, -1) {
			a.Bias[row] = 0
		}
	}
	for i := 0; i < len(a.Entries) && len(b.masks) > 0; i++ {
		e := a.Entries[i]
		if e.W <= 0 {
			b.refuseInfinite(e.Col)
		}
		if offset, ok := b.masks[e.Col]; ok {
			offsets[e.Row] += e.W * offset
		}
	}
	for row, offset := range offsets {
		if offset <= maskLevel {
			b.masks[graph.Value(b.graph.Len())+graph.Value(row)] = offset
		}
	}
}
