package lower

import "slices"

// tap joins a place in a kernel to a place in the input, along one axis.
type tap struct{ kernel, input int }

// window is how a kernel slides along one axis.
type window struct {
	input, output            int // lengths
	kernel, stride, dilation int
	before, after            int     // padding
	taps                     [][]tap // for each output, those that fall inside the input
}

// span is the distance that the dilated kernel covers.
func (w *window) span() int { return (w.kernel-1)*w.dilation + 1 }

// pad splits the padding as auto_pad asks.
func (w *window) pad(total int, mode string) {
	w.before = total - total>>1
	if mode == "SAME_UPPER" {
		w.before = total >> 1
	}
	w.after = total - w.before
}

// windows reads the attributes that convolutions and pools share. They have no output yet.
func (n *node) windows(x *tensor, kernel []int) []window {
	rank := x.rank() - 2
	if len(kernel) != rank || slices.Contains(kernel, 0) || !slices.Equal(n.ints("kernel_shape", kernel), kernel) {
		fail("a kernel of shape %v does not fit kernel_shape or an input of shape %v", kernel, x.shape)
	}
	steps, dilations, pads := n.sized("strides", rank, 1), n.sized("dilations", rank, 1), n.sized("pads", 2*rank, 0)
	if n.autoPad() != "NOTSET" && slices.Max(pads) > 0 {
		fail("both pads and auto_pad are given")
	}
	list := make([]window, rank)
	for i := range list {
		list[i] = window{
			input: x.shape[2+i], kernel: kernel[i], stride: steps[i], dilation: dilations[i],
			before: pads[i], after: pads[rank+i],
		}
	}
	return list
}

func (n *node) autoPad() string { return n.text("auto_pad", "NOTSET") }

func (n *node) padsToSame() bool { return n.autoPad() == "SAME_UPPER" || n.autoPad() == "SAME_LOWER" }

// slide is the windows of a convolution or a pool.
func (n *node) slide(x *tensor, kernel []int) []window {
	list := n.windows(x, kernel)
	for i := range list {
		w := &list[i]
		if n.padsToSame() {
			missing := (w.input-1)/w.stride*w.stride + w.span() - w.input
			if missing < -1 {
				refuse("auto_pad=%s with strides that skip the end of the input, %s", n.autoPad(), disputed)
			}
			w.pad(max(0, missing), n.autoPad())
		}
		room := w.before + w.input + w.after - w.span()
		if n.flag("ceil_mode") {
			room += w.stride - 1
		}
		if room < 0 {
			fail("the kernel spans %d, but the padded input only %d", w.span(), w.before+w.input+w.after)
		}
		w.output = room/w.stride + 1
		if n.flag("ceil_mode") && (w.output-1)*w.stride >= w.before+w.input {
			w.output-- // no window may start in the padding after the input
		}
		n.connect(w, func(output, k int) (int, bool) { return output*w.stride + k*w.dilation - w.before, true })
	}
	return list
}

// slideTransposed is the windows of a transposed convolution, also listed by output.
func (n *node) slideTransposed(x *tensor, kernel []int) []window {
	list := n.windows(x, kernel)
	extra, wanted := n.sized("output_padding", len(list), 0), n.ints("output_shape", nil)
	if wanted != nil && len(wanted) != len(list) && len(wanted) != x.rank() {
		fail("output_shape %v does not fit an input of shape %v", wanted, x.shape)
	}
	for i := range list {
		w := &list[i]
		full := (w.input-1)*w.stride + w.span() + extra[i]
		if w.output = full - w.before - w.after; wanted != nil {
			w.output = wanted[len(wanted)-len(list)+i]
			w.pad(max(0, full-w.output), n.autoPad())
		} else if n.padsToSame() {
			w.output = min(full, w.input*w.stride)
			w.pad(full-w.output, n.autoPad())
		}
		n.connect(w, func(output, k int) (int, bool) {
			at := output + w.before - k*w.dilation
			return at / w.stride, at%w.stride == 0
		})
	}
	return list
}

// connect lists the taps, given the input that each output meets at each place in the kernel.
func (b *builder) connect(w *window, meets func(output, k int) (input int, ok bool)) {
	b.reserve(w.output, w.kernel, 4) // a list of taps outweighs a number
	w.taps = make([][]tap, w.output)
	for output := range w.taps {
		for k := range w.kernel {
			if input, ok := meets(output, k); ok && input >= 0 && input < w.input {
				w.taps[output] = append(w.taps[output], tap{k, input})
			}
		}
	}
}

// outputShape is the shape of a result with the batch size of x.
func outputShape(x *tensor, channels int, windows []window) []int {
	shape := []int{x.shape[0], channels}
	for _, w := range windows {
		shape = append(shape, w.output)
	}
	return shape
}

// eachPixel visits the output pixels in order, with their coordinates and their taps over all axes.
// It reuses the slices.
func eachPixel(windows []window, visit func(pixel int, at []int, taps []tap)) {
	at, pixel := make([]int, len(windows)), 0
	partial := make([][]tap, len(windows))
	var descend func(axis int, outer []tap)
	descend = func(axis int, outer []tap) {
		if axis == len(windows) {
			visit(pixel, at, outer)
			pixel++
			return
		}
		w := &windows[axis]
		for output, inner := range w.taps {
			taps := partial[axis][:0]
			for _, o := range outer {
				for _, i := range inner {
					taps = append(taps, tap{o.kernel*w.kernel + i.kernel, o.input*w.input + i.input})
				}
			}
			at[axis], partial[axis] = output, taps
			descend(axis+1, taps)
		}
	}
	descend(0, []tap{{}})
}
