package lower

import (
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds the rarer operators that move elements, or that make constants from a shape.

func eyeLike(n *node) *tensor {
	x, k := n.shaped(0, -1, -1), n.int("k", 0)
	return n.tabulate(n.elementType("dtype", x.kind), x.shape, func(i int) number { return truth(i%x.shape[1]-i/x.shape[1] == k) })
}

// nonzeroPositions lists where a constant operand is not 0. A computed one would decide a shape.
func (n *node) nonzeroPositions(i int) (positions []int) {
	for at, v := range n.cast(n.fixed(i), decode.Bool).floats() {
		if v != 0 {
			positions = append(positions, at)
		}
	}
	return positions
}

func nonZero(n *node) *tensor {
	x, positions := n.ranked(0, 1), n.nonzeroPositions(0)
	steps := strides(x.shape)
	return n.tabulate(decode.Int64, []int{x.rank(), len(positions)}, func(i int) number {
		a := i / len(positions)
		return exact(float64(positions[i%len(positions)] / steps[a] % x.shape[a]))
	})
}

func compress(n *node) *tensor {
	x, along := n.in(0), 0
	if n.has("axis") {
		along = axis(n.int("axis", 0), x.rank())
	} else {
		x = x.reshaped(x.len())
	}
	kept := slices.DeleteFunc(n.nonzeroPositions(1), func(at int) bool { return at >= x.shape[along] })
	return n.take(x, along, kept)
}

func centerCropPad(n *node) *tensor {
	x, lengths := n.in(0), n.fixed(1).ints()
	axes := distinctAxes(n.ints("axes", count(x.rank())), x.rank())
	for i, length := range column("shape", lengths, len(axes)) {
		size := x.shape[axes[i]]
		indices := sequence((size-length)/2, 1, n.reserve(length))
		for j, at := range indices {
			if at < 0 || at >= size {
				indices[j] = size
			}
		}
		x = n.takeOrFill(x, axes[i], indices, literal(0))
	}
	return x
}

func reverseSequence(n *node) *tensor {
	x, timeAxis := n.ranked(0, 2), n.int("time_axis", 0)
	if n.int("batch_axis", 1) == timeAxis {
		fail("batch_axis and time_axis are the same")
	}
	x = n.moveAxis(x, timeAxis, 1)
	steps := x.shape[1]
	n.fixed(1)
	order := count(n.reserve(x.shape[:2]...))
	for item, length := range n.shaped(1, x.shape[0]).ints() {
		if length < 0 || length > steps {
			fail("a length of %d does not fit %d steps", length, steps)
		}
		slices.Reverse(order[item*steps:][:length])
	}
	reversed := n.take(x.reshaped(len(order), product(x.shape[2:])), 0, order)
	return n.moveAxis(reversed.reshaped(x.shape...), 1, timeAxis)
}

// col2Im adds each block back to the place in the image where a convolution would have read it.
func col2Im(n *node) *tensor {
	x, image, block := n.shaped(0, -1, -1, -1), n.fixed(1).ints(), n.fixed(2).ints()
	kernel := n.reserve(block...)
	shape := slices.Concat([]int{x.shape[0], partLength(x.shape[1], kernel)}, image)
	n.reserve(shape...)
	if len(image) == 0 {
		fail("the image has no axes")
	}
	out := &tensor{shape: shape}
	windows := n.slide(out, block)
	blocks, plane := product(outputShape(out, 1, windows)[2:]), product(image)
	if blocks != x.shape[2] {
		fail("it has %d blocks, but the image has room for %d", x.shape[2], blocks)
	}
	return n.mix(x, shape, x.len()/max(out.len(), 1)+1, func(add func(int, int, number)) {
		for channel := range shape[0] * shape[1] {
			eachPixel(windows, func(pixel int, _ []int, taps []tap) {
				for _, t := range taps {
					add(channel*plane+t.input, (channel*kernel+t.kernel)*blocks+pixel, exact(1))
				}
			})
		}
	})
}

// maxUnpool scatters its input into zeros, at indices that count through the whole result.
func maxUnpool(n *node) *tensor {
	n.need("kernel_shape")
	x := n.ranked(0, 3)
	shape := slices.Clone(x.shape)
	for i, w := range n.windows(x, n.sized("kernel_shape", x.rank()-2, 1)) {
		shape[2+i] = (w.input-1)*w.stride + w.kernel - w.before - w.after
	}
	if n.fixedOrNil(2) != nil && !slices.Equal(n.in(2).ints(), shape) {
		refuse("an output_shape other than the one that the kernel gives, %s", disputed)
	}
	n.fixed(1)
	zeros := n.filled(0, x.kind, n.reserve(shape...))
	indices := n.shaped(1, x.shape...).reshaped(x.len())
	return scatterElements(n.configured(nil).on(zeros, indices, x.reshaped(x.len()))).reshaped(shape...)
}
