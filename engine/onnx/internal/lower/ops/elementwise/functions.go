package elementwise

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/num"
)

// Expm1 is e^x - 1.
func Expm1(b *core.Builder, x *core.Tensor) *core.Tensor {
	return b.Sub(b.Apply(relax.Exp, x), core.Literal(1))
}

// Log1p is log(1 + x).
func Log1p(b *core.Builder, x *core.Tensor) *core.Tensor {
	return b.Apply(relax.Log, b.Add(x, core.Literal(1)))
}

// Tan is sin x over cos x.
func Tan(b *core.Builder, x *core.Tensor) *core.Tensor {
	return b.Div(b.Apply(relax.Sin, x), b.Apply(relax.Cos, x))
}

// Hyperbolic lowers Cosh for sign 1 and Sinh for sign -1, as (e^x + sign·e^-x)/2.
func Hyperbolic(sign float64) core.Lowering {
	return func(n *core.Node) *core.Tensor {
		x := n.Input(0)
		return n.Mul(n.AddTimes(n.Apply(relax.Exp, x), sign, n.Apply(relax.Exp, n.Neg(x))), core.Literal(0.5))
	}
}

// IsNaN is false, or undefined where an earlier function leaves its domain.
func IsNaN(n *core.Node) *core.Tensor {
	if x := n.Input(0); x.IsConstant() {
		x.Floats() // which refuses a NaN
		return n.Filled(0, decode.Bool, x.Shape...)
	}
	return n.FalseIfDefined(n.Input(0).Shape)
}

// IsInf is like IsNaN for a computed input, and looks at the elements of a constant.
func IsInf(n *core.Node) *core.Tensor {
	x := n.Input(0)
	if x.IsComputed() {
		n.RequireFinite(x)
		return n.FalseIfDefined(x.Shape)
	}
	above, below := n.IntAttr("detect_positive", 1) != 0, n.IntAttr("detect_negative", 1) != 0
	return n.Tabulate(decode.Bool, x.Shape, func(i int) num.Ball {
		return num.Bool(above && math.IsInf(x.At(i).Mid, 1) || below && math.IsInf(x.At(i).Mid, -1))
	})
}

// Where is the second input where the first holds, and the third elsewhere.
func Where(n *core.Node) *core.Tensor { return n.Select(n.Input(0), n.Input(1), n.Input(2)) }
