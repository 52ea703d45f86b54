// Package elementwise lowers the operators that work on each element alone: arithmetic, activations, casts and tests.
// Many are a single operation of package core, which Unary, Binary or Variadic makes into a lowering.
package elementwise

import (
	"math"
	"slices"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Unary lowers an operator that is a function of its one operand.
func Unary(f func(*core.Builder, *core.Tensor) *core.Tensor) core.Lowering {
	return func(n *core.Node) *core.Tensor { return f(n.Builder, n.Input(0)) }
}

// Function lowers an operator that applies one of the graph's own functions.
func Function(kind relax.Kind) core.Lowering {
	return func(n *core.Node) *core.Tensor { return n.Apply(kind, n.Input(0)) }
}

// Binary lowers an operator on two operands. Before opset 7, the second may be aligned at an axis
// rather than at the end.
func Binary(f func(*core.Builder, *core.Tensor, *core.Tensor) *core.Tensor) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		x, y := n.Input(0), n.Input(1)
		if n.HasAttr("axis") && n.BoolAttr("broadcast") {
			y = core.AlignedAt(y, shapes.Axis(n.IntAttr("axis", 0), x.Rank()), x.Rank())
		}
		return f(n.Builder, x, y)
	}
}

// Variadic lowers an operator on any number of operands, as a balanced tree.
func Variadic(f func(*core.Builder, *core.Tensor, *core.Tensor) *core.Tensor) core.Lowering {
	var tree func(b *core.Builder, operands []*core.Tensor) *core.Tensor
	tree = func(b *core.Builder, operands []*core.Tensor) *core.Tensor {
		if half := len(operands) / 2; half > 0 {
			return f(b, tree(b, operands[:half]), tree(b, operands[half:]))
		}
		return operands[0]
	}
	return func(n *core.Node) *core.Tensor { return tree(n.Builder, n.AllInputs()) }
}

// Sum lowers Sum, whose terms a runtime may add in any order.
func Sum(n *core.Node) *core.Tensor {
	terms := slices.Clone(n.AllInputs())
	for i, t := range terms {
		terms[i] = n.AsSummand(t)
	}
	return Variadic((*core.Builder).Add)(n.WithInputs(terms...))
}

// Mean is the sum of its inputs over their number.
func Mean(n *core.Node) *core.Tensor {
	return n.Mul(Sum(n), core.Scalar(num.Ratio(1, len(n.Inputs))))
}

// Quotient is x/y. A quotient of integers is rounded towards 0.
func Quotient(b *core.Builder, x, y *core.Tensor) *core.Tensor {
	switch {
	case !x.IsInteger():
		return b.Div(x, y)
	case x.IsConstant():
		return foldIntegers(b, x, y, func(p, q int64) int64 { return p / q })
	}
	size := b.Abs(y)
	towardsZero := b.Sub(floorDiv(b, b.ReLU(x), size), floorDiv(b, b.ReLU(b.Neg(x)), size))
	return b.Mul(towardsZero, b.Apply(relax.Sign, y))
}

// floorDiv is ⌊x/y⌋ for computed integers x. Half a unit keeps the step out of the reach of rounding.
func floorDiv(b *core.Builder, x, y *core.Tensor) *core.Tensor {
	if !x.IsInteger() || !y.IsInteger() || !y.IsConstant() {
		fail.Unsupported("integer division by anything but constant integers")
	}
	y = y.As(decode.Float64)
	return b.Exactly(func() *core.Tensor {
		centred := b.Add(x.As(y.Type), b.Mul(b.Apply(relax.Sign, y), core.Literal(0.5)))
		return b.Apply(relax.Floor, b.Div(centred, y)).As(x.Type)
	})
}

