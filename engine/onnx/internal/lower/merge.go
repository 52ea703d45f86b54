package lower

import (
	"encoding/binary"
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// merge is the one computed tensor that equals the right case at every value of the selectors. It
// starts from the commonest case, and adds each other's difference from it times an indicator.
func (b *builder) merge(c *cases) *tensor {
	if !c.uniform() {
		refuse("a shape that depends on the inputs")
	}
	list, places := c.distinct()
	counts := make([]int, len(list))
	for _, place := range places {
		counts[place]++
	}
	usual := slices.Index(counts, slices.Max(counts))
	indicators := b.indicators(c.selectors, places, usual, len(list))
	kind := list[0].kind
	for i, t := range list {
		list[i] = t.as(decode.Float64)
	}
	if slices.ContainsFunc(list, (*tensor).isComputed) {
		return b.mergeValues(list, usual, indicators).as(kind)
	}
	return b.mergeConstants(list, usual, indicators).as(kind)
}

// runIndicators is 1 for the run that a selector is in, and 0 for the others.
func (b *builder) runIndicators(s selector) *tensor {
	base := b.inCells(&tensor{kind: decode.Int64, values: []graph.Value{s.base}}).as(decode.Float64)
	reached := b.apply(relax.Step, b.add(base, b.sub(literal(0.5), vector(decode.Undefined, s.cuts...))))
	a := b.affine(decode.Float64, []int{len(s.cuts) + 1})
	a.shift(0, exact(1))
	for i, v := range reached.values {
		a.link(i, v, exact(-1))
		a.link(i+1, v, exact(1))
	}
	return a.finish()
}

// indicators is 1 for the distinct case that holds and 0 for the others, but always 0 for the usual.
func (b *builder) indicators(selectors []selector, places []int, usual, distinct int) *tensor {
	var unusual []int
	for combination, place := range places {
		if place != usual {
			unusual = append(unusual, combination)
		}
	}
	holds, stride := b.expand(literal(1), []int{len(unusual)}), 1
	for _, s := range slices.Backward(selectors) {
		runs := make([]int, len(unusual))
		for i, combination := range unusual {
			runs[i] = combination / stride % (len(s.cuts) + 1)
		}
		holds, stride = b.mul(b.take(b.runIndicators(s), 0, runs), holds), stride*(len(s.cuts)+1)
	}
	return b.lift(b.mix(holds, []int{distinct}, len(unusual)/distinct+1, func(add func(int, int, number)) {
		for i, combination := range unusual {
			add(places[combination], i, exact(1))
		}
	}))
}

// mergeConstants needs no products. Elements that agree in every case share one value.
func (b *builder) mergeConstants(list []*tensor, usual int, indicators *tensor) *tensor {
	base := list[usual]
	appendNumber := func(key []byte, x number) []byte {
		return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(key, math.Float64bits(x.v)), math.Float64bits(x.err))
	}
	keys := make([][]byte, base.len())
	for i := range keys {
		keys[i] = appendNumber(nil, base.at(i))
	}
	for place, t := range list {
		for i, v := range t.floats() {
			if v != base.data[i] || t.errs != nil || base.errs != nil {
				keys[i] = appendNumber(binary.AppendUvarint(keys[i], uint64(place)), t.at(i))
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
	a := b.affine(base.kind, []int{len(firsts)})
	b.spend(indexCost, len(firsts), len(list))
	for row, i := range firsts {
		a.shift(row, base.at(i))
		for place, t := range list {
			if place != usual {
				a.link(row, indicators.values[place], t.at(i).add(base.at(i).neg()))
			}
		}
	}
	return a.finish().pick(positions, base.shape...)
}

// mergeValues has a product for each element in which a case differs from the usual one.
func (b *builder) mergeValues(list []*tensor, usual int, indicators *tensor) *tensor {
	base := b.lift(list[usual])
	others := &tensor{kind: base.kind, values: base.values[:0:0]}
	var elements, places []int32
	for place, t := range list {
		if place == usual {
			continue
		}
		for i, v := range b.lift(t).values {
			if v != base.values[i] {
				others.values, elements, places = append(others.values, v), append(elements, int32(i)), append(places, int32(place))
			}
		}
	}
	others.shape = []int{len(elements)}
	changes := b.mul(b.sub(others, base.pick(elements, len(elements))), indicators.pick(places, len(places)))
	return b.add(base, b.mix(changes, base.shape, len(elements)/max(1, base.len())+1, func(add func(int, int, number)) {
		for i, element := range elements {
			add(int(element), i, exact(1))
		}
	}))
}
