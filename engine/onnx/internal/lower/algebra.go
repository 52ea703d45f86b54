package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file is elementwise arithmetic, in which lowerings are written. Every operation broadcasts,
// and folds when its operands are constant.

// resultKind is the type of a result. An untyped constant yields to the other operand.
func resultKind(x, y *tensor) decode.Type {
	if x.kind == decode.Undefined {
		return y.kind
	}
	if y.kind != decode.Undefined && x.kind.IsFloat() != y.kind.IsFloat() {
		fail("it mixes the types %v and %v", x.kind, y.kind)
	}
	return x.kind
}

// fold combines two constants.
func (b *builder) fold(x, y *tensor, f func(number, number) number) *tensor {
	x, y = b.align(x, y)
	out := b.constant(resultKind(x, y), x.shape)
	for i := range out.data {
		out.set(i, f(x.at(i), y.at(i)))
	}
	return out
}

func (b *builder) add(x, y *tensor) *tensor { return b.addTimes(x, 1, y) }
func (b *builder) sub(x, y *tensor) *tensor { return b.addTimes(x, -1, y) }
func (b *builder) neg(x *tensor) *tensor    { return b.mul(x, literal(-1)) }

// addTimes is x + sign·y.
func (b *builder) addTimes(x *tensor, sign float64, y *tensor) *tensor {
	if x.isConstant() && y.isConstant() {
		return b.foldSum(x, sign, y)
	}
	if x, y = b.align(x, y); y.is(0) && y.mostSummands() < 2 {
		return x
	}
	a := b.affine(resultKind(x, y), x.shape)
	a.expect(len(x.values) + len(y.values))
	for i := range a.Bias {
		a.add(i, exact(1), x, i)
		a.add(i, exact(sign), y, i)
	}
	sum := a.finish()
	sum.whole = (x.whole || y.whole) && x.holdsIntegers() && y.holdsIntegers()
	b.noteSum(sum, x, sign, y)
	b.continueSums(sum, x)
	b.continueSums(sum, y)
	return sum
}

func (b *builder) mul(x, y *tensor) *tensor {
	if x.isConstant() && y.isConstant() {
		return b.foldProduct(x, y)
	}
	kind := resultKind(x, y)
	if x, y = b.align(x, y); x.isConstant() {
		x, y = y, x
	}
	switch {
	case y.is(1):
		return x
	case y.isConstant():
		a := b.affine(kind, x.shape)
		a.expect(x.len())
		for i, v := range x.values {
			if a.link(i, v, y.at(i)); y.at(i) == exact(0) && b.partial && b.manner.node.Operator == "Mul" {
				a.Entries = append(a.Entries, graph.Entry{Row: int32(i), Col: v})
			}
		}
		scaled := a.finish()
		scaled.whole = x.whole && y.holdsIntegers() || y.is(0)
		return scaled
	case slices.Equal(x.values, y.values):
		return b.power(x, 2)
	}
	return b.nonlinear(&graph.Product{A: x.values, B: y.values}, x)
}

func (b *builder) div(x, y *tensor) *tensor {
	if x.isConstant() && y.isConstant() {
		return b.fold(x, y, number.div)
	}
	return b.mul(x, b.apply(relax.Reciprocal, y))
}

func (b *builder) apply(kind relax.Kind, x *tensor) *tensor {
	return b.applyFunc(relax.Func{Kind: kind}, x)
}

func (b *builder) applyFunc(f relax.Func, x *tensor) *tensor {
	if x.isComputed() {
		b.partial = b.partial || !f.Total() || f.Kind == relax.Exp
		return b.nonlinear(&graph.Apply{F: f, In: x.values}, x)
	}
	out := b.constant(x.kind, x.shape)
	for i := range out.data {
		out.set(i, x.at(i).apply(f))
	}
	return out
}

func (b *builder) relu(x *tensor) *tensor { return b.apply(relax.ReLU, x) }

// power is x^p.
func (b *builder) power(x *tensor, p float64) *tensor {
	switch p {
	case 0:
		return b.expand(literal(1).as(x.kind), x.shape)
	case 1:
		return x
	case 0.5:
		return b.apply(relax.Sqrt, x)
	case -1:
		return b.apply(relax.Reciprocal, x)
	}
	return b.applyFunc(relax.Func{Kind: relax.Pow, Param: p}, x)
}

// leaky is x above 0 and slope·x below: slope·x + (1-slope)·relu(x).
func (b *builder) leaky(x, slope *tensor) *tensor {
	if slope.isComputed() {
		return b.sub(b.relu(x), b.mul(b.relu(b.neg(x)), slope))
	}
	return b.add(b.mul(x, slope), b.mul(b.relu(x), b.sub(literal(1), slope)))
}

func (b *builder) abs(x *tensor) *tensor { return b.leaky(x, literal(-1)) }

func (b *builder) max(x, y *tensor) *tensor { return b.extreme(x, y, 1) }
func (b *builder) min(x, y *tensor) *tensor { return b.extreme(x, y, -1) }

// extreme is the maximum y + relu(x-y) for sign 1, and the minimum y - relu(y-x) for sign -1.
func (b *builder) extreme(x, y *tensor, sign float64) *tensor {
	// Adding a limit that is far away and taking it off again would round x away.
	const far = 256
	if x.isConstant() && y.isConstant() {
		s := exact(sign)
		return b.fold(x, y, func(p, q number) number { return p.mul(s).larger(q.mul(s)).mul(s) })
	}
	if x.isConstant() {
		x, y = y, x
	}
	switch {
	case y.is(math.Inf(int(-sign))):
		return b.expand(x, common(x.shape, y.shape))
	case y.isConstant() && !y.all(func(v float64) bool { return sign*v > -far }):
		x, y = y, x
	}
	if sign < 0 {
		return b.sub(y, b.relu(b.sub(y, x)))
	}
	return b.add(b.relu(b.sub(x, y)), y)
}

func (b *builder) clip(x, lo, hi *tensor) *tensor { return b.min(b.max(x, lo), hi) }

// logAddExp is log(e^x + e^y), in a form that cannot overflow.
func (b *builder) logAddExp(x, y *tensor) *tensor {
	return b.add(b.apply(relax.Softplus, b.sub(x, y)), y)
}
