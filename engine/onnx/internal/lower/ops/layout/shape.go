package layout

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file holds the operators that change a tensor's shape, or rearrange it in a fixed way.

// Reshape gives its input a new shape, in which 0 keeps a length and -1 stands for the rest.
func Reshape(n *core.Node) *core.Tensor {
	x, shape := n.Input(0), n.ConstInput(1).Ints()
	for i, length := range shape {
		if length == 0 && !n.BoolAttr("allowzero") && i < x.Rank() {
			shape[i] = x.Shape[i]
		}
	}
	if free := slices.Index(shape, -1); free >= 0 {
		rest, err := decode.Count(shapes.With(shape, free, 1), decode.MaxElements)
		if err == nil && rest > 0 && x.Len()%rest == 0 {
			shape[free] = x.Len() / rest
		}
	}
	return x.Reshaped(shape...)
}

// Flatten makes a matrix of the axes before and after some point.
func Flatten(n *core.Node) *core.Tensor {
	x := n.Input(0)
	split := n.IntAttr("axis", 1)
	if split != x.Rank() {
		split = shapes.Axis(split, x.Rank())
	}
	return x.Reshaped(shapes.Size(x.Shape[:split]), shapes.Size(x.Shape[split:]))
}

// Squeeze drops axes of length 1.
func Squeeze(n *core.Node) *core.Tensor {
	x := n.Input(0)
	axes := shapes.Axes(n.IntsArg("axes", 1), x.Rank())
	listed := n.Optional(1) != nil || n.HasAttr("axes")
	if listed && len(axes) == 0 && slices.Contains(x.Shape, 1) {
		fail.Unsupported("an empty list of axes, %s", fail.Disputed)
	}
	var shape []int
	for a, length := range x.Shape {
		if !slices.Contains(axes, a) && (len(axes) > 0 || length != 1) {
			shape = append(shape, length)
		} else if length != 1 {
			fail.Invalid("axis %d of shape %v cannot be squeezed", a, x.Shape)
		}
	}
	return x.Reshaped(shape...)
}

// Unsqueeze adds axes of length 1.
func Unsqueeze(n *core.Node) *core.Tensor {
	x, list := n.Input(0), n.IntsArg("axes", 1)
	if len(list) > decode.MaxRank {
		fail.Invalid("%d axes are over the limit of %d", len(list), decode.MaxRank)
	}
	shape := slices.Clone(x.Shape)
	for _, a := range slices.Sorted(slices.Values(shapes.Axes(list, x.Rank()+len(list)))) {
		shape = slices.Insert(shape, a, 1)
	}
	return x.Reshaped(shape...)
}

// Transpose reorders the axes.
func Transpose(n *core.Node) *core.Tensor {
	x := n.Input(0)
	order := shapes.Axes(n.IntsAttr("perm", shapes.Sequence(x.Rank()-1, -1, x.Rank())), x.Rank())
	if len(order) != x.Rank() {
		fail.Invalid("perm %v does not fit shape %v", order, x.Shape)
	}
	return n.Permute(x, order...)
}

// Expand broadcasts its input to a shape.
func Expand(n *core.Node) *core.Tensor {
	return n.Expand(n.Input(0), shapes.Broadcast(n.Input(0).Shape, n.ConstInput(1).Ints()))
}

// Tile repeats its input along each axis.
func Tile(n *core.Node) *core.Tensor {
	x, repeats := n.Input(0), n.ConstInput(1).Ints()
	if len(repeats) != x.Rank() {
		fail.Invalid("repeats %v do not fit shape %v", repeats, x.Shape)
	}
	for a, times := range repeats {
		n.Reserve(times, x.Shape[a])
		x = n.Take(x, a, slices.Repeat(shapes.Iota(x.Shape[a]), times))
	}
	return x
}

// Concat joins its inputs along an axis.
func Concat(n *core.Node) *core.Tensor {
	n.RequireAttr("axis")
	return n.Concat(shapes.Axis(n.IntAttr("axis", 0), n.Input(0).Rank()), n.AllInputs()...)
}

// blockShape is an image's batch size, channels, height and width, and the attribute blocksize.
func blockShape(n *core.Node) (batch, channels, height, width, size int) {
	x, size := n.Input(0), n.IntAttr("blocksize", 0)
	if x.Rank() != 4 || size < 1 || size > n.MaxLen {
		fail.Invalid("blocksize=%d does not fit shape %v", size, x.Shape)
	}
	return x.Shape[0], x.Shape[1], x.Shape[2], x.Shape[3], size
}

// DepthToSpace moves channels into blocks of pixels.
func DepthToSpace(n *core.Node) *core.Tensor {
	batch, channels, height, width, size := blockShape(n)
	x, channels := n.Input(0), channels/(size*size)
	if n.StringAttr("mode", "DCR") == "DCR" {
		x = n.Permute(x.Reshaped(batch, size, size, channels, height, width), 0, 3, 4, 1, 5, 2)
	} else {
		x = n.Permute(x.Reshaped(batch, channels, size, size, height, width), 0, 1, 4, 2, 5, 3)
	}
	return x.Reshaped(batch, channels, height*size, width*size)
}

