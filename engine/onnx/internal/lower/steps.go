package lower

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds what jumps: rounding, comparisons and selection. A truth value is 0 or 1.

// round applies a function whose results are integers.
func (b *builder) round(kind relax.Kind, x *tensor) *tensor {
	if x.isWhole() && kind != relax.Sign {
		return x
	}
	rounded := b.apply(kind, x)
	rounded.whole = true
	return rounded
}

func rounding(kind relax.Kind) lowering {
	return func(n *node) *tensor { return n.round(kind, n.in(0)) }
}

func (b *builder) ceil(x *tensor) *tensor { return b.neg(b.round(relax.Floor, b.neg(x))) }

func cast(n *node) *tensor {
	n.need("to")
	return n.cast(n.in(0), decode.Type(n.int("to", 0)))
}

func castLike(n *node) *tensor { return n.cast(n.in(0), n.in(1).kind) }

func (b *builder) cast(x *tensor, to decode.Type) *tensor {
	switch {
	case to.Size() == 0:
		refuse("element type %v", to)
	case to == x.kind || x.kind == decode.Bool:
		return x.as(to)
	case to.IsFloat():
		return b.toFloat(x, to)
	case to == decode.Bool:
		return b.not(b.equal(x, literal(0)))
	}
	x = b.round(relax.Trunc, x)
	lo, hi := 0.0, math.Ldexp(1, to.Bits())
	if !to.IsUnsigned() {
		lo, hi = -hi/2, hi/2
	}
	wide := to == decode.Int64 || to == decode.Int32 && x.isComputed()
	if !wide && !x.all(func(v float64) bool { return v >= lo && v < hi }) {
		refuse("a cast to %v that may overflow", to)
	}
	return x.as(to)
}

// toFloat casts to a floating type. A constant is rounded. A computed value keeps its real meaning,
// in a layer that records the rounding.
func (b *builder) toFloat(x *tensor, to decode.Type) *tensor {
	from, format := formatOf(x.kind), formatOf(to)
	widens := format == graph.Double || from != graph.Exact && format.Unit() <= from.Unit() && format.Largest() >= from.Largest()
	if widens || x.len() == 0 {
		return x.as(to)
	}
	var out *tensor
	if x.isComputed() {
		b.reserve(x.shape...)
		out = b.nearly(graph.Error{Relative: 1}, func() *tensor { return b.emit(graph.Sum([]float64{1}, x.values), to, x.shape) })
	} else {
		out = b.constant(to, x.shape)
		for i := range out.data {
			out.set(i, x.at(i).rounded(format))
		}
	}
	out.whole = x.isWhole()
	return out
}

// greater is x > y. Between integers the step is put at one half, out of the reach of rounding.
func (b *builder) greater(x, y *tensor) *tensor {
	if x.isConstant() && y.isConstant() {
		return b.fold(x, y, func(p, q number) number {
			if !finite(p.v) || !finite(q.v) {
				return truth(p.v > q.v)
			}
			return p.add(q.neg()).apply(relax.Func{Kind: relax.Step})
		}).as(decode.Bool)
	}
	switch {
	case x.isWhole() && x.isComputed():
		y = b.add(b.round(relax.Floor, y.as(decode.Float64)), literal(0.5))
		x = b.inCells(x).as(y.kind)
	case y.isWhole() && y.isComputed():
		return b.greater(b.negWhole(y), b.neg(x))
	}
	holds := b.apply(relax.Step, b.sub(x, y)).as(decode.Bool)
	holds.side = sideOf(x, y)
	return holds
}

func (b *builder) negWhole(x *tensor) *tensor {
	negated := b.neg(b.inCells(x))
	negated.whole = true
	return negated
}

func truth(holds bool) number {
	if holds {
		return exact(1)
	}
	return exact(0)
}

func (b *builder) not(x *tensor) *tensor {
	negated := b.sub(literal(1), x)
	negated.side = x.side.opposite()
	return negated
}

func (b *builder) less(x, y *tensor) *tensor    { return b.greater(y, x) }
func (b *builder) atLeast(x, y *tensor) *tensor { return b.not(b.less(x, y)) }
func (b *builder) atMost(x, y *tensor) *tensor  { return b.not(b.greater(x, y)) }
func (b *builder) differs(x, y *tensor) *tensor { return b.add(b.greater(x, y), b.less(x, y)) }
func (b *builder) equal(x, y *tensor) *tensor   { return b.not(b.differs(x, y)) }

// argExtreme is ArgMax or ArgMin. Every two elements are compared, so ties are decided exactly, and
// the one that beats all others gives its index.
func argExtreme(beats func(*builder, *tensor, *tensor) *tensor) lowering {
	return func(n *node) *tensor {
		x := n.in(0)
		along := axis(n.int("axis", 0), x.rank())
		length, last := x.shape[along], n.flag("select_last_index")
		if length == 0 {
			fail("axis %d is empty", along)
		}
		rows := n.rows(x, []int{along})
		height := rows.shape[0]
		pairs := n.reserve(length, length-1) / 2
		favoured, other := make([]int, 0, pairs), make([]int, 0, pairs) // the favoured one wins a tie
		for i := range length {
			for j := i + 1; j < length; j++ {
				favoured, other = append(favoured, i), append(other, j)
			}
		}
		if last {
			favoured, other = other, favoured
		}
		upsets := beats(n.builder, n.take(rows, 1, other), n.take(rows, 1, favoured)).as(decode.Float64)
		unopposed := n.constant(decode.Float64, []int{length}) // each one's losses if there is no upset
		for _, j := range other {
			unopposed.data[j]++
		}
		losses := n.add(unopposed, n.mix(upsets, rows.shape, length, func(add func(int, int, number)) {
			for i := range height * pairs {
				add(i/pairs*length+favoured[i%pairs], i, exact(1))
				add(i/pairs*length+other[i%pairs], i, exact(-1))
			}
		}))
		winners := n.apply(relax.Step, n.sub(literal(0.5), losses))
		index := n.sumRows(n.mul(winners, vector(decode.Undefined, count(length)...)), exact(1))
		return index.reshaped(n.reducedShape(x, []int{along})...).as(decode.Int64)
	}
}
