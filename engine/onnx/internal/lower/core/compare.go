package core

import (
	"math"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// This file holds the operations whose results jump: rounding, casts and comparisons. A truth value is 0 or 1.

// Round applies a function whose results are integers.
func (b *Builder) Round(kind relax.Kind, x *Tensor) *Tensor {
	if x.isWhole() && kind != relax.Sign {
		return x
	}
	rounded := b.Apply(kind, x)
	rounded.Whole = true
	return rounded
}

// Cast converts x to another element type, as ONNX's Cast does.
func (b *Builder) Cast(x *Tensor, to decode.Type) *Tensor {
	switch {
	case to.Size() == 0:
		fail.Unsupported("element type %v", to)
	case to == x.Type || x.Type == decode.Bool:
		return x.As(to)
	case to.IsFloat():
		return b.toFloat(x, to)
	case to == decode.Bool:
		return b.Not(b.Equal(x, Literal(0)))
	}
	x = b.Round(relax.Trunc, x)
	lo, hi := 0.0, math.Ldexp(1, to.Bits())
	if !to.IsUnsigned() {
		lo, hi = -hi/2, hi/2
	}
	wide := to == decode.Int64 || to == decode.Int32 && x.IsComputed()
	if !wide && !x.All(func(v float64) bool { return v >= lo && v < hi }) {
		fail.Unsupported("a cast to %v that may overflow", to)
	}
	return x.As(to)
}

// toFloat casts to a floating type. A constant is rounded. A computed value keeps its real meaning,
// in a layer that records the rounding.
func (b *Builder) toFloat(x *Tensor, to decode.Type) *Tensor {
	from, format := FormatOf(x.Type), FormatOf(to)
	widens := format == graph.Double || from != graph.Exact && format.Unit() <= from.Unit() && format.Largest() >= from.Largest()
	if widens || x.Len() == 0 {
		return x.As(to)
	}
	var out *Tensor
	if x.IsComputed() {
		b.Reserve(x.Shape...)
		out = b.within(graph.Error{Relative: 1}, func() *Tensor { return b.emit(graph.Sum([]float64{1}, x.Values), to, x.Shape) })
	} else {
		out = b.Zeros(to, x.Shape)
		for i := range out.data {
			out.Set(i, x.At(i).Rounded(format))
		}
	}
	out.Whole = x.isWhole()
	return out
}

// Greater is x > y. Between integers the step is put at one half, out of the reach of rounding.
func (b *Builder) Greater(x, y *Tensor) *Tensor {
	if x.IsConstant() && y.IsConstant() {
		return b.Fold(x, y, func(p, q num.Ball) num.Ball {
			if !num.IsFinite(p.Mid) || !num.IsFinite(q.Mid) {
				return num.Bool(p.Mid > q.Mid)
			}
			return p.Add(q.Neg()).Apply(relax.Func{Kind: relax.Step})
		}).As(decode.Bool)
	}
	switch {
	case x.isWhole() && x.IsComputed():
		y = b.Add(b.Round(relax.Floor, y.As(decode.Float64)), Literal(0.5))
		x = b.floorInputs(x).As(y.Type)
	case y.isWhole() && y.IsComputed():
		return b.Greater(b.negWhole(y), b.Neg(x))
	}
	holds := b.Apply(relax.Step, b.Sub(x, y)).As(decode.Bool)
	holds.threshold = thresholdOf(x, y)
	return holds
}

func (b *Builder) negWhole(x *Tensor) *Tensor {
	negated := b.Neg(b.floorInputs(x))
	negated.Whole = true
	return negated
}

// Not is the opposite of a truth value.
func (b *Builder) Not(x *Tensor) *Tensor {
	negated := b.Sub(Literal(1), x)
	negated.threshold = x.threshold.opposite()
	return negated
}

// Less is x < y.
func (b *Builder) Less(x, y *Tensor) *Tensor { return b.Greater(y, x) }

// AtLeast is x ≥ y.
func (b *Builder) AtLeast(x, y *Tensor) *Tensor { return b.Not(b.Less(x, y)) }

// AtMost is x ≤ y.
func (b *Builder) AtMost(x, y *Tensor) *Tensor { return b.Not(b.Greater(x, y)) }

// Differs is x ≠ y.
func (b *Builder) Differs(x, y *Tensor) *Tensor { return b.Add(b.Greater(x, y), b.Less(x, y)) }

// Equal is x = y.
func (b *Builder) Equal(x, y *Tensor) *Tensor { return b.Not(b.Differs(x, y)) }

// RoundAttrs rounds a result of half precision into which some attributes may have been copied, as those are float32.
func (n *Node) RoundAttrs(t *Tensor, names ...string) *Tensor {
	for _, name := range names {
		if v := n.FloatAttr(name, 0).At(0).Mid; t.Type.IsFloat() && FormatOf(t.Type).Round(v) != v {
			return n.toFloat(t.As(decode.Float32), t.Type)
		}
	}
	return t
}
