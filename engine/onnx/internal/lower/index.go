package lower

import (
	"math"
	"slices"
)

// This file holds the operators that choose elements by index.

// slicedAxes is the axes that a Slice of x cuts, given how many starts it has.
func (n *node) slicedAxes(x *tensor, starts int) []int {
	list := n.list("axes", 3)
	if list == nil {
		list = count(starts)
	}
	if len(list) != starts {
		fail("starts, ends, axes and steps differ in length")
	}
	return distinctAxes(list, x.rank())
}

func slice(n *node) *tensor {
	x, starts, ends, steps := n.in(0), n.list("starts", 1), n.list("ends", 2), n.list("steps", 4)
	if steps == nil {
		steps = repeat(1, len(starts))
	}
	if starts == nil || len(ends) != len(starts) || len(steps) != len(starts) {
		fail("starts, ends, axes and steps are missing or differ in length")
	}
	for i, a := range n.slicedAxes(x, len(starts)) {
		var start, length int
		switch size, step := x.shape[a], steps[i]; {
		case step == 0:
			fail("a step is 0")
		case step > 0:
			start = clamped(starts[i], size, 0, size)
			length = (clamped(ends[i], size, start, size) - start + step - 1) / step
		case ends[i] >= math.MaxInt32:
			refuse("a negative step towards the largest integer, %s", disputed)
		case size > 0:
			start = clamped(starts[i], size, 0, size-1)
			length = (start - clamped(ends[i], size, -1, start) - step - 1) / -step
		}
		x = n.take(x, a, sequence(start, steps[i], length))
	}
	return x
}

// sliceReach covers every distinct start and end, since Slice clamps the others.
func sliceReach(n *node, x *tensor, operand, element int) (lo, hi int) {
	if operand > 2 {
		n.fixed(operand)
	}
	size := x.shape[n.slicedAxes(x, n.in(operand).len())[element]]
	return -size - 1, size
}

func split(n *node) []*tensor {
	x, parts := n.in(0), len(n.source.Outputs)
	along := axis(n.int("axis", 0), x.rank())
	lengths, size := n.list("split", 1), x.shape[along]
	if len(lengths) == 0 {
		each := (size + parts - 1) / parts
		lengths = append(repeat(each, parts-1), size-each*(parts-1))
	}
	if len(lengths) != parts || n.int("num_outputs", parts) != parts {
		fail("it has %d results, but asks for another number", parts)
	}
	var results []*tensor
	start := 0
	for i, length := range lengths {
		if length < 0 || length > size-start || i == parts-1 && length != size-start {
			fail("%d elements do not split into %v", size, lengths)
		}
		results = append(results, n.take(x, along, sequence(start, 1, length)))
		start += length
	}
	return results
}

// inside turns an index that may count from the end into one that does not.
func inside(index, length int) int {
	if index < -length || index >= length {
		fail("index %d is outside an axis of length %d", index, length)
	}
	return (index + length) % length
}

func gather(n *node) *tensor {
	x, indices := n.in(0), n.in(1)
	along := axis(n.int("axis", 0), x.rank())
	if indices.isComputed() {
		return n.lookUpAlong(x, along, indices)
	}
	list := indices.ints()
	for i, index := range list {
		list[i] = inside(index, x.shape[along])
	}
	return n.take(x, along, list).reshaped(slices.Concat(x.shape[:along], indices.shape, x.shape[along+1:])...)
}

func gatherReach(n *node, x *tensor, _, _ int) (lo, hi int) {
	size := x.shape[axis(n.int("axis", 0), x.rank())]
	return -size, size - 1
}

// elementAxis is the axis of GatherElements or ScatterElements, whose indices must fit x.
func (n *node) elementAxis(x *tensor) int {
	indices, along := n.in(1), axis(n.int("axis", 0), x.rank())
	fits := indices.rank() == x.rank()
	for a := 0; fits && a < x.rank(); a++ {
		fits = a == along || indices.shape[a] <= x.shape[a]
	}
	if !fits {
		fail("indices of shape %v do not fit shape %v", indices.shape, x.shape)
	}
	return along
}

