package lower

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// monadic lowers an operator that is a function of its one operand.
func monadic(f func(*builder, *tensor) *tensor) lowering {
	return func(n *node) *tensor { return f(n.builder, n.in(0)) }
}

func function(kind relax.Kind) lowering {
	return func(n *node) *tensor { return n.apply(kind, n.in(0)) }
}

// dyadic lowers an operator on two operands. Before opset 7, the second may be aligned at an axis
// rather than at the end.
func dyadic(f func(*builder, *tensor, *tensor) *tensor) lowering {
	return func(n *node) *tensor {
		x, y := n.in(0), n.in(1)
		if n.has("axis") && n.flag("broadcast") {
			y = alignedAt(y, axis(n.int("axis", 0), x.rank()), x.rank())
		}
		return f(n.builder, x, y)
	}
}

// alignedAt reshapes t so that it broadcasts from the given axis of a tensor of some rank.
func alignedAt(t *tensor, axis, rank int) *tensor {
	if axis+t.rank() > rank {
		fail("shape %v does not fit at axis %d of %d", t.shape, axis, rank)
	}
	return t.reshaped(slices.Concat(t.shape, repeat(1, rank-axis-t.rank()))...)
}

// variadic lowers an operator on any number of operands, as a balanced tree.
func variadic(f func(*builder, *tensor, *tensor) *tensor) lowering {
	var tree func(b *builder, operands []*tensor) *tensor
	tree = func(b *builder, operands []*tensor) *tensor {
		if half := len(operands) / 2; half > 0 {
			return f(b, tree(b, operands[:half]), tree(b, operands[half:]))
		}
		return operands[0]
	}
	return func(n *node) *tensor { return tree(n.builder, n.every()) }
}

// addOrBias makes a constant the bias of the product just before, if nothing else reads that.
func (b *builder) addOrBias(x, y *tensor) *tensor {
	if y.unbiased != nil {
		x, y = y, x
	}
	if x.unbiased == nil || !y.isConstant() || y.holdsMask() || !slices.Equal(common(x.shape, y.shape), x.shape) {
		return b.add(x, y)
	}
	a := affine{Affine: x.unbiased}
	y = b.expand(y, x.shape)
	for i := range a.Bias {
		a.shift(i, y.at(i))
	}
	return x.as(resultKind(x, y))
}

func sum(n *node) *tensor {
	terms := slices.Clone(n.every())
	for i, t := range terms {
		terms[i] = n.asSummand(t)
	}
	return variadic((*builder).add)(n.on(terms...))
}

func mean(n *node) *tensor {
	return n.mul(sum(n), scalar(ratio(1, len(n.operands))))
}

func (b *builder) quotient(x, y *tensor) *tensor {
	switch {
	case !x.isInteger():
		return b.div(x, y)
	case x.isConstant():
		return b.foldIntegers(x, y, func(p, q int64) int64 { return p / q })
	}
	size := b.abs(y)
	towardsZero := b.sub(b.floorDiv(b.relu(x), size), b.floorDiv(b.relu(b.neg(x)), size))
	return b.mul(towardsZero, b.apply(relax.Sign, y))
}

// floorDiv is ⌊x/y⌋ for computed integers x. Half a unit keeps the step out of the reach of rounding.
func (b *builder) floorDiv(x, y *tensor) *tensor {
	if !x.isInteger() || !y.isInteger() || !y.isConstant() {
		refuse("integer division by anything but constant integers")
	}
	y = y.as(decode.Float64)
	return b.exactly(func() *tensor {
		centred := b.add(x.as(y.kind), b.mul(b.apply(relax.Sign, y), literal(0.5)))
		return b.apply(relax.Floor, b.div(centred, y)).as(x.kind)
	})
}

func modulo(n *node) *tensor {
	x, y := n.in(0), n.in(1)
	switch {
	case !x.isInteger() && !n.flag("fmod"):
		refuseWith("write it with Div and Floor", "fmod=0 on element type %v", x.kind)
	case !x.isInteger():
		n.leaveUnstated() // a runtime's remainder is exact, but our quotient may be within rounding of a step
		n.manner.exact = x.isConstant() && y.isConstant()
		return n.sub(x, n.mul(n.apply(relax.Trunc, n.div(x, y)), y))
	case x.isComputed() && n.flag("fmod"):
		return n.sub(x, n.mul(n.quotient(x, y), y))
	case x.isComputed():
		return n.sub(x, n.mul(n.floorDiv(x, y), y))
	}
	return n.foldIntegers(x, y, func(p, q int64) int64 {
		if n.flag("fmod") {
			return p % q
		}
		return (p%q + q) % q
	})
}

