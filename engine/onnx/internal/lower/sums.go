package lower

import (
	"math"
	"math/bits"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
)

// The loader folds a sum of constants in float64, but a runtime adds the terms in their own type, and in an
// order that we do not know. With u the unit roundoff, its result is within n·u·Σ|terms| of ours, which is far
// more than a few roundings of the result if the terms cancel. This file adds that bound to a folded sum's error.

// summands describes the terms of one folded sum. Terms that are exactly 0 do not count.
type summands struct {
	count              int
	positive, negative float64 // the summed magnitudes of the terms of each sign
	grain              float64 // a power of two that divides every term; 0 if some term is not known exactly
}

// summandOf describes a sum of the one term x.
func summandOf(x number) summands {
	if x == exact(0) || !finite(x.v) { // an infinity makes the sum exact
		return summands{}
	}
	s := summands{count: 1, positive: max(x.v+x.err, 0), negative: max(x.err-x.v, 0)}
	if x.err == 0 {
		fraction, exponent := math.Frexp(math.Abs(x.v))
		s.grain = graph.PowerOfTwo(exponent - 53 + bits.TrailingZeros64(uint64(fraction*(1<<53))))
	}
	return s
}

func (s summands) plus(t summands) summands {
	switch {
	case s.count == 0:
		return t
	case t.count == 0:
		return s
	}
	return summands{s.count + t.count, s.positive + t.positive, s.negative + t.negative, min(s.grain, t.grain)}
}

func (s summands) magnitude() float64 { return up(s.positive + s.negative) }

// isExact reports whether a format holds every partial sum, in any order. It does if all are small multiples of
// the grain, as whole numbers are.
func (s summands) isExact(format graph.Format) bool {
	largest := max(s.positive, s.negative)
	return largest*format.Unit() < s.grain && largest <= format.Largest() && s.grain >= format.Spacing(0)
}

// summandsAt describes an element of a constant: by its terms if this node folded it as a sum, or else as one term.
func (t *tensor) summandsAt(i int) summands {
	if t.summands != nil {
		return t.summands[i]
	}
	return summandOf(t.at(i))
}

// asSummand marks a constant as a term of a longer sum, which a runtime may add up in another order than we do.
func (b *builder) asSummand(t *tensor) *tensor {
	if !t.isConstant() {
		return t
	}
	sums := b.newSums(t.kind, t.shape)
	for i := range sums.data {
		sums.accumulate(i, t.at(i))
	}
	return sums
}

// newSums is a constant of empty sums. Fill it with accumulate, and finish it with roundSums.
func (b *builder) newSums(kind decode.Type, shape []int) *tensor {
	sums := b.constant(kind, shape)
	if b.format(kind) != graph.Exact {
		b.spend(2*foldCost, sums.len())
		sums.summands = make([]summands, sums.len())
	}
	return sums
}

// accumulate adds a term to one element of some sums.
func (t *tensor) accumulate(i int, term number) {
	if t.set(i, t.at(i).add(term)); t.summands != nil {
		t.summands[i] = t.summands[i].plus(summandOf(term))
	}
}

// roundSums widens the error of each sum to cover the result of any runtime.
func (b *builder) roundSums(sums *tensor) *tensor {
	for i := range sums.summands {
		b.roundSum(sums, i)
	}
	return sums
}

func (b *builder) roundSum(sums *tensor, i int) {
	x, s, format := sums.at(i), sums.summands[i], b.format(sums.kind)
	if s.count < 2 || s.isExact(format) || !finite(x.v) {
		return
	}
	if s.count > 2 && max(s.positive, s.negative) > format.Largest() && math.Abs(x.v) <= format.Largest() {
		refuse("a sum of constants that overflows in some orders only")
	}
	x.err = up(x.err + float64(s.count+b.manner.extra)*format.Unit()*s.magnitude())
	sums.set(i, x)
}

// foldSum is x + sign·y for constants. It is charged as a sum if it continues one, or if the node has only
// constants. Otherwise it finds a weight or a bias of a layer, whose own rounding covers it.
func (b *builder) foldSum(x *tensor, sign float64, y *tensor) *tensor {
	x, y = b.align(x, y)
	sums := b.fold(x, y, func(p, q number) number { return p.add(number{sign * q.v, q.err}) })
	format := b.format(sums.kind)
	if x.summands == nil && y.summands == nil && !b.manner.folded || format == graph.Exact {
		return sums
	}
	b.spend(2*foldCost, sums.len())
	sums.summands = make([]summands, sums.len())
	for i := range sums.summands {
		second := y.summandsAt(i)
		if sign < 0 {
			second.positive, second.negative = second.negative, second.positive
		}
		sums.summands[i] = x.summandsAt(i).plus(second)
		if sums.summands[i].count == 2 && x.at(i).fits(format) && y.at(i).fits(format) { // so only the result is rounded
			sums.set(i, sums.at(i).offBy(graph.Error{Relative: 1}, format))
		} else {
			b.roundSum(sums, i)
		}
	}
	return sums
}

// foldProduct is x·y for constants. In a node that has only constants, each product that a runtime rounds is charged.
func (b *builder) foldProduct(x, y *tensor) *tensor {
	format := graph.Exact
	if b.manner.folded {
		format = b.format(resultKind(x, y))
	}
	return b.fold(x, y, func(p, q number) number { return p.mul(q).offBy(graph.Error{Relative: 1}, format) })
}

// fits reports whether a format holds the number exactly.
func (a number) fits(format graph.Format) bool { return a.err == 0 && format.Round(a.v) == a.v }

// offBy widens the error of a number by one in unit roundoffs of a format, unless the format holds it exactly.
func (a number) offBy(err graph.Error, format graph.Format) number {
	if format == graph.Exact || !finite(a.v) || a.fits(format) {
		return a
	}
	return number{a.v, up(a.err + (err.Relative*math.Abs(a.v)+err.Absolute)*format.Unit())}
}

// mostSummands is the greatest number of terms in an element of t, if this node folded it as a sum, and otherwise 0.
func (t *tensor) mostSummands() int {
	if len(t.summands) == 0 {
		return 0
	}
	return slices.MaxFunc(t.summands, func(s, t summands) int { return s.count - t.count }).count
}

// continueSums records that the layer which computes sum has some folded sums as its bias. A runtime may
// start from the computed value, and add the terms to it one by one.
func (b *builder) continueSums(sum, folded *tensor) {
	if terms := folded.mostSummands(); terms > 1 {
		b.amend(sum, func(r *graph.Rounding) {
			r.Extra += terms
			r.Parts = make([]float64, len(folded.summands))
			for i, s := range folded.summands {
				r.Parts[i] = s.magnitude()
			}
		})
	}
}
