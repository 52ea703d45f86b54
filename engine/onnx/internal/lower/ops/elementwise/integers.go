package elementwise

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
)

// Rounded lowers an operator that applies a function whose results are integers.
func Rounded(kind relax.Kind) core.Lowering {
	return func(n *core.Node) *core.Tensor { return n.Round(kind, n.Input(0)) }
}

// Ceil is -⌊-x⌋.
func Ceil(b *core.Builder, x *core.Tensor) *core.Tensor { return b.Neg(b.Round(relax.Floor, b.Neg(x))) }

// Cast converts its input to the type that an attribute names.
func Cast(n *core.Node) *core.Tensor {
	n.RequireAttr("to")
	return n.Cast(n.Input(0), decode.Type(n.IntAttr("to", 0)))
}

// CastLike casts the first input to the type of the second.
func CastLike(n *core.Node) *core.Tensor { return n.Cast(n.Input(0), n.Input(1).Type) }

// CastMayWrap reports whether a cast to an integer type may wrap around.
func CastMayWrap(n *core.Node) bool { return n.Input(0).Type != decode.Bool }

// Bitwise lowers an operator on the bits of two constants.
func Bitwise(f func(n *core.Node, p, q int64) int64) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		x, y := n.ConstInput(0), n.ConstInput(len(n.Inputs)-1)
		if !x.IsInteger() || !y.IsInteger() {
			fail.Invalid("it needs integers")
		}
		unused := 64 - x.Type.Bits()
		return n.Fold(x, y, func(p, q num.Ball) num.Ball {
			v := f(n, int64(p.Mid), int64(q.Mid)) << unused
			result := float64(v >> unused)
			if x.Type.IsUnsigned() {
				result = float64(uint64(v) >> unused)
			}
			if max(math.Abs(p.Mid), math.Abs(q.Mid), math.Abs(result)) >= 1<<53 {
				fail.Unsupported("the bits of integers beyond 2^53")
			}
			return num.Exact(result)
		})
	}
}

// BitAnd is p and q, bit by bit.
func BitAnd(_ *core.Node, p, q int64) int64 { return p & q }

// BitOr is p or q, bit by bit.
func BitOr(_ *core.Node, p, q int64) int64 { return p | q }

// BitXor is p or q but not both, bit by bit.
func BitXor(_ *core.Node, p, q int64) int64 { return p ^ q }

// BitNot flips every bit of p.
func BitNot(_ *core.Node, p, _ int64) int64 { return ^p }

// BitShift shifts p by q bits, in the node's direction.
func BitShift(n *core.Node, p, q int64) int64 {
	n.RequireAttr("direction")
	if n.StringAttr("direction", "") == "LEFT" {
		return p << uint64(q)
	}
	return p >> uint64(q)
}
