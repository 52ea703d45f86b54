package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// Attention is masked by adding -Inf, or the least float32, to some logits. Such an offset follows
// its value through sums and scalings until a softmax drops the value. The graph holds no infinity:
// a value of -Inf has a stand-in, which nothing else may read.
//
// A padding mask depends on the inputs. The truth values that make a logit -Inf are its veils, and
// follow it in the same way.

// maskLevel is the offset from which a logit counts as -Inf.
const maskLevel = -1e30

func (b *builder) refuseInfinite(v graph.Value) {
	if b.veils[v] != nil {
		refuseWith("mask with a finite number, such as -10000", "-Inf under a computed condition, other than on its way to a Softmax,")
	}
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
	some := len(b.masks)+len(b.veils) > 0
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
		if veils := b.veils[e.Col]; veils != nil {
			result := graph.Value(b.graph.Len()) + graph.Value(e.Row)
			b.spend(entryCost, len(veils))
			b.veils[result] = append(b.veils[result], veils...)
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
	if sparse && len(offsets) > 0 {
		b.noteBeneath(a, offsets)
	}
}

// noteBeneath records the terms that the masked results of a layer have besides their offsets.
func (b *builder) noteBeneath(a *graph.Affine, offsets map[int32]float64) {
	const negligible = 1e20 // beside an offset
	first := graph.Value(b.graph.Len())
	for row, offset := range offsets {
		if offset <= maskLevel && a.Bias[row] < negligible {
			b.beneath[first+graph.Value(row)] = nil
		}
	}
	for _, e := range a.Entries {
		v := first + graph.Value(e.Row)
		terms, known := b.beneath[v]
		inner, innerKnown := b.beneath[e.Col]
		switch {
		case !known:
		case b.masks[e.Col] == 0:
			b.beneath[v] = append(terms, e)
		case !innerKnown || e.W <= 0:
			delete(b.beneath, v)
		default:
			b.spend(entryCost, len(inner))
			for _, term := range inner {
				b.beneath[v] = append(b.beneath[v], graph.Entry{Col: term.Col, W: term.W * e.W})
			}
		}
	}
}

// veiled is chosen times a constant x, whose elements may be -Inf.
func (b *builder) veiled(chosen, x *tensor) *tensor {
	chosen, x = b.align(chosen, x)
	a := b.affine(resultKind(chosen, x), x.shape)
	a.expect(x.len())
	for i, v := range chosen.values {
		if !math.IsInf(x.at(i).v, -1) {
			a.link(i, v, x.at(i))
		}
	}
	out := a.finish()
	for i, v := range out.values {
		if math.IsInf(x.at(i).v, -1) {
			b.veils[v] = chosen.values[i : i+1]
		}
	}
	return out
}

// isVeiled reports whether a value may be -Inf, depending on the inputs.
func (b *builder) isVeiled(v graph.Value) bool { return b.veils[v] != nil }

// veiledSoftmax takes the softmax of the stand-ins, and shares 1 again among the logits that are not veiled.
func (b *builder) veiledSoftmax(rows *tensor) *tensor {
	all := b.veils
	b.veils = map[graph.Value][]graph.Value{}
	defer func() { b.veils = all }()
	a := b.affine(decode.Int64, rows.shape)
	for i, v := range rows.values {
		a.shift(i, exact(1))
		for _, veil := range all[v] {
			a.link(i, veil, exact(-1))
		}
	}
	visible := b.relu(a.finish())
	shares := b.mul(b.softmax(rows), visible.as(rows.kind))
	return b.div(shares, b.total(shares))
}

// requireMasked records when it is right to drop the masked logits of a row, whose highest offset is given:
// while they stay far below one that is kept. An infinite offset needs only that the rest is finite.
func (b *builder) requireMasked(row []graph.Value, highest float64, format graph.Format) {
	claim := "the masked logits of " + b.manner.node.Describe() + " stay far below the others"
	gap := math.Inf(-1) // to the highest offset that is dropped
	for _, v := range row {
		if below := b.masks[v] - highest; below <= maskLevel {
			gap = max(gap, below)
		}
	}
	for _, v := range row {
		terms, known := b.beneath[v]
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
	if finite(gap) {
		top := slices.IndexFunc(row, func(v graph.Value) bool { return b.masks[v] == highest })
		b.premise(row[top], highest+gap*3/8, math.Inf(1), claim)
	}
}
