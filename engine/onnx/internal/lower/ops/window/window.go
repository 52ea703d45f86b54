// Package window works out how the kernel of a convolution or a pool slides over its input.
package window

import (
	"slices"

	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
)

// Tap joins a place in a kernel to a place in the input, along one axis.
type Tap struct{ Kernel, Input int }

// Axis is how a kernel slides along one axis.
type Axis struct {
	Input, output            int // lengths
	Kernel, Stride, Dilation int
	Before, After            int     // padding
	Taps                     [][]Tap // for each output, those that fall inside the input
}

// Span is the distance that the dilated kernel covers.
func (w *Axis) Span() int { return (w.Kernel-1)*w.Dilation + 1 }

// pad splits the padding as auto_pad asks.
func (w *Axis) pad(total int, mode string) {
	w.Before = total - total>>1
	if mode == "SAME_UPPER" {
		w.Before = total >> 1
	}
	w.After = total - w.Before
}

// Read returns the axes as the attributes that convolutions and pools share describe them, still without taps.
func Read(n *core.Node, x *core.Tensor, kernel []int) []Axis {
	rank := x.Rank() - 2
	if len(kernel) != rank || slices.Contains(kernel, 0) || !slices.Equal(n.IntsAttr("kernel_shape", kernel), kernel) {
		fail.Invalid("a kernel of shape %v does not fit kernel_shape or an input of shape %v", kernel, x.Shape)
	}
	steps, dilations, pads := n.SizedAttr("strides", rank, 1), n.SizedAttr("dilations", rank, 1), n.SizedAttr("pads", 2*rank, 0)
	if AutoPad(n) != "NOTSET" && slices.Max(pads) > 0 {
		fail.Invalid("both pads and auto_pad are given")
	}
	list := make([]Axis, rank)
	for i := range list {
		list[i] = Axis{
			Input: x.Shape[2+i], Kernel: kernel[i], Stride: steps[i], Dilation: dilations[i],
			Before: pads[i], After: pads[rank+i],
		}
	}
	return list
}

// AutoPad is the attribute auto_pad.
func AutoPad(n *core.Node) string { return n.StringAttr("auto_pad", "NOTSET") }

// PadsToSame reports whether auto_pad asks for an output as long as the input, over the stride.
func PadsToSame(n *core.Node) bool { return AutoPad(n) == "SAME_UPPER" || AutoPad(n) == "SAME_LOWER" }

// Slide returns the spatial axes of a convolution or a pool, with their taps.
func Slide(n *core.Node, x *core.Tensor, kernel []int) []Axis {
	list := Read(n, x, kernel)
	for i := range list {
		w := &list[i]
		if PadsToSame(n) {
			missing := (w.Input-1)/w.Stride*w.Stride + w.Span() - w.Input
			if missing < -1 {
				fail.Unsupported("auto_pad=%s with strides that skip the end of the input, %s", AutoPad(n), fail.Disputed)
			}
			w.pad(max(0, missing), AutoPad(n))
		}
		room := w.Before + w.Input + w.After - w.Span()
		if n.BoolAttr("ceil_mode") {
			room += w.Stride - 1
		}
		if room < 0 {
			fail.Invalid("the kernel spans %d, but the padded input only %d", w.Span(), w.Before+w.Input+w.After)
		}
		w.output = room/w.Stride + 1
		if n.BoolAttr("ceil_mode") && (w.output-1)*w.Stride >= w.Before+w.Input {
			w.output-- // no window may start in the padding after the input
		}
		connect(n.Builder, w, func(output, k int) (int, bool) { return output*w.Stride + k*w.Dilation - w.Before, true })
	}
	return list
}

// SlideTransposed is Slide for a transposed convolution. Its taps are listed by output too.
func SlideTransposed(n *core.Node, x *core.Tensor, kernel []int) []Axis {
	list := Read(n, x, kernel)
	extra, wanted := n.SizedAttr("output_padding", len(list), 0), n.IntsAttr("output_shape", nil)
	if wanted != nil && len(wanted) != len(list) && len(wanted) != x.Rank() {
		fail.Invalid("output_shape %v does not fit an input of shape %v", wanted, x.Shape)
	}
	for i := range list {
		w := &list[i]
		full := (w.Input-1)*w.Stride + w.Span() + extra[i]
		if w.output = full - w.Before - w.After; wanted != nil {
			w.output = wanted[len(wanted)-len(list)+i]
			w.pad(max(0, full-w.output), AutoPad(n))
		} else if PadsToSame(n) {
			w.output = min(full, w.Input*w.Stride)
			w.pad(full-w.output, AutoPad(n))
		}
		connect(n.Builder, w, func(output, k int) (int, bool) {
			at := output + w.Before - k*w.Dilation
			return at / w.Stride, at%w.Stride == 0
		})
	}
	return list
}

// connect lists the taps, given the input that each output meets at each place in the kernel.
func connect(b *core.Builder, w *Axis, meets func(output, k int) (input int, ok bool)) {
	b.Reserve(w.output, w.Kernel, 4) // a list of taps outweighs a number
	w.Taps = make([][]Tap, w.output)
	for output := range w.Taps {
		for k := range w.Kernel {
			if input, ok := meets(output, k); ok && input >= 0 && input < w.Input {
				w.Taps[output] = append(w.Taps[output], Tap{k, input})
			}
		}
	}
}

// OutputShape is the shape of a result with the batch size of x.
func OutputShape(x *core.Tensor, channels int, windows []Axis) []int {
	shape := []int{x.Shape[0], channels}
	for _, w := range windows {
		shape = append(shape, w.output)
	}
	return shape
}

// EachPixel visits the output pixels in order, with their coordinates and their taps over all axes.
// It reuses the slices.
func EachPixel(windows []Axis, visit func(pixel int, at []int, taps []Tap)) {
	at, pixel := make([]int, len(windows)), 0
	partial := make([][]Tap, len(windows))
	var descend func(axis int, outer []Tap)
	descend = func(axis int, outer []Tap) {
		if axis == len(windows) {
			visit(pixel, at, outer)
			pixel++
			return
		}
		w := &windows[axis]
		for output, inner := range w.Taps {
			taps := partial[axis][:0]
			for _, o := range outer {
				for _, i := range inner {
					taps = append(taps, Tap{o.Kernel*w.Kernel + i.Kernel, o.Input*w.Input + i.Input})
				}
			}
			at[axis], partial[axis] = output, taps
			descend(axis+1, taps)
		}
	}
	descend(0, []Tap{{}})
}
