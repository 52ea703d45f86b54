package linear

import (
	"encoding/binary"
	"slices"

	"deepmip/engine/internal/backend/cpu"
	"deepmip/engine/internal/model/graph"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/ops/window"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// Conv is the convolution of a node's first input with its second, plus any bias.
func Conv(n *core.Node) *core.Tensor {
	x, w := n.InputOfRank(0, 3), n.InputOfRank(1, 3)
	return convolve(n, x, w, Groups(n, w), window.Slide(n, x, w.Shape[2:]))
}

// ConvTranspose is a convolution with other taps, once the weights list output channels first.
func ConvTranspose(n *core.Node) *core.Tensor {
	x, w := n.InputOfRank(0, 3), n.InputOfRank(1, 3)
	groups, kernel := Groups(n, w), w.Shape[2:]
	ins, outs := w.Shape[0]/groups, w.Shape[1]
	w = n.Permute(w.Reshaped(groups, ins, outs, shapes.Size(kernel)), 0, 2, 1, 3)
	return convolve(n, x, w.Reshaped(groups*outs, ins, shapes.Size(kernel)), groups, window.SlideTransposed(n, x, kernel))
}

// Groups is the attribute group, which must divide the output channels of the weights.
func Groups(n *core.Node, w *core.Tensor) int {
	groups := n.IntAttr("group", 1)
	if groups < 1 || w.Len() == 0 || w.Shape[0]%groups != 0 {
		fail.Invalid("weights of shape %v do not split into %d groups", w.Shape, groups)
	}
	return groups
}

// convolution is a layer in the making. Within a group, ins channels lead to outs.
type convolution struct {
	core.Affine
	b                 *core.Builder
	outShape          []int
	groups, ins, outs int
	kernel            int                         // places in the kernel
	weights           []float64                   // by output channel, input channel and place
	cropped           map[string][]*graph.Weights // by the places in the kernel; "" stands for all
}

func convolve(n *core.Node, x, w *core.Tensor, groups int, windows []window.Axis) *core.Tensor {
	if x.Shape[1] != w.Shape[1]*groups {
		fail.Invalid("the input has %d channels, but the weights take %d", x.Shape[1], w.Shape[1]*groups)
	}
	shape := window.OutputShape(x, w.Shape[0], windows)
	if w.IsComputed() {
		return convolveByPatches(n, x, w, groups, windows).Reshaped(shape...)
	}
	c := convolution{
		Affine: n.NewAffine(core.ResultType(x, w), shape), b: n.Builder, outShape: shape,
		groups: groups, ins: w.Shape[1], outs: w.Shape[0] / groups,
		kernel: shapes.Size(w.Shape[2:]), weights: cpu.NewVector[float64](n.Reserve(w.Shape...)),
	}
	c.ReadWeights(c.weights, w, 0)
	if bias := n.Optional(2); bias != nil && bias.IsConstant() {
		bias, pixels := bias.Reshaped(shape[1]), shapes.Size(shape[2:])
		for plane := range shape[0] * shape[1] {
			c.FillBias(plane*pixels, pixels, bias.At(plane%shape[1]))
		}
	}
	if x = n.Materialize(x); c.ins == 1 && groups > 1 {
		c.depthwise(x, windows)
	} else {
		c.blocks(x, windows)
	}
	out := c.FinishOpen()
	if bias := n.Optional(2); bias != nil && bias.IsComputed() {
		return n.Add(out, n.PerChannel(2, out))
	}
	return out
}

// convolveByPatches is for weights that are computed. It lays out the patch that each pixel reads, with zeros for
// the padding, and multiplies each group's weights by those. With a constant image that is one affine layer.
func convolveByPatches(n *core.Node, x, w *core.Tensor, groups int, windows []window.Axis) *core.Tensor {
	if w.Quantized != nil {
		fail.Unsupported("weights that are both computed and quantised")
	}
	batch, channels, plane := x.Shape[0], x.Shape[1], shapes.Size(x.Shape[2:])
	kernel, pixels := shapes.Size(w.Shape[2:]), shapes.Size(window.OutputShape(x, 1, windows)[2:])
	positions := slices.Repeat([]int32{int32(x.Len())}, n.Reserve(batch, channels, kernel, pixels))
	window.EachPixel(windows, func(pixel int, _ []int, taps []window.Tap) {
		for channel := range batch * channels {
			for _, t := range taps {
				positions[(channel*kernel+t.Kernel)*pixels+pixel] = int32(channel*plane + t.Input)
			}
		}
	})
	depth := w.Shape[1] * kernel
	patches := n.Join(x, core.Literal(0).As(x.Type)).Pick(positions, batch, groups, depth, pixels)
	out := n.MatMul(w.Reshaped(groups, w.Shape[0]/groups, depth), patches).Reshaped(batch, w.Shape[0], pixels)
	if n.Optional(2) == nil {
		return out
	}
	return n.AddOrBias(out, n.PerChannel(2, out))
}

// blocks adds a block for each pixel and group. It lays out the lists of their rows and columns, and then has all
// cores fill them.
func (c *convolution) blocks(x *core.Tensor, windows []window.Axis) {
	batch, plane, pixels := x.Shape[0], shapes.Size(x.Shape[2:]), shapes.Size(c.outShape[2:])
	c.b.Spend(core.BlockCost+core.IndexCost*(c.ins*c.kernel+c.outs+c.kernel+4), batch, pixels, c.groups)
	c.cropped = map[string][]*graph.Weights{"": c.byGroup()}
	c.Blocks = make([]graph.Block, 0, batch*pixels*c.groups)
	rows := cpu.NewVector[int32](len(c.Bias))[:0]
	cols := cpu.NewVector[graph.Value](batch * c.groups * c.ins * countTaps(windows))[:0]
	places, inputs := make([]place, 0, cap(c.Blocks)), make([]int32, 0, batch*countTaps(windows))
	for item := range batch {
		window.EachPixel(windows, func(pixel int, _ []int, taps []window.Tap) {
			if len(taps) == 0 {
				return
			}
			for _, t := range taps {
				inputs = append(inputs, int32(t.Input))
			}
			for g, w := range c.cropTo(taps) {
				rows, cols = rows[:len(rows)+w.Rows], cols[:len(cols)+w.Cols]
				c.Blocks = append(c.Blocks, graph.Block{Rows: tail(rows, w.Rows), Cols: tail(cols, w.Cols), W: w})
				places = append(places, place{int32(item*c.groups + g), int32(pixel), int32(len(inputs) - len(taps)), int32(len(taps))})
			}
		})
	}
	consecutive := len(x.Values) > 0 && graph.IsSpan(x.Values, x.Values[0])
	core.InParts(len(places), c.ins*c.kernel+c.outs, func(from, to int) {
		for i, p := range places[from:to] {
			b, first := &c.Blocks[from+i], int(p.group)*c.ins*plane
			for o := range b.Rows {
				b.Rows[o] = int32((int(p.group)*c.outs+o)*pixels) + p.pixel
			}
			if consecutive { // looking the values up would miss the cache in each channel
				fillTaps(b.Cols, x.Values[0]+graph.Value(first), plane, inputs[p.firstTap:][:p.taps])
				continue
			}
			fillTaps(b.Cols, graph.Value(first), plane, inputs[p.firstTap:][:p.taps])
			for j, position := range b.Cols {
				b.Cols[j] = x.Values[position]
			}
		}
	})
}

// place is what a block of a convolution computes, and where its taps are listed.
type place struct{ group, pixel, firstTap, taps int32 }

// fillTaps lists the positions of some taps in one plane after another, from the plane that starts at first.
func fillTaps(cols []graph.Value, first graph.Value, plane int, taps []int32) {
	for ; len(cols) > 0; cols, first = cols[len(taps):], first+graph.Value(plane) {
		for i, to := 0, cols[:len(taps)]; i < len(to); i++ {
			to[i] = first + graph.Value(taps[i])
		}
	}
}

// tail is the last n elements, with no room to append.
func tail[T any](s []T, n int) []T { return s[len(s)-n : len(s) : len(s)] }

// countTaps is the number of taps over all pixels.
func countTaps(windows []window.Axis) int {
	total := 1
	for _, w := range windows {
		n := 0
		for _, taps := range w.Taps {
			n += len(taps)
		}
		total *= n
	}
	return total
}

// cropTo is each group's weights at the given taps. Pixels with the same taps share them.
func (c *convolution) cropTo(taps []window.Tap) []*graph.Weights {
	key := make([]byte, 0, 64)
	if len(taps) < c.kernel {
		for _, t := range taps {
			key = binary.AppendUvarint(key, uint64(t.Kernel))
		}
	}
	if list, ok := c.cropped[string(key)]; ok {
		return list
	}
	c.b.Spend(core.WeightCost, c.groups, c.outs, c.ins, len(taps)) // which a step that copies the crop would take
	columns := make([]int32, 0, c.ins*len(taps))
	for in := range c.ins {
		for _, t := range taps {
			columns = append(columns, int32(in*c.kernel+t.Kernel))
		}
	}
	var list []*graph.Weights
	for _, whole := range c.cropped[""] {
		list = append(list, whole.Crop(columns))
	}
	c.cropped[string(key)] = list
	return list
}

// byGroup cuts the weights into a matrix for each group.
func (c *convolution) byGroup() []*graph.Weights {
	list, size := make([]*graph.Weights, c.groups), len(c.weights)/c.groups
	for g := range list {
		list[g] = graph.NewWeights(c.outs, c.ins*c.kernel, tail(c.weights[:(g+1)*size], size))
	}
	return list
}

// depthwise adds entries, as each result reads one channel only.
func (c *convolution) depthwise(x *core.Tensor, windows []window.Axis) {
	plane, pixels := shapes.Size(x.Shape[2:]), shapes.Size(c.outShape[2:])
	c.Expect(len(c.Bias), c.kernel)
	for out := range c.outShape[0] * c.outShape[1] {
		channel, weights := x.Values[out/c.outs*plane:], c.weights[out%c.outShape[1]*c.kernel:]
		window.EachPixel(windows, func(pixel int, _ []int, taps []window.Tap) {
			for _, t := range taps {
				c.AddWeight(out*pixels+pixel, channel[t.Input], num.Exact(weights[t.Kernel]))
			}
		})
	}
}

// Col2Im adds each block back to the place in the image where a convolution would have read it.
func Col2Im(n *core.Node) *core.Tensor {
	x, image, block := n.InputOfShape(0, -1, -1, -1), n.ConstInput(1).Ints(), n.ConstInput(2).Ints()
	kernel := n.Reserve(block...)
	shape := slices.Concat([]int{x.Shape[0], shapes.PartLength(x.Shape[1], kernel)}, image)
	n.Reserve(shape...)
	if len(image) == 0 {
		fail.Invalid("the image has no axes")
	}
	out := &core.Tensor{Shape: shape}
	windows := window.Slide(n, out, block)
	blocks, plane := shapes.Size(window.OutputShape(out, 1, windows)[2:]), shapes.Size(image)
	if blocks != x.Shape[2] {
		fail.Invalid("it has %d blocks, but the image has room for %d", x.Shape[2], blocks)
	}
	return n.LinearMap(x, shape, x.Len()/max(out.Len(), 1)+1, func(add func(int, int, num.Ball)) {
		for channel := range shape[0] * shape[1] {
			window.EachPixel(windows, func(pixel int, _ []int, taps []window.Tap) {
				for _, t := range taps {
					add(channel*plane+t.Input, (channel*kernel+t.Kernel)*blocks+pixel, num.Exact(1))
				}
			})
		}
	})
}
