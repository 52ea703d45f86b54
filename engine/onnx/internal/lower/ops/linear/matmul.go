// Package linear lowers matrix products and convolutions.
package linear

import (
	"math/bits"
	"slices"

	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// MatMul lowers MatMul. It treats a vector as a matrix, and drops the added axis from the result.
func MatMul(n *core.Node) *core.Tensor {
	x, y := n.InputOfRank(0, 1), n.InputOfRank(1, 1)
	xVector, yVector := x.Rank() == 1, y.Rank() == 1
	if xVector {
		x = x.Reshaped(1, x.Len())
	}
	if yVector {
		y = y.Reshaped(y.Len(), 1)
	}
	out := withFusedSaturation(n, n.MatMul(asMultiplied(n, x), y), core.Factor{Tensor: x}, core.Factor{Tensor: y}, core.Literal(1))
	if xVector {
		out.Shape = slices.Delete(slices.Clone(out.Shape), out.Rank()-2, out.Rank()-1)
	}
	if yVector {
		out.Shape = out.Shape[:out.Rank()-1]
	}
	return out
}

// asMatrix drops leading axes of length 1, which MATLAB leaves on the operand of a Gemm.
func asMatrix(t *core.Tensor) *core.Tensor {
	if t.Rank() < 2 || shapes.Size(t.Shape[:t.Rank()-2]) != 1 {
		fail.UnsupportedWith("put a Flatten before it", "an operand of shape %v, which is no matrix,", t.Shape)
	}
	return t.Reshaped(t.Shape[t.Rank()-2:]...)
}

// Gemm is alpha·A·B + beta·C.
func Gemm(n *core.Node) *core.Tensor {
	x, y, alpha := asMultiplied(n, asMatrix(n.Input(0))), asMatrix(n.Input(1)), n.FloatAttr("alpha", 1)
	left, right := core.Factor{Tensor: x, Transposed: n.BoolAttr("transA")}, core.Factor{Tensor: y, Transposed: n.BoolAttr("transB")}
	switch {
	case alpha.Is(1):
	case y.IsConstant():
		y = n.Mul(y, alpha)
	default:
		x = n.Mul(x, alpha)
	}
	out := n.MatMulFactors(core.Factor{Tensor: x, Transposed: left.Transposed}, core.Factor{Tensor: y, Transposed: right.Transposed})
	out = withFusedSaturation(n, out, left, right, alpha)
	if c := n.Optional(2); c != nil {
		return n.AddOrBias(out, n.Expand(n.Mul(c, n.FloatAttr("beta", 1)), out.Shape))
	}
	return out
}

// asMultiplied is the left operand of a product as the kernel takes it. MatMulNBits rounds each element
// to a multiple of 1/127 of the largest in its block, which is at most the largest in its row.
func asMultiplied(n *core.Node, x *core.Tensor) *core.Tensor {
	const halfStep = (1 + 0x1p-12) / 254
	if !n.Kernel.QuantisesRows {
		return x
	}
	rows := n.Rows(x, []int{x.Rank() - 1})
	largest := n.Exactly(func() *core.Tensor { return core.Pairwise((*core.Builder).Max)(n.Builder, n.Abs(rows)) })
	return n.Add(rows, n.Mul(largest, n.Materialize(n.Noise(x.Type, rows.Shape, halfStep)))).Reshaped(x.Shape...)
}

// Det lowers Det. It expands by rows, and finds each minor once, for every set of columns.
func Det(n *core.Node) *core.Tensor {
	const largest = 8
	x := n.InputOfRank(0, 2)
	size, stack := x.Shape[x.Rank()-1], x.Shape[:x.Rank()-2]
	if x.Shape[x.Rank()-2] != size {
		fail.Invalid("shape %v is not square", x.Shape)
	}
	if size > largest {
		fail.Unsupported("a matrix of more than %d rows", largest)
	}
	x = x.Reshaped(shapes.Size(stack), size, size)
	minors, places := n.Filled(1, x.Type, x.Shape[0], 1), map[uint]int{0: 0}
	for row := range size {
		var columns, smaller []int
		var terms []core.Term
		next := map[uint]int{}
		for set := range uint(1) << size {
			if bits.OnesCount(set) != row+1 {
				continue
			}
			for c := range size {
				if set>>c&1 == 1 {
					terms = append(terms, core.Term{To: len(next), From: len(columns), Weight: num.Exact(float64(1 - 2*(bits.OnesCount(set>>(c+1))%2)))})
					columns, smaller = append(columns, c), append(smaller, places[set&^(1<<c)])
				}
			}
			next[set] = len(next)
		}
		products := n.Mul(n.Take(n.Item(x, 1, row), 1, columns), n.Take(minors, 1, smaller))
		minors, places = n.MapColumns(products, terms, make([]num.Ball, len(next))), next
	}
	return minors.Reshaped(stack...)
}
