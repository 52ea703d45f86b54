package lower

import (
	"encoding/binary"
	"slices"

	"deepmip/engine/internal/model/graph"
)

func conv(n *node) *tensor {
	x, _ := n.ranked(0, 3), n.ranked(1, 3)
	w := n.fixed(1)
	return n.convolve(x, w, n.groups(w), n.slide(x, w.shape[2:]))
}

// convTranspose is a convolution with other taps, once the weights list output channels first.
func convTranspose(n *node) *tensor {
	x, _ := n.ranked(0, 3), n.ranked(1, 3)
	w := n.fixed(1)
	groups, kernel := n.groups(w), w.shape[2:]
	ins, outs := w.shape[0]/groups, w.shape[1]
	w = n.permute(w.reshaped(groups, ins, outs, product(kernel)), 0, 2, 1, 3)
	return n.convolve(x, w.reshaped(groups*outs, ins, product(kernel)), groups, n.slideTransposed(x, kernel))
}

func (n *node) groups(w *tensor) int {
	groups := n.int("group", 1)
	if groups < 1 || w.len() == 0 || w.shape[0]%groups != 0 {
		fail("weights of shape %v do not split into %d groups", w.shape, groups)
	}
	return groups
}

// convolution is a layer in the making. Within a group, ins channels lead to outs.
type convolution struct {
	affine
	groups, ins, outs int
	kernel            int       // places in the kernel
	weights           []float64 // by output channel, input channel and place
	cut               map[string][]*graph.Weights
}

func (n *node) convolve(x, w *tensor, groups int, windows []window) *tensor {
	if x.shape[1] != w.shape[1]*groups {
		fail("the input has %d channels, but the weights take %d", x.shape[1], w.shape[1]*groups)
	}
	shape := outputShape(x, w.shape[0], windows)
	c := convolution{
		affine: n.affine(resultKind(x, w), shape), groups: groups, ins: w.shape[1], outs: w.shape[0] / groups,
		kernel: product(w.shape[2:]), weights: make([]float64, n.reserve(w.shape...)), cut: map[string][]*graph.Weights{},
	}
	c.affine.weights(c.weights, w, 0)
	if bias := n.optional(2); bias != nil && bias.isConstant() {
		bias, pixels := bias.reshaped(shape[1]), product(shape[2:])
		for plane := range shape[0] * shape[1] {
			for pixel, b := 0, bias.at(plane%shape[1]); pixel < pixels; pixel++ {
				c.shift(plane*pixels+pixel, b)
			}
		}
	}
	if x = n.lift(x); c.ins == 1 && groups > 1 {
		c.depthwise(x, windows)
	} else {
		c.blocks(x, windows)
	}
	out := c.finish()
	if bias := n.optional(2); bias != nil && bias.isComputed() {
		return n.add(out, n.channelwise(2, out))
	}
	out.unbiased = c.Affine
	return out
}

// blocks adds a block for each pixel and group.
func (c *convolution) blocks(x *tensor, windows []window) {
	batch, plane, pixels := x.shape[0], product(x.shape[2:]), product(c.shape[2:])
	c.builder.spend(blockCost+indexCost*(c.ins*c.kernel+c.outs), batch, pixels, c.groups)
	c.Blocks = make([]graph.Block, 0, batch*pixels*c.groups)
	rows := make([]int32, 0, len(c.Bias))
	cols := make([]graph.Value, 0, batch*c.groups*c.ins*countTaps(windows))
	for item := range batch {
		eachPixel(windows, func(pixel int, _ []int, taps []tap) {
			if len(taps) == 0 {
				return
			}
			for g, w := range c.cutTo(taps) {
				group := item*c.groups + g
				for o := range c.outs {
					rows = append(rows, int32((group*c.outs+o)*pixels+pixel))
				}
				cols = appendTaps(cols, x.values[group*c.ins*plane:][:c.ins*plane], plane, taps)
				c.Blocks = append(c.Blocks, graph.Block{Rows: tail(rows, w.Rows), Cols: tail(cols, w.Cols), W: w})
			}
		})
	}
}

// appendTaps appends the values at the taps in each of some planes.
func appendTaps(cols, planes []graph.Value, plane int, taps []tap) []graph.Value {
	for ; len(planes) > 0; planes = planes[plane:] {
		for _, t := range taps {
			cols = append(cols, planes[t.input])
		}
	}
	return cols
}

// tail is the last n elements, with no room to append.
func tail[T any](s []T, n int) []T { return s[len(s)-n : len(s) : len(s)] }

