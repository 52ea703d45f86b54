package core

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// merge is the one computed tensor that equals the right case at every value of the selectors. It
// starts from the commonest case, and adds each other's difference from it times an indicator.
func (b *Builder) merge(c *cases) *Tensor {
	if !c.uniform() {
		fail.Unsupported("a shape that depends on the inputs")
	}
	list, places := c.distinct()
	counts := make([]int, len(list))
	for _, place := range places {
		counts[place]++
	}
	usual := slices.Index(counts, slices.Max(counts))
	indicators := b.indicators(c.selectors, places, usual, len(list))
	kind := list[0].Type
	for i, t := range list {
		list[i] = t.As(decode.Float64)
	}
	if slices.ContainsFunc(list, (*Tensor).IsComputed) {
		return b.mergeValues(list, usual, indicators).As(kind)
	}
	return b.mergeConstants(list, usual, indicators).As(kind)
}

// runIndicators is 1 for the run that a selector is in, and 0 for the others.
func (b *Builder) runIndicators(s selector) *Tensor {
	base := b.floorInputs(&Tensor{Type: decode.Int64, Values: []graph.Value{s.base}}).As(decode.Float64)
	reached := b.Apply(relax.Step, b.Add(base, b.Sub(Literal(0.5), Vector(decode.Undefined, s.starts...))))
	a := b.NewAffine(decode.Float64, []int{len(s.starts) + 1})
	a.AddBias(0, num.Exact(1))
	for i, v := range reached.Values {
		a.AddWeight(i, v, num.Exact(-1))
		a.AddWeight(i+1, v, num.Exact(1))
	}
	return a.finish()
}

// indicators is 1 for the distinct case that holds and 0 for the others, but always 0 for the usual.
func (b *Builder) indicators(selectors []selector, places []int, usual, distinct int) *Tensor {
	var unusual []int
	for combination, place := range places {
		if place != usual {
			unusual = append(unusual, combination)
		}
	}
	holds, stride := b.Expand(Literal(1), []int{len(unusual)}), 1
	for _, s := range slices.Backward(selectors) {
		runs := make([]int, len(unusual))
		for i, combination := range unusual {
			runs[i] = combination / stride % (len(s.starts) + 1)
		}
		holds, stride = b.Mul(b.Take(b.runIndicators(s), 0, runs), holds), stride*(len(s.starts)+1)
	}
	return b.Materialize(b.LinearMap(holds, []int{distinct}, len(unusual)/distinct+1, func(add func(int, int, num.Ball)) {
		for i, combination := range unusual {
			add(places[combination], i, num.Exact(1))
		}
	}))
}

// mergeConstants needs no products. Elements that agree in every case share one value.
func (b *Builder) mergeConstants(list []*Tensor, usual int, indicators *Tensor) *Tensor {
	base := list[usual]
	appendNumber := func(key []byte, x num.Ball) []byte {
		return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(key, math.Float64bits(x.Mid)), math.Float64bits(x.Radius))
	}
	keys := make([][]byte, base.Len())
	for i := range keys {
		keys[i] = appendNumber(nil, base.At(i))
	}
	for place, t := range list {
		for i, v := range t.Floats() {
			if v != base.data[i] || t.errs != nil || base.errs != nil {
				keys[i] = appendNumber(binary.AppendUvarint(keys[i], uint64(place)), t.At(i))
			}
		}
	}
	var firsts []int
	rows, positions := map[string]int32{}, make([]int32, len(keys))
	for i, key := range keys {
		if _, ok := rows[string(key)]; !ok {
			rows[string(key)], firsts = int32(len(firsts)), append(firsts, i)
		}
		positions[i] = rows[string(key)]
	}
	a := b.NewAffine(base.Type, []int{len(firsts)})
	b.Spend(IndexCost, len(firsts), len(list))
	for row, i := range firsts {
		a.AddBias(row, base.At(i))
		for place, t := range list {
			if place != usual {
				a.AddWeight(row, indicators.Values[place], t.At(i).Add(base.At(i).Neg()))
			}
		}
	}
	return a.finish().Pick(positions, base.Shape...)
}

// mergeValues has a product for each element in which a case differs from the usual one.
func (b *Builder) mergeValues(list []*Tensor, usual int, indicators *Tensor) *Tensor {
	base := b.Materialize(list[usual])
	others := &Tensor{Type: base.Type, Values: base.Values[:0:0]}
	var elements, places []int32
	for place, t := range list {
		if place == usual {
			continue
		}
		for i, v := range b.Materialize(t).Values {
			if v != base.Values[i] {
				others.Values, elements, places = append(others.Values, v), append(elements, int32(i)), append(places, int32(place))
			}
		}
	}
	others.Shape = []int{len(elements)}
	changes := b.Mul(b.Sub(others, base.Pick(elements, len(elements))), indicators.Pick(places, len(places)))
	return b.Add(base, b.LinearMap(changes, base.Shape, len(elements)/max(1, base.Len())+1, func(add func(int, int, num.Ball)) {
		for i, element := range elements {
			add(int(element), i, num.Exact(1))
		}
	}))
}

// Merged is t as a single tensor, with its cases merged if it has any.
func (b *Builder) Merged(t *Tensor) *Tensor {
	switch {
	case t.cases != nil:
		return b.merge(t.cases)
	case !t.IsTensor():
		fail.Invalid("a sequence or an empty optional stands where a tensor is needed")
	}
	return t
}
