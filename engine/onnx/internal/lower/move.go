package lower

import (
	"slices"

	"deepmip/engine/internal/model/graph"
)

// This file moves elements about. None of it adds a layer, except to mix constants with values.

// strides is the distance between neighbours along each axis.
func strides(shape []int) []int {
	list := make([]int, len(shape))
	for i, stride := len(shape)-1, 1; i >= 0; i-- {
		list[i], stride = stride, stride*shape[i]
	}
	return list
}

// grid lists, in row-major order, every sum of one offset from each list.
func grid(offsets [][]int) []int32 {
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

// walk lists the positions met by stepping through a shape with the given strides.
func walk(shape, steps []int) []int32 {
	offsets := make([][]int, len(shape))
	for i, length := range shape {
		offsets[i] = sequence(0, steps[i], length)
	}
	return grid(offsets)
}

func gathered[T any](from []T, positions []int32) []T {
	if from == nil {
		return nil
	}
	to := make([]T, len(positions))
	for i, p := range positions {
		to[i] = from[p]
	}
	return to
}

// pick is the tensor of the elements of t at some positions.
func (t *tensor) pick(positions []int32, shape ...int) *tensor {
	t.unpack()
	return &tensor{
		shape: shape, kind: t.kind, whole: t.whole,
		values: gathered(t.values, positions), data: gathered(t.data, positions), errs: gathered(t.errs, positions),
		summands: gathered(t.summands, positions),
	}
}

// take keeps the listed indices along one axis.
func (b *builder) take(t *tensor, axis int, indices []int) *tensor {
	shape := with(t.shape, axis, len(indices))
	b.reserve(shape...)
	inner := product(t.shape[axis+1:])
	offsets := make([]int, len(indices))
	for i, index := range indices {
		offsets[i] = index * inner
	}
	return t.pick(grid([][]int{sequence(0, inner*t.shape[axis], product(t.shape[:axis])), offsets, count(inner)}), shape...)
}

// permute reorders the axes.
func (b *builder) permute(t *tensor, order ...int) *tensor {
	if slices.IsSorted(order) {
		return t
	}
	shape, steps, from := make([]int, len(order)), make([]int, len(order)), strides(t.shape)
	for i, a := range order {
		shape[i], steps[i] = t.shape[a], from[a]
	}
	b.reserve(shape...)
	return t.pick(walk(shape, steps), shape...)
}

// common is the shape to which all of the given ones broadcast.
func common(shapes ...[]int) []int {
	var out []int
	for _, shape := range shapes {
		out = append(repeat(1, max(0, len(shape)-len(out))), out...)
		for i, length := range shape {
			switch at := &out[len(out)-len(shape)+i]; {
			case *at == 1:
				*at = length
			case length != 1 && length != *at:
				fail("shapes %v do not broadcast", shapes)
			}
		}
	}
	return out
}

// spread lists, for each element of the shape to, its position in the shape that broadcasts to it.
func spread(from, to []int) []int32 {
	if !slices.Equal(common(from, to), to) {
		fail("shape %v does not broadcast to %v", from, to)
	}
	steps := make([]int, len(to))
	for i, stride := range strides(from) {
		if from[i] != 1 {
			steps[len(to)-len(from)+i] = stride
		}
	}
	return walk(to, steps)
}

// expand broadcasts t to a shape.
func (b *builder) expand(t *tensor, shape []int) *tensor {
	if slices.Equal(t.shape, shape) {
		return t
	}
	b.reserve(shape...)
	return t.pick(spread(t.shape, shape), shape...)
}

// align broadcasts two tensors to each other.
func (b *builder) align(x, y *tensor) (*tensor, *tensor) {
	shape := common(x.shape, y.shape)
	return b.expand(x, shape), b.expand(y, shape)
}

// join lays the elements of several tensors end to end.
func (b *builder) join(parts ...*tensor) *tensor {
	n, kind := 0, parts[0].kind
	for _, part := range parts {
		n, kind = n+part.len(), resultKind(parts[0], part)
	}
	if slices.ContainsFunc(parts, (*tensor).isComputed) {
		values := make([]graph.Value, 0, b.reserve(n))
		for _, part := range parts {
			values = append(values, b.lift(part).values...)
		}
		whole := !slices.ContainsFunc(parts, func(part *tensor) bool { return !part.holdsIntegers() })
		return &tensor{shape: []int{n}, kind: kind, whole: whole, values: values}
	}
	out, start := b.constant(kind, []int{n}), 0
	for _, part := range parts {
		copy(out.data[start:], part.floats())
		for i := range part.errs {
			out.set(start+i, part.at(i))
		}
		start += part.len()
	}
	return out
}

// concat joins tensors along an axis.
func (b *builder) concat(axis int, parts ...*tensor) *tensor {
	shape := with(parts[0].shape, axis, 0)
	for _, part := range parts {
		if part.rank() != len(shape) || !slices.Equal(with(part.shape, axis, shape[axis]), shape) {
			fail("shapes %v and %v cannot be joined on axis %d", parts[0].shape, part.shape, axis)
		}
		shape[axis] += part.shape[axis]
	}
	positions := make([]int32, 0, b.reserve(shape...))
	for outer := 0; len(positions) < cap(positions); outer++ {
		start := 0
		for _, part := range parts {
			run := product(part.shape[axis:])
			for i := range run {
				positions = append(positions, int32(start+outer*run+i))
			}
			start += part.len()
		}
	}
	return b.join(parts...).pick(positions, shape...)
}

// takeOrFill is take, where the index t.shape[axis] stands for the scalar fill.
func (b *builder) takeOrFill(t *tensor, axis int, indices []int, fill *tensor) *tensor {
	if slices.Contains(indices, t.shape[axis]) {
		if fill = fill.reshaped(); t.isComputed() {
			fill = b.lift(fill) // once, rather than for each element
		}
		t = b.concat(axis, t, b.expand(fill, with(t.shape, axis, 1)))
	}
	return b.take(t, axis, indices)
}

// head is the first elements of t, in a shape.
func (t *tensor) head(shape []int) *tensor {
	n := product(shape)
	return &tensor{
		shape: shape, kind: t.kind,
		values: t.values[:min(n, len(t.values))], data: t.data[:min(n, len(t.data))], errs: t.errs[:min(n, len(t.errs))],
	}
}