// countTaps is the number of taps over all pixels.
func countTaps(windows []window) int {
	total := 1
	for _, w := range windows {
		n := 0
		for _, taps := range w.taps {
			n += len(taps)
		}
		total *= n
	}
	return total
}

// cutTo is each group's weights at the given taps. Pixels with the same taps share them.
func (c *convolution) cutTo(taps []tap) []*graph.Weights {
	key := make([]byte, 0, 64)
	if len(taps) < c.kernel {
		for _, t := range taps {
			key = binary.AppendUvarint(key, uint64(t.kernel))
		}
	}
	if list, ok := c.cut[string(key)]; ok {
		return list
	}
	data := c.weights
	if len(taps) < c.kernel {
		c.builder.spend(weightCost, c.groups, c.outs, c.ins, len(taps))
		data = make([]float64, 0, c.groups*c.outs*c.ins*len(taps))
		for start := 0; start < len(c.weights); start += c.kernel {
			for _, t := range taps {
				data = append(data, c.weights[start+t.kernel])
			}
		}
	}
	list := make([]*graph.Weights, c.groups)
	for g := range list {
		size := len(data) / c.groups
		list[g] = &graph.Weights{Rows: c.outs, Cols: c.ins * len(taps), Data: tail(data[:(g+1)*size], size)}
	}
	c.cut[string(key)] = list
	return list
}

// depthwise adds entries, as each result reads one channel only.
func (c *convolution) depthwise(x *tensor, windows []window) {
	plane, pixels := product(x.shape[2:]), product(c.shape[2:])
	c.expect(len(c.Bias), c.kernel)
	for out := range c.shape[0] * c.shape[1] {
		channel, weights := x.values[out/c.outs*plane:], c.weights[out%c.shape[1]*c.kernel:]
		eachPixel(windows, func(pixel int, _ []int, taps []tap) {
			for _, t := range taps {
				c.link(out*pixels+pixel, channel[t.input], exact(weights[t.kernel]))
			}
		})
	}
}

// pooling is the input of a pool, its windows, the shape of its result and the size of its kernel.
func (n *node) pooling() (x *tensor, windows []window, shape []int, kernel int) {
	n.need("kernel_shape")
	x = n.ranked(0, 3)
	lengths := n.sized("kernel_shape", x.rank()-2, 1)
	windows = n.slide(x, lengths)
	if n.padsToSame() && slices.ContainsFunc(windows, func(w window) bool { return w.span() > w.kernel }) {
		refuse("auto_pad=%s with dilations, %s", n.autoPad(), disputed)
	}
	shape = outputShape(x, x.shape[1], windows)
	n.reserve(shape...)
	return x, windows, shape, n.reserve(lengths...)
}

func maxPool(n *node) *tensor {
	x, windows, shape, kernel := n.pooling()
	members, sizes := make([]int32, 0, n.reserve(product(shape), kernel)), make([]int, 0, product(shape))
	for channel, plane := 0, product(x.shape[2:]); channel < shape[0]*shape[1]; channel++ {
		eachPixel(windows, func(_ int, _ []int, taps []tap) {
			for _, t := range taps {
				members = append(members, int32(channel*plane+t.input))
			}
			sizes = append(sizes, len(taps))
		})
	}
	return n.tournament(x.pick(members, len(members)), sizes, (*builder).max).reshaped(shape...)
}

func averagePool(n *node) *tensor {
	x, windows, shape, kernel := n.pooling()
	plane, pixels, countPads := product(x.shape[2:]), product(shape[2:]), n.flag("count_include_pad")
	return n.mix(x, shape, kernel, func(add func(int, int, number)) {
		for channel := range shape[0] * shape[1] {
			eachPixel(windows, func(pixel int, at []int, taps []tap) {
				size := len(taps)
				if countPads {
					size = paddedSize(windows, at)
				}
				if n.kernel.WholeWindow {
					size = kernel
				}
				if countPads && size < kernel && n.opset < 19 { // onnxruntime then divides by the whole kernel
					refuse("count_include_pad with a window that ceil_mode takes past the pads, before opset 19, %s", disputed)
				}
				if size == 0 {
					refuse("the mean of no elements")
				}
				share := ratio(1, size)
				for _, t := range taps {
					add(channel*pixels+pixel, channel*plane+t.input, share)
				}
			})
		}
	})
}

// paddedSize counts the places of a window within the padded input, which ceil_mode can overrun.
func paddedSize(windows []window, at []int) int {
	size := 1
	for i, w := range windows {
		size *= min(w.kernel, (w.before+w.input+w.after-1-at[i]*w.stride)/w.dilation+1)
	}
	return size
}
