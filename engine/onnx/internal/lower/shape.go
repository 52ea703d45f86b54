package lower

import (
	"maps"
	"math"
	"slices"

	"deepmip/engine/onnx/internal/decode"
)

// This file holds the operators that make constants, or change a tensor's shape.

func constant(n *node) *tensor {
	if len(n.source.Attributes) != 1 {
		fail("it needs one value, but has %v", slices.Sorted(maps.Keys(n.source.Attributes)))
	}
	switch {
	case n.has("value_float"):
		return n.real("value_float", 0).as(decode.Float32)
	case n.has("value_floats"):
		return vector(decode.Float32, attribute[[]float32](n, "value_floats", nil)...)
	case n.has("value_int"):
		return vector(decode.Int64, attribute[int64](n, "value_int", 0)).reshaped()
	case n.has("value_ints"):
		return vector(decode.Int64, attribute[[]int64](n, "value_ints", nil)...)
	}
	return n.stored(attribute[*decode.Tensor](n, "value", nil))
}

func constantOfShape(n *node) *tensor {
	fill := literal(0).as(decode.Float32)
	if n.has("value") {
		fill = n.stored(attribute[*decode.Tensor](n, "value", nil)).reshaped()
	}
	return n.expand(fill, n.fixed(0).ints())
}

func numberRange(n *node) *tensor {
	start, limit, delta := n.fixed(0).reshaped(), n.fixed(1).reshaped(), n.fixed(2).reshaped()
	steps := n.div(n.sub(limit, start), delta).at(0).v
	format := formatOf(start.kind)
	span, step := format.Round(limit.at(0).v-start.at(0).v), delta.at(0).v
	if max(math.Ceil(span/step), 0) != max(math.Ceil(steps), 0) {
		refuse("a length that its rounding decides")
	}
	length := n.reserve(int(min(max(math.Ceil(steps), 0), farthest)))
	// A runtime may add delta again and again.
	offsets := n.newSums(delta.kind, []int{length})
	for i := range length {
		if offsets.set(i, exact(float64(i)).mul(delta.at(0))); i > 0 && offsets.summands != nil {
			offsets.summands[i] = offsets.summands[i-1].plus(summandOf(delta.at(0)))
		}
	}
	return n.add(start, offsets)
}

// clamped is a position that may count from the end, kept within lo and hi.
func clamped(at, length, lo, hi int) int {
	if at < 0 {
		at += length
	}
	return max(lo, min(at, hi))
}

func shapeOf(n *node) *tensor {
	shape := n.in(0).shape
	start := clamped(n.int("start", 0), len(shape), 0, len(shape))
	return vector(decode.Int64, shape[start:clamped(n.int("end", len(shape)), len(shape), start, len(shape))]...)
}

func sizeOf(n *node) *tensor { return vector(decode.Int64, n.in(0).len()).reshaped() }

func reshape(n *node) *tensor {
	x, shape := n.in(0), n.fixed(1).ints()
	for i, length := range shape {
		if length == 0 && !n.flag("allowzero") && i < x.rank() {
			shape[i] = x.shape[i]
		}
	}
	if free := slices.Index(shape, -1); free >= 0 {
		rest, err := decode.Count(with(shape, free, 1), decode.MaxElements)
		if err == nil && rest > 0 && x.len()%rest == 0 {
			shape[free] = x.len() / rest
		}
	}
	return x.reshaped(shape...)
}

func flatten(n *node) *tensor {
	x := n.in(0)
	split := n.int("axis", 1)
	if split != x.rank() {
		split = axis(split, x.rank())
	}
	return x.reshaped(product(x.shape[:split]), product(x.shape[split:]))
}

func squeeze(n *node) *tensor {
	x := n.in(0)
	axes := distinctAxes(n.list("axes", 1), x.rank())
	listed := n.optional(1) != nil || n.has("axes")
	if listed && len(axes) == 0 && slices.Contains(x.shape, 1) {
		refuse("an empty list of axes, %s", disputed)
	}
	var shape []int
	for a, length := range x.shape {
		if !slices.Contains(axes, a) && (len(axes) > 0 || length != 1) {
			shape = append(shape, length)
		} else if length != 1 {
			fail("axis %d of shape %v cannot be squeezed", a, x.shape)
		}
	}
	return x.reshaped(shape...)
}

func unsqueeze(n *node) *tensor {
	x, list := n.in(0), n.list("axes", 1)
	if len(list) > decode.MaxRank {
		fail("%d axes are over the limit of %d", len(list), decode.MaxRank)
	}
	shape := slices.Clone(x.shape)
	for _, a := range slices.Sorted(slices.Values(distinctAxes(list, x.rank()+len(list)))) {
		shape = slices.Insert(shape, a, 1)
	}
	return x.reshaped(shape...)
}

