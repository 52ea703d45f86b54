package core

import (
	"math"
	"math/bits"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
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
func summandOf(x num.Ball) summands {
	if x == num.Exact(0) || !num.IsFinite(x.Mid) { // an infinity makes the sum exact
		return summands{}
	}
	s := summands{count: 1, positive: max(x.Mid+x.Radius, 0), negative: max(x.Radius-x.Mid, 0)}
	if x.Radius == 0 {
		fraction, exponent := math.Frexp(math.Abs(x.Mid))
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

func (s summands) magnitude() float64 { return num.RoundUp(s.positive + s.negative) }

// isExact reports whether a format holds every partial sum, in any order. It does if all are small multiples of
// the grain, as whole numbers are.
func (s summands) isExact(format graph.Format) bool {
	largest := max(s.positive, s.negative)
	return largest*format.Unit() < s.grain && largest <= format.Largest() && s.grain >= format.Spacing(0)
}

// summandsAt describes an element of a constant: by its terms if this node folded it as a sum, or else as one term.
func (t *Tensor) summandsAt(i int) summands {
	if t.summands != nil {
		return t.summands[i]
	}
	return summandOf(t.At(i))
}

// AsSummand marks a constant as a term of a longer sum, which a runtime may add up in another order than we do.
func (b *Builder) AsSummand(t *Tensor) *Tensor {
	if !t.IsConstant() {
		return t
	}
	sums := b.newSums(t.Type, t.Shape)
	for i := range sums.data {
		sums.accumulate(i, t.At(i))
	}
	return sums
}

// newSums is a constant of empty sums. Fill it with accumulate, and finish it with roundSums.
func (b *Builder) newSums(kind decode.Type, shape []int) *Tensor {
	sums := b.Zeros(kind, shape)
	if b.format(kind) != graph.Exact {
		b.Spend(2*foldCost, sums.Len())
		sums.summands = make([]summands, sums.Len())
	}
	return sums
}

// accumulate adds a term to one element of some sums.
func (t *Tensor) accumulate(i int, term num.Ball) {
	if t.Set(i, t.At(i).Add(term)); t.summands != nil {
		t.summands[i] = t.summands[i].plus(summandOf(term))
	}
}

// roundSums widens the error of each sum to cover the result of any runtime.
func (b *Builder) roundSums(sums *Tensor) *Tensor {
	for i := range sums.summands {
		b.roundSum(sums, i)
	}
	return sums
}

func (b *Builder) roundSum(sums *Tensor, i int) {
	x, s, format := sums.At(i), sums.summands[i], b.format(sums.Type)
	if s.count < 2 || s.isExact(format) || !num.IsFinite(x.Mid) {
		return
	}
	if s.count > 2 && max(s.positive, s.negative) > format.Largest() && math.Abs(x.Mid) <= format.Largest() {
		fail.Unsupported("a sum of constants that overflows in some orders only")
	}
	x.Radius = num.RoundUp(x.Radius + float64(s.count+b.mode.extra)*format.Unit()*s.magnitude())
	sums.Set(i, x)
}

// TabulateSums is a constant each of whose elements is the sum of the terms that a function gives for its position.
func (b *Builder) TabulateSums(kind decode.Type, shape []int, terms func(i int) []num.Ball) *Tensor {
	sums := b.newSums(kind, shape)
	for i := range sums.data {
		for _, term := range terms(i) {
			sums.accumulate(i, term)
		}
	}
	return b.roundSums(sums)
}

// Multiples is 0, 1, ... n-1 times a constant scalar, as the terms of sums to come. A runtime may find each by
// adding the scalar to the one before.
func (b *Builder) Multiples(step *Tensor, n int) *Tensor {
	sums := b.newSums(step.Type, []int{n})
	for i := range n {
		if sums.Set(i, num.Exact(float64(i)).Mul(step.At(0))); i > 0 && sums.summands != nil {
			sums.summands[i] = sums.summands[i-1].plus(summandOf(step.At(0)))
		}
	}
	return sums
}

// foldSum is x + sign·y for constants. It is charged as a sum if it continues one, or if the node has only
// constants. Otherwise it finds a weight or a bias of a layer, whose own rounding covers it.
func (b *Builder) foldSum(x *Tensor, sign float64, y *Tensor) *Tensor {
	x, y = b.Align(x, y)
	sums := b.Fold(x, y, func(p, q num.Ball) num.Ball { return p.Add(num.Ball{Mid: sign * q.Mid, Radius: q.Radius}) })
	format := b.format(sums.Type)
	if x.summands == nil && y.summands == nil && !b.mode.folded || format == graph.Exact {
		return sums
	}
	b.Spend(2*foldCost, sums.Len())
	sums.summands = make([]summands, sums.Len())
	for i := range sums.summands {
		second := y.summandsAt(i)
		if sign < 0 {
			second.positive, second.negative = second.negative, second.positive
		}
		sums.summands[i] = x.summandsAt(i).plus(second)
		if sums.summands[i].count == 2 && x.At(i).Fits(format) && y.At(i).Fits(format) { // so only the result is rounded
			sums.Set(i, sums.At(i).Widen(graph.Error{Relative: 1}, format))
		} else {
			b.roundSum(sums, i)
		}
	}
	return sums
}

// foldProduct is x·y for constants. In a node that has only constants, each product that a runtime rounds is charged.
func (b *Builder) foldProduct(x, y *Tensor) *Tensor {
	format := graph.Exact
	if b.mode.folded {
		format = b.format(ResultType(x, y))
	}
	return b.Fold(x, y, func(p, q num.Ball) num.Ball { return p.Mul(q).Widen(graph.Error{Relative: 1}, format) })
}

// mostSummands is the greatest number of terms in an element of t, if this node folded it as a sum, and otherwise 0.
func (t *Tensor) mostSummands() int {
	if len(t.summands) == 0 {
		return 0
	}
	return slices.MaxFunc(t.summands, func(s, t summands) int { return s.count - t.count }).count
}

// continueSums records that the layer which computes sum has some folded sums as its bias. A runtime may
// start from the computed value, and add the terms to it one by one.
func (b *Builder) continueSums(sum, folded *Tensor) {
	if terms := folded.mostSummands(); terms > 1 {
		b.AmendRounding(sum, func(r *graph.Rounding) {
			r.Extra += terms
			r.Parts = make([]float64, len(folded.summands))
			for i, s := range folded.summands {
				r.Parts[i] = s.magnitude()
			}
		})
	}
}