// SpaceToDepth moves blocks of pixels into channels.
func SpaceToDepth(n *core.Node) *core.Tensor {
	batch, channels, height, width, size := blockShape(n)
	x := n.Input(0).Reshaped(batch, channels, height/size, size, width/size, size)
	return n.Permute(x, 0, 3, 5, 1, 2, 4).Reshaped(batch, channels*size*size, height/size, width/size)
}

// Pad adds elements at the ends of some axes, or crops them.
func Pad(n *core.Node) *core.Tensor {
	x, pads, mode := n.Input(0), n.IntsArg("pads", 1), n.StringAttr("mode", "constant")
	axes := n.AxesArg(3, x.Rank())
	if len(pads) != 2*len(axes) {
		fail.Invalid("pads %v do not fit shape %v", pads, x.Shape)
	}
	for i, a := range axes {
		before, after := pads[i], pads[len(axes)+i]
		if before == 0 && after == 0 {
			continue
		}
		// A negative pad crops, and the others then repeat what is left.
		first, kept := max(0, -before), x.Shape[a]+min(0, before)+min(0, after)
		if kept <= 0 && mode != "constant" {
			fail.Invalid("pads %v leave nothing of shape %v", pads, x.Shape)
		}
		indices := shapes.Sequence(-max(0, before), 1, n.Reserve(x.Shape[a]+before+after))
		for j, at := range indices {
			if indices[j] = x.Shape[a]; mode != "constant" || at >= 0 && at < kept {
				indices[j] = first + unpadded(at, kept, mode)
			}
		}
		x = n.TakeOrFill(x, a, indices, n.FloatArg("value", 2, 0))
	}
	return n.RoundAttrs(x, "value")
}

// unpadded brings an index that may lie in the padding back inside an axis.
func unpadded(at, length int, mode string) int {
	switch {
	case mode == "wrap":
		return (at%length + length) % length
	case mode == "reflect" && length > 1:
		at = unpadded(at, 2*length-2, "wrap")
		return min(at, 2*length-2-at)
	}
	return max(0, min(at, length-1))
}

// Trilu keeps the upper or the lower triangle of each matrix.
func Trilu(n *core.Node) *core.Tensor {
	x, k := n.InputOfRank(0, 2), 0
	if n.Optional(1) != nil {
		k = n.ConstInput(1).Reshaped().Ints()[0]
	}
	height, width, upper := x.Shape[x.Rank()-2], x.Shape[x.Rank()-1], n.IntAttr("upper", 1) != 0
	indices := shapes.Iota(n.Reserve(x.Len()))
	for i := range indices {
		if above := i%width - i/width%height; above != k && (above > k) != upper {
			indices[i] = x.Len()
		}
	}
	return n.TakeOrFill(x.Reshaped(x.Len()), 0, indices, core.Literal(0)).Reshaped(x.Shape...)
}

// CenterCropPad crops or pads some axes about their middle.
func CenterCropPad(n *core.Node) *core.Tensor {
	x, lengths := n.Input(0), n.ConstInput(1).Ints()
	axes := shapes.Axes(n.IntsAttr("axes", shapes.Iota(x.Rank())), x.Rank())
	for i, length := range shapes.RequireLen("shape", lengths, len(axes)) {
		size := x.Shape[axes[i]]
		indices := shapes.Sequence((size-length)/2, 1, n.Reserve(length))
		for j, at := range indices {
			if at < 0 || at >= size {
				indices[j] = size
			}
		}
		x = n.TakeOrFill(x, axes[i], indices, core.Literal(0))
	}
	return x
}

// ReverseSequence reverses the first steps of each item of a batch.
func ReverseSequence(n *core.Node) *core.Tensor {
	x, timeAxis := n.InputOfRank(0, 2), n.IntAttr("time_axis", 0)
	if n.IntAttr("batch_axis", 1) == timeAxis {
		fail.Invalid("batch_axis and time_axis are the same")
	}
	x = n.MoveAxis(x, timeAxis, 1)
	steps := x.Shape[1]
	n.ConstInput(1)
	order := shapes.Iota(n.Reserve(x.Shape[:2]...))
	for item, length := range n.InputOfShape(1, x.Shape[0]).Ints() {
		if length < 0 || length > steps {
			fail.Invalid("a length of %d does not fit %d steps", length, steps)
		}
		slices.Reverse(order[item*steps:][:length])
	}
	reversed := n.Take(x.Reshaped(len(order), shapes.Size(x.Shape[2:])), 0, order)
	return n.MoveAxis(reversed.Reshaped(x.Shape...), 1, timeAxis)
}

// Identity is its input, which may be a sequence or an optional.
func Identity(n *core.Node) *core.Tensor { return n.Input(0) }

// Dropout is its input, as it is in inference.
func Dropout(n *core.Node) *core.Tensor {
	if n.Optional(2) != nil && !n.Input(2).Is(0) {
		fail.Unsupported("training_mode=1")
	}
	return n.Input(0)
}