// elementPositions lists where those indices point in x.
func (n *node) elementPositions(x *tensor) []int32 {
	indices, along := n.fixed(1), n.elementAxis(x)
	n.reserve(indices.shape...)
	steps := strides(x.shape)
	positions := walk(indices.shape, with(steps, along, 0))
	for i, index := range indices.ints() {
		positions[i] += int32(inside(index, x.shape[along]) * steps[along])
	}
	return positions
}

func gatherElements(n *node) *tensor {
	if n.in(1).isComputed() {
		return n.lookUpElements(n.in(0), n.elementAxis(n.in(0)), n.in(1))
	}
	return n.in(0).pick(n.elementPositions(n.in(0)), n.in(1).shape...)
}

func scatterElements(n *node) *tensor { return n.scatter(n.elementPositions(n.in(0)), n.in(1).shape) }

// tuplePositions lists where the indices of GatherND or ScatterND point in x, in a shape of their own.
func (n *node) tuplePositions(x *tensor) (positions []int32, shape []int) {
	indices := n.fixed(1)
	last := indices.rank() - 1
	if last < 0 || indices.shape[last] < 1 || indices.shape[last] > x.rank() {
		fail("indices of shape %v do not fit shape %v", indices.shape, x.shape)
	}
	depth, steps := indices.shape[last], strides(x.shape)
	shape = slices.Concat(indices.shape[:last], x.shape[depth:])
	n.reserve(shape...)
	starts := make([]int, 0, indices.len()/depth)
	for tuple := range slices.Chunk(indices.ints(), depth) {
		start := 0
		for a, index := range tuple {
			start += inside(index, x.shape[a]) * steps[a]
		}
		starts = append(starts, start)
	}
	return grid([][]int{starts, count(steps[depth-1])}), shape
}

func gatherND(n *node) *tensor {
	positions, shape := n.tuplePositions(n.in(0))
	return n.in(0).pick(positions, shape...)
}

func scatterND(n *node) *tensor { return n.scatter(n.tuplePositions(n.in(0))) }

func tupleReach(n *node, x *tensor, operand, element int) (lo, hi int) {
	indices := n.ranked(operand, 1)
	size := x.shape[axis(element%indices.shape[indices.rank()-1], x.rank())]
	return -size, size - 1
}

// scatter puts the updates, which have the given shape, at some positions of the first operand.
func (n *node) scatter(positions []int32, shape []int) *tensor {
	x, updates := n.in(0), n.in(2)
	if !slices.Equal(updates.shape, shape) {
		fail("the updates have shape %v, but the indices need %v", updates.shape, shape)
	}
	if len(positions) == 0 {
		return x
	}
	switch n.text("reduction", "none") {
	case "add":
		return n.add(x, n.mix(updates, x.shape, 1+len(positions)/x.len(), func(add func(int, int, number)) {
			for i, p := range positions {
				add(int(p), i, exact(1))
			}
		}))
	case "mul":
		n.leaveUnstated() // which covers integers that wrap around too
		return n.scatterBy((*builder).mul, x, updates, positions)
	case "max":
		return n.exactly(func() *tensor { return n.scatterBy((*builder).max, x, updates, positions) })
	case "min":
		return n.exactly(func() *tensor { return n.scatterBy((*builder).min, x, updates, positions) })
	}
	out := n.join(x, updates) // a fresh copy, which may be changed
	for i, p := range positions {
		if out.isComputed() {
			out.values[p] = out.values[x.len()+i]
		} else {
			out.set(int(p), updates.at(i))
		}
	}
	return out.head(x.shape)
}

// scatterBy combines each element of x with the updates whose position it has.
func (b *builder) scatterBy(combine func(*builder, *tensor, *tensor) *tensor, x, updates *tensor, positions []int32) *tensor {
	arriving := map[int32][]int32{}
	for i, p := range positions {
		arriving[p] = append(arriving[p], int32(x.len()+i))
	}
	members, sizes := make([]int32, 0, b.reserve(x.len()+len(positions))), make([]int, x.len())
	for i := range int32(x.len()) {
		members = append(append(members, i), arriving[i]...)
		sizes[i] = 1 + len(arriving[i])
	}
	return b.tournament(b.join(x, updates).pick(members, len(members)), sizes, combine).reshaped(x.shape...)
}
