package core

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// Attention is masked by adding -Inf, or the least float32, to some logits. Such an offset follows
// its value through sums and scalings until a softmax drops the value. The graph holds no infinity:
// a value of -Inf has a stand-in, which nothing else may read.
//
// A padding mask depends on the inputs: Where makes a logit -Inf under a computed condition. Those conditions
// follow the logit in the same way, and the softmax gives it 0 where one of them holds.

// maskLevel is the offset from which a logit counts as -Inf.
const maskLevel = -1e30

func (b *Builder) refuseInfinite(v graph.Value) {
	if b.maskedBy[v] != nil {
		fail.UnsupportedWith("mask with a finite number, such as -10000", "-Inf under a computed condition, other than on its way to a Softmax,")
	}
	if math.IsInf(b.masks[v], -1) {
		fail.Unsupported("an infinite constant among computed values")
	}
}

// RequireFinite refuses a computed tensor that a mask may have made -Inf.
func (b *Builder) RequireFinite(t *Tensor) {
	for _, v := range t.Values {
		b.refuseInfinite(v)
	}
}

// holdsMask reports whether t is a constant with an element that masks.
func (t *Tensor) holdsMask() bool {
	return t.IsConstant() && slices.ContainsFunc(t.Floats(), func(v float64) bool { return v <= maskLevel })
}

// noteMasks records the masked results of a layer that is about to be added.
func (b *Builder) noteMasks(layer graph.Layer) {
	a, isAffine := layer.(*graph.Affine)
	sparse := isAffine && a.Size() == len(a.Entries)
	some := len(b.masks)+len(b.maskedBy) > 0
	if !sparse && some {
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
	for i := 0; i < len(a.Entries) && some; i++ {
		e := a.Entries[i]
		if e.W <= 0 {
			b.refuseInfinite(e.Col)
		}
		if conditions := b.maskedBy[e.Col]; conditions != nil {
			result := graph.Value(b.Graph.Len()) + graph.Value(e.Row)
			b.Spend(EntryCost, len(conditions))
			b.maskedBy[result] = append(b.maskedBy[result], conditions...)
		}
		if offset, ok := b.masks[e.Col]; ok {
			offsets[e.Row] += e.W * offset
		}
	}
	for row, offset := range offsets {
		if offset <= maskLevel {
			b.masks[graph.Value(b.Graph.Len())+graph.Value(row)] = offset
		}
	}
	if sparse && len(offsets) > 0 {
		b.noteMaskedTerms(a, offsets)
	}
}

// noteMaskedTerms records the terms that the masked results of a layer have besides their offsets.
func (b *Builder) noteMaskedTerms(a *graph.Affine, offsets map[int32]float64) {
	const negligible = 1e20 // beside an offset
	first := graph.Value(b.Graph.Len())
	for row, offset := range offsets {
		if offset <= maskLevel && a.Bias[row] < negligible {
			b.maskedTerms[first+graph.Value(row)] = nil
		}
	}
	for _, e := range a.Entries {
		v := first + graph.Value(e.Row)
		terms, known := b.maskedTerms[v]
		inner, innerKnown := b.maskedTerms[e.Col]
		switch {
		case !known:
		case b.masks[e.Col] == 0:
			b.maskedTerms[v] = append(terms, e)
		case !innerKnown || e.W <= 0:
			delete(b.maskedTerms, v)
		default:
			b.Spend(EntryCost, len(inner))
			for _, term := range inner {
				b.maskedTerms[v] = append(b.maskedTerms[v], graph.Entry{Col: term.Col, W: term.W * e.W})
			}
		}
	}
}

// maskWhere is chosen times a constant x, whose elements may be -Inf.
func (b *Builder) maskWhere(chosen, x *Tensor) *Tensor {
	chosen, x = b.Align(chosen, x)
	a := b.NewAffine(ResultType(chosen, x), x.Shape)
	a.Expect(x.Len())
	for i, v := range chosen.Values {
		if !math.IsInf(x.At(i).Mid, -1) {
			a.AddWeight(i, v, x.At(i))
		}
	}
	out := a.finish()
	for i, v := range out.Values {
		if math.IsInf(x.At(i).Mid, -1) {
			b.maskedBy[v] = chosen.Values[i : i+1]
		}
	}
	return out
}

// mayBeMasked reports whether a value may be -Inf, depending on the inputs.
func (b *Builder) mayBeMasked(v graph.Value) bool { return b.maskedBy[v] != nil }

// conditionalSoftmax is the softmax of logits that are masked under computed conditions. It takes the softmax of their
// stand-ins, and shares 1 again among those that are not masked.
func (b *Builder) conditionalSoftmax(rows *Tensor) *Tensor {
	all := b.maskedBy
	b.maskedBy = map[graph.Value][]graph.Value{}
	defer func() { b.maskedBy = all }()
	a := b.NewAffine(decode.Int64, rows.Shape)
	for i, v := range rows.Values {
		a.AddBias(i, num.Exact(1))
		for _, condition := range all[v] {
			a.AddWeight(i, condition, num.Exact(-1))
		}
	}
	visible := b.ReLU(a.finish())
	shares := b.Mul(b.Softmax(rows), visible.As(rows.Type))
	return b.Div(shares, b.SumRows(shares))
}

// requireMasked records when it is right to drop the masked logits of a row, whose highest offset is given:
// while they stay far below one that is kept. An infinite offset needs only that the rest is finite.
func (b *Builder) requireMasked(row []graph.Value, highest float64, format graph.Format) {
	claim := "the masked logits of " + b.mode.node.Describe() + " stay far below the others"
	gap := math.Inf(-1) // to the highest offset that is dropped
	for _, v := range row {
		if below := b.masks[v] - highest; below <= maskLevel {
			gap = max(gap, below)
		}
	}
	for _, v := range row {
		terms, known := b.maskedTerms[v]
		switch below := b.masks[v] - highest; {
		case below <= maskLevel && known: // the logit itself may overflow to -Inf, which does no harm
			for _, term := range terms {
				most := min(-below/4/math.Abs(term.W), format.Largest()/2) / float64(len(terms))
				if term.W < 0 {
					b.premise(term.Col, -most, math.Inf(1), claim)
				} else {
					b.premise(term.Col, math.Inf(-1), most, claim)
				}
			}
		case math.IsInf(below, -1):
			b.premise(v, math.Inf(-1), format.Largest(), claim)
		case below <= maskLevel:
			b.premise(v, math.Inf(-1), highest+gap*5/8, claim)
		}
	}
	if num.IsFinite(gap) {
		top := slices.IndexFunc(row, func(v graph.Value) bool { return b.masks[v] == highest })
		b.premise(row[top], highest+gap*3/8, math.Inf(1), claim)
	}
}