// Mod is the remainder of a division. It has the dividend's sign with fmod, and otherwise the divisor's.
func Mod(n *core.Node) *core.Tensor {
	x, y := n.Input(0), n.Input(1)
	switch {
	case !x.IsInteger() && !n.BoolAttr("fmod"):
		fail.UnsupportedWith("write it with Div and Floor", "fmod=0 on element type %v", x.Type)
	case !x.IsInteger():
		n.MarkUnstated() // a runtime's remainder is exact, but our quotient may be within rounding of a step
		remainder := func() *core.Tensor { return n.Sub(x, n.Mul(n.Apply(relax.Trunc, n.Div(x, y)), y)) }
		if x.IsConstant() && y.IsConstant() {
			return remainder()
		}
		return n.Inexactly(remainder)
	case x.IsComputed() && n.BoolAttr("fmod"):
		return n.Sub(x, n.Mul(Quotient(n.Builder, x, y), y))
	case x.IsComputed():
		return n.Sub(x, n.Mul(floorDiv(n.Builder, x, y), y))
	}
	return foldIntegers(n.Builder, x, y, func(p, q int64) int64 {
		if n.BoolAttr("fmod") {
			return p % q
		}
		return (p%q + q) % q
	})
}

// foldIntegers divides constant integers in some way.
func foldIntegers(b *core.Builder, x, y *core.Tensor, divide func(p, q int64) int64) *core.Tensor {
	if !x.IsConstant() || !y.IsConstant() || !x.IsInteger() || !y.IsInteger() {
		fail.Unsupported("integer division by anything but constant integers")
	}
	return b.Fold(x, y, func(p, q num.Ball) num.Ball {
		if p.Radius != 0 || q.Radius != 0 || max(math.Abs(p.Mid), math.Abs(q.Mid)) > 1<<53 {
			fail.Unsupported("division of integers beyond 2^53")
		}
		if int64(q.Mid) == 0 {
			fail.Invalid("it divides by a constant zero")
		}
		return num.Exact(float64(divide(int64(p.Mid), int64(q.Mid))))
	})
}

// Pow is the first input to the power of the second.
func Pow(n *core.Node) *core.Tensor {
	if n.Input(1).Is(0.5) { // a runtime takes the square root
		n.NoteSingleRounding()
	}
	return Binary(Power)(n)
}

// Power is x^y. It has a layer for each distinct constant exponent, and is otherwise exp(y·log x).
func Power(b *core.Builder, x, y *core.Tensor) *core.Tensor {
	if x.IsInteger() && !y.All(func(p float64) bool { return p >= 0 && p == math.Trunc(p) }) {
		fail.Unsupported("an integer to a computed, negative or fractional power")
	}
	if y = y.As(x.Type); y.IsComputed() || y.HasErrors() {
		if !x.All(func(v float64) bool { return v > 0 }) {
			fail.Unsupported("a computed exponent, unless the base is a positive constant,")
		}
		return b.Apply(relax.Exp, b.Mul(y, b.Apply(relax.Log, x)))
	}
	if !y.All(num.IsFinite) {
		fail.Unsupported("an infinite exponent")
	}
	if x, y = b.Align(x, y); x.Len() == 0 {
		return x
	}
	var exponents []float64
	members := map[float64][]int32{}
	for i, p := range y.Floats() {
		if members[p] == nil {
			exponents = append(exponents, p)
		}
		members[p] = append(members[p], int32(i))
	}
	var parts []*core.Tensor
	positions, next := make([]int32, x.Len()), int32(0)
	for _, p := range exponents {
		parts = append(parts, b.Power(x.Pick(members[p], len(members[p])), p))
		for _, i := range members[p] {
			positions[i] = next
			next++
		}
	}
	return b.Join(parts...).Pick(positions, x.Shape...)
}

// DivideUnlessZero divides by 1 where the divisor is 0.
func DivideUnlessZero(b *core.Builder, x, divisor *core.Tensor) *core.Tensor {
	return b.Div(x, b.Add(divisor, b.Equal(divisor, core.Literal(0)).As(divisor.Type)))
}
