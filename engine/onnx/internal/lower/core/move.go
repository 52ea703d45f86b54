package core

import (
	"slices"

	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// This file moves elements about. None of it adds a layer, except to mix constants with computed values.

// Pick is the tensor of the elements of t at some positions.
func (t *Tensor) Pick(positions []int32, shape ...int) *Tensor {
	t.unpack()
	return &Tensor{
		Shape: shape, Type: t.Type, Whole: t.Whole,
		Values: shapes.Gather(t.Values, positions), data: shapes.Gather(t.data, positions), errs: shapes.Gather(t.errs, positions),
		summands: shapes.Gather(t.summands, positions),
	}
}

// Take keeps the listed indices along one axis.
func (b *Builder) Take(t *Tensor, axis int, indices []int) *Tensor {
	shape := shapes.With(t.Shape, axis, len(indices))
	b.Reserve(shape...)
	inner := shapes.Size(t.Shape[axis+1:])
	offsets := make([]int, len(indices))
	for i, index := range indices {
		offsets[i] = index * inner
	}
	return t.Pick(shapes.Grid([][]int{shapes.Sequence(0, inner*t.Shape[axis], shapes.Size(t.Shape[:axis])), offsets, shapes.Iota(inner)}), shape...)
}

// Permute reorders the axes.
func (b *Builder) Permute(t *Tensor, order ...int) *Tensor {
	if slices.IsSorted(order) {
		return t
	}
	shape, steps, from := make([]int, len(order)), make([]int, len(order)), shapes.Strides(t.Shape)
	for i, a := range order {
		shape[i], steps[i] = t.Shape[a], from[a]
	}
	b.Reserve(shape...)
	return t.Pick(shapes.Walk(shape, steps), shape...)
}

// Expand broadcasts t to a shape.
func (b *Builder) Expand(t *Tensor, shape []int) *Tensor {
	if slices.Equal(t.Shape, shape) {
		return t
	}
	b.Reserve(shape...)
	return t.Pick(shapes.BroadcastPositions(t.Shape, shape), shape...)
}

// Align broadcasts two tensors to each other.
func (b *Builder) Align(x, y *Tensor) (*Tensor, *Tensor) {
	shape := shapes.Broadcast(x.Shape, y.Shape)
	return b.Expand(x, shape), b.Expand(y, shape)
}

// Join lays the elements of several tensors end to end.
func (b *Builder) Join(parts ...*Tensor) *Tensor {
	n, kind := 0, parts[0].Type
	for _, part := range parts {
		n, kind = n+part.Len(), ResultType(parts[0], part)
	}
	if slices.ContainsFunc(parts, (*Tensor).IsComputed) {
		values := make([]graph.Value, 0, b.Reserve(n))
		for _, part := range parts {
			values = append(values, b.Materialize(part).Values...)
		}
		whole := !slices.ContainsFunc(parts, func(part *Tensor) bool { return !part.HoldsIntegers() })
		return &Tensor{Shape: []int{n}, Type: kind, Whole: whole, Values: values}
	}
	out, start := b.Zeros(kind, []int{n}), 0
	for _, part := range parts {
		copy(out.data[start:], part.Floats())
		for i := range part.errs {
			out.Set(start+i, part.At(i))
		}
		start += part.Len()
	}
	return out
}

// Concat joins tensors along an axis.
func (b *Builder) Concat(axis int, parts ...*Tensor) *Tensor {
	shape := shapes.With(parts[0].Shape, axis, 0)
	for _, part := range parts {
		if part.Rank() != len(shape) || !slices.Equal(shapes.With(part.Shape, axis, shape[axis]), shape) {
			fail.Invalid("shapes %v and %v cannot be joined on axis %d", parts[0].Shape, part.Shape, axis)
		}
		shape[axis] += part.Shape[axis]
	}
	positions := make([]int32, 0, b.Reserve(shape...))
	for outer := 0; len(positions) < cap(positions); outer++ {
		start := 0
		for _, part := range parts {
			run := shapes.Size(part.Shape[axis:])
			for i := range run {
				positions = append(positions, int32(start+outer*run+i))
			}
			start += part.Len()
		}
	}
	return b.Join(parts...).Pick(positions, shape...)
}

// TakeOrFill is Take, where the index t.Shape[axis] stands for the scalar fill.
func (b *Builder) TakeOrFill(t *Tensor, axis int, indices []int, fill *Tensor) *Tensor {
	if slices.Contains(indices, t.Shape[axis]) {
		if fill = fill.Reshaped(); t.IsComputed() {
			fill = b.Materialize(fill) // once, rather than for each element
		}
		t = b.Concat(axis, t, b.Expand(fill, shapes.With(t.Shape, axis, 1)))
	}
	return b.Take(t, axis, indices)
}

// Overwrite is x with each of the updates at its position. The last one wins where positions repeat.
func (b *Builder) Overwrite(x, updates *Tensor, positions []int32) *Tensor {
	out, n := b.Join(x, updates), x.Len() // a fresh copy, which may be changed
	for i, p := range positions {
		if out.IsComputed() {
			out.Values[p] = out.Values[n+i]
		} else {
			out.Set(int(p), updates.At(i))
		}
	}
	return &Tensor{
		Shape: x.Shape, Type: out.Type,
		Values: out.Values[:min(n, len(out.Values))], data: out.data[:min(n, len(out.data))], errs: out.errs[:min(n, len(out.errs))],
	}
}

// AlignedAt reshapes t so that it broadcasts from the given axis of a tensor of some rank.
func AlignedAt(t *Tensor, axis, rank int) *Tensor {
	if axis+t.Rank() > rank {
		fail.Invalid("shape %v does not fit at axis %d of %d", t.Shape, axis, rank)
	}
	return t.Reshaped(slices.Concat(t.Shape, shapes.Repeat(1, rank-axis-t.Rank()))...)
}

// Slice is a run of indices along one axis.
func (b *Builder) Slice(t *Tensor, axis, start, length int) *Tensor {
	if start < 0 || length < 0 || start+length > t.Shape[axis] {
		fail.Invalid("shape %v has no elements %d to %d on axis %d", t.Shape, start, start+length-1, axis)
	}
	if length == t.Shape[axis] {
		return t.Reshaped(t.Shape...)
	}
	return b.Take(t, axis, shapes.Sequence(start, 1, length))
}

// Item is t at one index of an axis, which it loses.
func (b *Builder) Item(t *Tensor, axis, index int) *Tensor {
	return b.Slice(t, axis, index, 1).Reshaped(shapes.Without(t.Shape, axis)...)
}

// Stack joins tensors of one shape along a new axis.
func (b *Builder) Stack(axis int, parts ...*Tensor) *Tensor {
	raised := make([]*Tensor, len(parts))
	for i, part := range parts {
		if part.Rank() != parts[0].Rank() {
			fail.Invalid("shapes %v and %v cannot be stacked", parts[0].Shape, part.Shape)
		}
		raised[i] = part.Reshaped(shapes.Inserted(part.Shape, axis, 1)...)
	}
	return b.Concat(axis, raised...)
}

// MoveAxis moves one axis to another place, and keeps the order of the others.
func (b *Builder) MoveAxis(t *Tensor, from, to int) *Tensor {
	return b.Permute(t, shapes.Inserted(shapes.Without(shapes.Iota(t.Rank()), from), to, from)...)
}

// Filled is a tensor of one repeated number.
func (b *Builder) Filled(v float64, kind decode.Type, shape ...int) *Tensor {
	return b.Expand(Literal(v).As(kind), shape)
}

// Tabulate is a constant whose elements a function gives, by their position.
func (b *Builder) Tabulate(kind decode.Type, shape []int, element func(i int) num.Ball) *Tensor {
	out := b.Zeros(kind, shape)
	for i := range out.data {
		out.Set(i, element(i))
	}
	return out
}
