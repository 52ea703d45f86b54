// Package shapes computes with shapes, axes and the positions of elements in row-major order. Its checks give up on
// the model through package fail.
package shapes

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/fail"
)

// Huge stands for any integer larger in size. No axis is nearly as long, and sums and products
// with a length do not overflow.
const Huge = 1 << 31

// Size is the number of elements of a shape.
func Size(shape []int) int { return graph.Port{Shape: shape}.Len() }

// Axis turns an axis that may count from the end into one that does not.
func Axis(a, rank int) int {
	if a < -rank || a >= rank {
		fail.Invalid("axis %d is outside a tensor of %d axes", a, rank)
	}
	return (a + rank) % rank
}

// Axes applies Axis to a list, in which none may repeat.
func Axes(list []int, rank int) []int {
	var axes []int
	for _, a := range list {
		if a = Axis(a, rank); slices.Contains(axes, a) {
			fail.Invalid("axis %d is named twice", a)
		}
		axes = append(axes, a)
	}
	return axes
}

// Index turns an index that may count from the end into one that does not.
func Index(index, length int) int {
	if index < -length || index >= length {
		fail.Invalid("index %d is outside an axis of length %d", index, length)
	}
	return (index + length) % length
}

// Clamp is a position that may count from the end, kept within lo and hi.
func Clamp(at, length, lo, hi int) int {
	if at < 0 {
		at += length
	}
	return max(lo, min(at, hi))
}

// Iota lists 0 to n-1.
func Iota(n int) []int { return Sequence(0, 1, n) }

// Sequence lists n numbers from start, each a step from the last.
func Sequence(start, step, n int) []int {
	list := make([]int, n)
	for i := range list {
		list[i] = start + i*step
	}
	return list
}

// Repeat lists v n times.
func Repeat(v, n int) []int { return Sequence(v, 0, n) }

// With is a copy of a shape with another length on one axis.
func With(shape []int, axis, length int) []int {
	shape = slices.Clone(shape)
	shape[axis] = length
	return shape
}

// Without is a copy of a shape that lacks one axis.
func Without(shape []int, axis int) []int { return slices.Delete(slices.Clone(shape), axis, axis+1) }

// Inserted is a copy of a shape with a new axis.
func Inserted(shape []int, axis, length int) []int {
	return slices.Insert(slices.Clone(shape), axis, length)
}

// PartLength is the length of each of some equal parts of an axis.
func PartLength(length, parts int) int {
	if parts < 1 || length%parts != 0 {
		fail.Invalid("a length of %d does not split into %d parts", length, parts)
	}
	return length / parts
}

// RequireLen returns a list that the model gives under some name, which must have the given length.
func RequireLen[T any](name string, list []T, length int) []T {
	if len(list) != length {
		fail.Invalid("%s has %d entries, but needs %d", name, len(list), length)
	}
	return list
}
