package reduce

import (
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// CumSum is the running sum along an axis, as one linear map.
func CumSum(n *core.Node) *core.Tensor {
	x := n.Input(0)
	along := shapes.Axis(n.ConstInput(1).Reshaped().Ints()[0], x.Rank())
	exclusive, reverse := n.BoolAttr("exclusive"), n.BoolAttr("reverse")
	return n.OverRows(x, []int{along}, func(rows *core.Tensor) *core.Tensor {
		width := rows.Shape[1]
		return n.LinearMap(rows, rows.Shape, width/2+1, func(add func(int, int, num.Ball)) {
			for i := range rows.Len() {
				for j := i / width * width; j < (i/width+1)*width; j++ {
					if j == i && !exclusive || j != i && (j > i) == reverse {
						add(i, j, num.Exact(1))
					}
				}
			}
		})
	})
}

// running combines each element of a row with all before it, in rounds that double their reach.
func running(b *core.Builder, rows *core.Tensor, combine func(x, y *core.Tensor) *core.Tensor) *core.Tensor {
	width := rows.Shape[1]
	for reach := 1; reach < width; reach *= 2 {
		combined := combine(b.Slice(rows, 1, 0, width-reach), b.Slice(rows, 1, reach, width-reach))
		rows = b.Concat(1, b.Slice(rows, 1, 0, reach), combined)
	}
	return rows
}

// CumProd is the running product along an axis.
func CumProd(n *core.Node) *core.Tensor {
	x := n.Input(0)
	return n.OverRows(x, []int{shapes.Axis(n.ConstInt(1), x.Rank())}, func(rows *core.Tensor) *core.Tensor {
		width := rows.Shape[1]
		order := shapes.Iota(width)
		if n.BoolAttr("reverse") {
			order = shapes.Sequence(width-1, -1, width)
		}
		rows = running(n.Builder, n.Take(rows, 1, order), n.Mul)
		if n.BoolAttr("exclusive") && width > 0 {
			rows = n.TakeOrFill(rows, 1, append([]int{width}, shapes.Iota(width-1)...), core.Literal(1))
		}
		return n.Take(rows, 1, order)
	})
}

// LogCumSumExp is the logarithm of the running sum of exponentials.
func LogCumSumExp(n *core.Node) *core.Tensor {
	x := n.Input(0)
	along := shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	return n.OverRows(x, []int{along}, func(rows *core.Tensor) *core.Tensor { return running(n.Builder, rows, n.LogAddExp) })
}
