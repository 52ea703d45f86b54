package shapes

import (
	"slices"

	"deepmip/engine/onnx/internal/lower/fail"
)

// Operators that only move elements do so by a list of positions: for each element of the result, its position in the
// operand.

// Strides is the distance between neighbours along each axis.
func Strides(shape []int) []int {
	list := make([]int, len(shape))
	for i, stride := len(shape)-1, 1; i >= 0; i-- {
		list[i], stride = stride, stride*shape[i]
	}
	return list
}

// Grid lists, in row-major order, every sum of one offset from each list.
func Grid(offsets [][]int) []int32 {
	sums := []int32{0}
	if slices.ContainsFunc(offsets, func(list []int) bool { return len(list) == 0 }) {
		return nil
	}
	for _, list := range offsets {
		next := make([]int32, 0, len(sums)*len(list))
		for _, sum := range sums {
			for _, offset := range list {
				next = append(next, sum+int32(offset))
			}
		}
		sums = next
	}
	return sums
}

// Walk lists the positions met by stepping through a shape with the given strides.
func Walk(shape, steps []int) []int32 {
	offsets := make([][]int, len(shape))
	for i, length := range shape {
		offsets[i] = Sequence(0, steps[i], length)
	}
	return Grid(offsets)
}

// Broadcast is the shape to which all of the given ones broadcast.
func Broadcast(shapes ...[]int) []int {
	var out []int
	for _, shape := range shapes {
		out = append(Repeat(1, max(0, len(shape)-len(out))), out...)
		for i, length := range shape {
			switch at := &out[len(out)-len(shape)+i]; {
			case *at == 1:
				*at = length
			case length != 1 && length != *at:
				fail.Invalid("shapes %v do not broadcast", shapes)
			}
		}
	}
	return out
}

// BroadcastPositions lists, for each element of the shape to, its position in the shape that broadcasts to it.
func BroadcastPositions(from, to []int) []int32 {
	if !slices.Equal(Broadcast(from, to), to) {
		fail.Invalid("shape %v does not broadcast to %v", from, to)
	}
	steps := make([]int, len(to))
	for i, stride := range Strides(from) {
		if from[i] != 1 {
			steps[len(to)-len(from)+i] = stride
		}
	}
	return Walk(to, steps)
}

// Gather lists the elements at some positions. It is nil for a nil list.
func Gather[T any](from []T, positions []int32) []T {
	if from == nil {
		return nil
	}
	to := make([]T, len(positions))
	for i, p := range positions {
		to[i] = from[p]
	}
	return to
}