func transpose(n *node) *tensor {
	x := n.in(0)
	order := distinctAxes(n.ints("perm", sequence(x.rank()-1, -1, x.rank())), x.rank())
	if len(order) != x.rank() {
		fail("perm %v does not fit shape %v", order, x.shape)
	}
	return n.permute(x, order...)
}

func expand(n *node) *tensor { return n.expand(n.in(0), common(n.in(0).shape, n.fixed(1).ints())) }

func tile(n *node) *tensor {
	x, repeats := n.in(0), n.fixed(1).ints()
	if len(repeats) != x.rank() {
		fail("repeats %v do not fit shape %v", repeats, x.shape)
	}
	for a, times := range repeats {
		n.reserve(times, x.shape[a])
		x = n.take(x, a, slices.Repeat(count(x.shape[a]), times))
	}
	return x
}

func concat(n *node) *tensor {
	n.need("axis")
	return n.concat(axis(n.int("axis", 0), n.in(0).rank()), n.every()...)
}

// blockShape is an image's batch size, channels, height and width, and the attribute blocksize.
func (n *node) blockShape() (batch, channels, height, width, size int) {
	x, size := n.in(0), n.int("blocksize", 0)
	if x.rank() != 4 || size < 1 || size > n.widest {
		fail("blocksize=%d does not fit shape %v", size, x.shape)
	}
	return x.shape[0], x.shape[1], x.shape[2], x.shape[3], size
}

func depthToSpace(n *node) *tensor {
	batch, channels, height, width, size := n.blockShape()
	x, channels := n.in(0), channels/(size*size)
	if n.text("mode", "DCR") == "DCR" {
		x = n.permute(x.reshaped(batch, size, size, channels, height, width), 0, 3, 4, 1, 5, 2)
	} else {
		x = n.permute(x.reshaped(batch, channels, size, size, height, width), 0, 1, 4, 2, 5, 3)
	}
	return x.reshaped(batch, channels, height*size, width*size)
}

func spaceToDepth(n *node) *tensor {
	batch, channels, height, width, size := n.blockShape()
	x := n.in(0).reshaped(batch, channels, height/size, size, width/size, size)
	return n.permute(x, 0, 3, 5, 1, 2, 4).reshaped(batch, channels*size*size, height/size, width/size)
}

func pad(n *node) *tensor {
	x, pads, mode := n.in(0), n.list("pads", 1), n.text("mode", "constant")
	axes := n.axes(3, x.rank())
	if len(pads) != 2*len(axes) {
		fail("pads %v do not fit shape %v", pads, x.shape)
	}
	for i, a := range axes {
		before, after := pads[i], pads[len(axes)+i]
		if before == 0 && after == 0 {
			continue
		}
		// A negative pad crops, and the others then repeat what is left.
		first, kept := max(0, -before), x.shape[a]+min(0, before)+min(0, after)
		if kept <= 0 && mode != "constant" {
			fail("pads %v leave nothing of shape %v", pads, x.shape)
		}
		indices := sequence(-max(0, before), 1, n.reserve(x.shape[a]+before+after))
		for j, at := range indices {
			if indices[j] = x.shape[a]; mode != "constant" || at >= 0 && at < kept {
				indices[j] = first + folded(at, kept, mode)
			}
		}
		x = n.takeOrFill(x, a, indices, n.setting("value", 2, 0))
	}
	return n.holdingAttributes(x, "value")
}

// folded brings an index that may lie in the padding back inside an axis.
func folded(at, length int, mode string) int {
	switch {
	case mode == "wrap":
		return (at%length + length) % length
	case mode == "reflect" && length > 1:
		at = folded(at, 2*length-2, "wrap")
		return min(at, 2*length-2-at)
	}
	return max(0, min(at, length-1))
}

func trilu(n *node) *tensor {
	x, k := n.ranked(0, 2), 0
	if n.optional(1) != nil {
		k = n.fixed(1).reshaped().ints()[0]
	}
	height, width, upper := x.shape[x.rank()-2], x.shape[x.rank()-1], n.int("upper", 1) != 0
	indices := count(n.reserve(x.len()))
	for i := range indices {
		if above := i%width - i/width%height; above != k && (above > k) != upper {
			indices[i] = x.len()
		}
	}
	return n.takeOrFill(x.reshaped(x.len()), 0, indices, literal(0)).reshaped(x.shape...)
}