// foldIntegers divides constant integers in some way.
func (b *builder) foldIntegers(x, y *tensor, divide func(p, q int64) int64) *tensor {
	if !x.isConstant() || !y.isConstant() || !x.isInteger() || !y.isInteger() {
		refuse("integer division by anything but constant integers")
	}
	return b.fold(x, y, func(p, q number) number {
		if p.err != 0 || q.err != 0 || max(math.Abs(p.v), math.Abs(q.v)) > 1<<53 {
			refuse("division of integers beyond 2^53")
		}
		if int64(q.v) == 0 {
			fail("it divides by a constant zero")
		}
		return exact(float64(divide(int64(p.v), int64(q.v))))
	})
}

// pow has a layer for each distinct constant exponent. Otherwise it is exp(y·log x).
func (b *builder) pow(x, y *tensor) *tensor {
	if x.isInteger() && !y.all(func(p float64) bool { return p >= 0 && p == math.Trunc(p) }) {
		refuse("an integer to a computed, negative or fractional power")
	}
	if y = y.as(x.kind); y.isComputed() || y.errs != nil {
		if !x.all(func(v float64) bool { return v > 0 }) {
			refuse("a computed exponent, unless the base is a positive constant,")
		}
		return b.apply(relax.Exp, b.mul(y, b.apply(relax.Log, x)))
	}
	if !y.all(finite) {
		refuse("an infinite exponent")
	}
	if x, y = b.align(x, y); x.len() == 0 {
		return x
	}
	var exponents []float64
	members := map[float64][]int32{}
	for i, p := range y.floats() {
		if members[p] == nil {
			exponents = append(exponents, p)
		}
		members[p] = append(members[p], int32(i))
	}
	var parts []*tensor
	positions, next := make([]int32, x.len()), int32(0)
	for _, p := range exponents {
		parts = append(parts, b.power(x.pick(members[p], len(members[p])), p))
		for _, i := range members[p] {
			positions[i] = next
			next++
		}
	}
	return b.join(parts...).pick(positions, x.shape...)
}

func clip(n *node) *tensor {
	infinity := float32(math.Inf(1))
	return n.holdingAttributes(n.clip(n.in(0), n.setting("min", 1, -infinity), n.setting("max", 2, infinity)), "min", "max")
}

func leakyRelu(n *node) *tensor { return n.leaky(n.in(0), n.real("alpha", 0.01)) }

func pRelu(n *node) *tensor {
	x, slope := n.in(0), n.in(1)
	if n.opset < 7 && slope.rank() == 1 && x.rank() > 1 { // one slope for each channel
		slope = alignedAt(slope, 1, x.rank())
	}
	return n.leaky(x, slope)
}

func thresholdedRelu(n *node) *tensor {
	x := n.in(0)
	return n.mul(x, n.greater(x, n.real("alpha", 1)).as(x.kind))
}

func hardSigmoid(n *node) *tensor {
	return n.clip(n.add(n.mul(n.in(0), n.real("alpha", 0.2)), n.real("beta", 0.5)), literal(0), literal(1))
}

func (b *builder) elu(x, alpha *tensor) *tensor {
	if !alpha.all(finite) {
		fail("alpha is infinite")
	}
	return b.applyFunc(relax.Func{Kind: relax.Elu, Param: alpha.at(0).v}, x)
}

func elu(n *node) *tensor { return n.elu(n.in(0), n.real("alpha", 1)) }

func selu(n *node) *tensor {
	return n.mul(n.elu(n.in(0), n.real("alpha", 1.67326319217681884765625)), n.real("gamma", 1.05070102214813232421875))
}

func celu(n *node) *tensor {
	alpha := n.real("alpha", 1)
	if alpha.at(0).v < 0 {
		refuse("a negative alpha")
	}
	return n.mul(n.elu(n.div(n.in(0), alpha), literal(1)), alpha)
}

func gelu(n *node) *tensor {
	if n.text("approximate", "none") == "tanh" {
		return n.apply(relax.GeluTanh, n.in(0))
	}
	return n.apply(relax.Gelu, n.in(0))
}

func swish(n *node) *tensor {
	return n.mul(n.in(0), n.apply(relax.Sigmoid, n.mul(n.in(0), n.real("alpha", 1))))
}

func (b *builder) mish(x *tensor) *tensor {
	return b.mul(x, b.apply(relax.Tanh, b.apply(relax.Softplus, x)))
}

func (b *builder) softsign(x *tensor) *tensor { return b.div(x, b.add(b.abs(x), literal(1))) }

func (b *builder) tan(x *tensor) *tensor { return b.div(b.apply(relax.Sin, x), b.apply(relax.Cos, x)) }

// hyperbolic is (e^x + sign·e^-x)/2.
func hyperbolic(sign float64) lowering {
	return func(n *node) *tensor {
		x := n.in(0)
		return n.mul(n.addTimes(n.apply(relax.Exp, x), sign, n.apply(relax.Exp, n.neg(x))), literal(0.5))
	}
}

func dropout(n *node) *tensor {
	if n.optional(2) != nil && !n.in(2).is(0) {
		refuse("training_mode=1")
	}
	return n.in(0)
}

func identity(n *node) *tensor { return n.in(0) }
