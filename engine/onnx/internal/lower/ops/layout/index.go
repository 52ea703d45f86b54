package layout

import (
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file holds the operators that choose elements by index.

// slicedAxes is the axes that a Slice of x cuts, given how many starts it has.
func slicedAxes(n *core.Node, x *core.Tensor, starts int) []int {
	list := n.IntsArg("axes", 3)
	if list == nil {
		list = shapes.Iota(starts)
	}
	if len(list) != starts {
		fail.Invalid("starts, ends, axes and steps differ in length")
	}
	return shapes.Axes(list, x.Rank())
}

// Slice keeps evenly spaced elements along some axes.
func Slice(n *core.Node) *core.Tensor {
	x, starts, ends, steps := n.Input(0), n.IntsArg("starts", 1), n.IntsArg("ends", 2), n.IntsArg("steps", 4)
	if steps == nil {
		steps = shapes.Repeat(1, len(starts))
	}
	if starts == nil || len(ends) != len(starts) || len(steps) != len(starts) {
		fail.Invalid("starts, ends, axes and steps are missing or differ in length")
	}
	for i, a := range slicedAxes(n, x, len(starts)) {
		var start, length int
		switch size, step := x.Shape[a], steps[i]; {
		case step == 0:
			fail.Invalid("a step is 0")
		case step > 0:
			start = shapes.Clamp(starts[i], size, 0, size)
			length = (shapes.Clamp(ends[i], size, start, size) - start + step - 1) / step
		case ends[i] >= math.MaxInt32:
			fail.Unsupported("a negative step towards the largest integer, %s", fail.Disputed)
		case size > 0:
			start = shapes.Clamp(starts[i], size, 0, size-1)
			length = (start - shapes.Clamp(ends[i], size, -1, start) - step - 1) / -step
		}
		x = n.Take(x, a, shapes.Sequence(start, steps[i], length))
	}
	return x
}

// SliceReach is the range of a computed start or end. It covers every distinct one, since Slice clamps the others.
func SliceReach(n *core.Node, x *core.Tensor, operand, element int) (lo, hi int) {
	if operand > 2 {
		n.ConstInput(operand)
	}
	size := x.Shape[slicedAxes(n, x, n.Input(operand).Len())[element]]
	return -size - 1, size
}

// Split cuts its input into parts along an axis.
func Split(n *core.Node) []*core.Tensor {
	x, parts := n.Input(0), len(n.Source.Outputs)
	along := shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	lengths, size := n.IntsArg("split", 1), x.Shape[along]
	if len(lengths) == 0 {
		each := (size + parts - 1) / parts
		lengths = append(shapes.Repeat(each, parts-1), size-each*(parts-1))
	}
	if len(lengths) != parts || n.IntAttr("num_outputs", parts) != parts {
		fail.Invalid("it has %d results, but asks for another number", parts)
	}
	var results []*core.Tensor
	start := 0
	for i, length := range lengths {
		if length < 0 || length > size-start || i == parts-1 && length != size-start {
			fail.Invalid("%d elements do not split into %v", size, lengths)
		}
		results = append(results, n.Take(x, along, shapes.Sequence(start, 1, length)))
		start += length
	}
	return results
}

// Gather takes whole slices along an axis.
func Gather(n *core.Node) *core.Tensor {
	x, indices := n.Input(0), n.Input(1)
	along := shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	if indices.IsComputed() {
		return lookUpAlong(n.Builder, x, along, indices)
	}
	list := indices.Ints()
	for i, index := range list {
		list[i] = shapes.Index(index, x.Shape[along])
	}
	return n.Take(x, along, list).Reshaped(slices.Concat(x.Shape[:along], indices.Shape, x.Shape[along+1:])...)
}

// GatherReach is the range of a computed index into the node's axis.
func GatherReach(n *core.Node, x *core.Tensor, _, _ int) (lo, hi int) {
	size := x.Shape[shapes.Axis(n.IntAttr("axis", 0), x.Rank())]
	return -size, size - 1
}

// elementAxis is the axis of GatherElements or ScatterElements, whose indices must fit x.
func elementAxis(n *core.Node, x *core.Tensor) int {
	indices, along := n.Input(1), shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	fits := indices.Rank() == x.Rank()
	for a := 0; fits && a < x.Rank(); a++ {
		fits = a == along || indices.Shape[a] <= x.Shape[a]
	}
	if !fits {
		fail.Invalid("indices of shape %v do not fit shape %v", indices.Shape, x.Shape)
	}
	return along
}

// elementPositions lists where those indices point in x.
func elementPositions(n *core.Node, x *core.Tensor) []int32 {
	indices, along := n.ConstInput(1), elementAxis(n, x)
	n.Reserve(indices.Shape...)
	steps := shapes.Strides(x.Shape)
	positions := shapes.Walk(indices.Shape, shapes.With(steps, along, 0))
	for i, index := range indices.Ints() {
		positions[i] += int32(shapes.Index(index, x.Shape[along]) * steps[along])
	}
	return positions
}

// GatherElements takes single elements along an axis.
func GatherElements(n *core.Node) *core.Tensor {
	if n.Input(1).IsComputed() {
		return lookUpElements(n.Builder, n.Input(0), elementAxis(n, n.Input(0)), n.Input(1))
	}
	return n.Input(0).Pick(elementPositions(n, n.Input(0)), n.Input(1).Shape...)
}

// ScatterElements writes single elements along an axis.
func ScatterElements(n *core.Node) *core.Tensor {
	return scatter(n, elementPositions(n, n.Input(0)), n.Input(1).Shape)
}

// tuplePositions lists where the indices of GatherND or ScatterND point in x, in a shape of their own.
func tuplePositions(n *core.Node, x *core.Tensor) (positions []int32, shape []int) {
	indices := n.ConstInput(1)
	last := indices.Rank() - 1
	if last < 0 || indices.Shape[last] < 1 || indices.Shape[last] > x.Rank() {
		fail.Invalid("indices of shape %v do not fit shape %v", indices.Shape, x.Shape)
	}
	depth, steps := indices.Shape[last], shapes.Strides(x.Shape)
	shape = slices.Concat(indices.Shape[:last], x.Shape[depth:])
	n.Reserve(shape...)
	starts := make([]int, 0, indices.Len()/depth)
	for tuple := range slices.Chunk(indices.Ints(), depth) {
		start := 0
		for a, index := range tuple {
			start += shapes.Index(index, x.Shape[a]) * steps[a]
		}
		starts = append(starts, start)
	}
	return shapes.Grid([][]int{starts, shapes.Iota(steps[depth-1])}), shape
}

// GatherND takes slices by tuples of indices.
func GatherND(n *core.Node) *core.Tensor {
	positions, shape := tuplePositions(n, n.Input(0))
	return n.Input(0).Pick(positions, shape...)
}

// ScatterND writes slices by tuples of indices.
func ScatterND(n *core.Node) *core.Tensor {
	positions, shape := tuplePositions(n, n.Input(0))
	return scatter(n, positions, shape)
}

// TupleReach is the range of a computed index in such a tuple.
func TupleReach(n *core.Node, x *core.Tensor, operand, element int) (lo, hi int) {
	indices := n.InputOfRank(operand, 1)
	size := x.Shape[shapes.Axis(element%indices.Shape[indices.Rank()-1], x.Rank())]
	return -size, size - 1
}

// scatter puts the updates, which have the given shape, at some positions of the first operand.
func scatter(n *core.Node, positions []int32, shape []int) *core.Tensor {
	x, updates := n.Input(0), n.Input(2)
	if !slices.Equal(updates.Shape, shape) {
		fail.Invalid("the updates have shape %v, but the indices need %v", updates.Shape, shape)
	}
	if len(positions) == 0 {
		return x
	}
	switch n.StringAttr("reduction", "none") {
	case "add":
		return n.Add(x, n.LinearMap(updates, x.Shape, 1+len(positions)/x.Len(), func(add func(int, int, num.Ball)) {
			for i, p := range positions {
				add(int(p), i, num.Exact(1))
			}
		}))
	case "mul":
		n.MarkUnstated() // which covers integers that wrap around too
		return scatterBy(n.Builder, (*core.Builder).Mul, x, updates, positions)
	case "max":
		return n.Exactly(func() *core.Tensor { return scatterBy(n.Builder, (*core.Builder).Max, x, updates, positions) })
	case "min":
		return n.Exactly(func() *core.Tensor { return scatterBy(n.Builder, (*core.Builder).Min, x, updates, positions) })
	}
	return n.Overwrite(x, updates, positions)
}

// ScatterMayWrap reports whether a scatter adds or multiplies, so that integers may wrap around.
func ScatterMayWrap(n *core.Node) bool {
	return n.StringAttr("reduction", "none") == "add" || n.StringAttr("reduction", "none") == "mul"
}

// scatterBy combines each element of x with the updates whose position it has.
func scatterBy(b *core.Builder, combine func(*core.Builder, *core.Tensor, *core.Tensor) *core.Tensor, x, updates *core.Tensor, positions []int32) *core.Tensor {
	arriving := map[int32][]int32{}
	for i, p := range positions {
		arriving[p] = append(arriving[p], int32(x.Len()+i))
	}
	members, sizes := make([]int32, 0, b.Reserve(x.Len()+len(positions))), make([]int, x.Len())
	for i := range int32(x.Len()) {
		members = append(append(members, i), arriving[i]...)
		sizes[i] = 1 + len(arriving[i])
	}
	return b.ReduceGroups(b.Join(x, updates).Pick(members, len(members)), sizes, combine).Reshaped(x.Shape...)
}

// TakeRows is Gather on the first axis, for indices that may be computed.
func TakeRows(n *core.Node, x, indices *core.Tensor) *core.Tensor {
	return Gather(n.WithAttrs(nil).WithInputs(x, indices))
}

// nonzeroPositions lists where a constant operand is not 0. A computed one would decide a shape.
func nonzeroPositions(n *core.Node, i int) (positions []int) {
	for at, v := range n.Cast(n.ConstInput(i), decode.Bool).Floats() {
		if v != 0 {
			positions = append(positions, at)
		}
	}
	return positions
}

// NonZero lists the indices of the elements of a constant that are not 0.
func NonZero(n *core.Node) *core.Tensor {
	x, positions := n.InputOfRank(0, 1), nonzeroPositions(n, 0)
	steps := shapes.Strides(x.Shape)
	return n.Tabulate(decode.Int64, []int{x.Rank(), len(positions)}, func(i int) num.Ball {
		a := i / len(positions)
		return num.Exact(float64(positions[i%len(positions)] / steps[a] % x.Shape[a]))
	})
}

// Compress keeps the slices where a constant condition holds.
func Compress(n *core.Node) *core.Tensor {
	x, along := n.Input(0), 0
	if n.HasAttr("axis") {
		along = shapes.Axis(n.IntAttr("axis", 0), x.Rank())
	} else {
		x = x.Reshaped(x.Len())
	}
	kept := slices.DeleteFunc(nonzeroPositions(n, 1), func(at int) bool { return at >= x.Shape[along] })
	return n.Take(x, along, kept)
}
