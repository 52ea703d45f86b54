// Package signal lowers Fourier transforms, which are constant matrices, and their windows.
package signal

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
	"deepmip/engine/onnx/internal/lower/core"
	"deepmip/engine/onnx/internal/lower/fail"
	"deepmip/engine/onnx/internal/lower/num"
	"deepmip/engine/onnx/internal/lower/shapes"
)

// turn is the cosine and the sine of k/n of a full turn. Quarter turns are exact.
func turn(k, n int) (cos, sin num.Ball) {
	k %= n
	if 4*k%n == 0 {
		quarter := 4 * k / n
		return num.Exact([...]float64{1, 0, -1, 0}[quarter]), num.Exact([...]float64{0, 1, 0, -1}[quarter])
	}
	angle := pi().At(0).Mul(num.Ratio(2*k, n))
	return angle.Apply(relax.Func{Kind: relax.Cos}), angle.Apply(relax.Func{Kind: relax.Sin})
}

// fourier transforms signals whose last two axes are time and the one or two parts of a number. It
// takes them as cut or padded to some length, and gives the first bins frequencies.
func fourier(n *core.Node, x *core.Tensor, length, bins int, inverse bool) *core.Tensor {
	time := x.Rank() - 2
	parts := x.Shape[time+1]
	if length < 1 || parts != 1 && parts != 2 {
		fail.Invalid("a signal of shape %v cannot have a transform of length %d", x.Shape, length)
	}
	n.Reserve(length)
	x = n.Slice(x, time, 0, min(length, x.Shape[time]))
	width := x.Shape[time] * parts
	matrix := n.Tabulate(x.Type, []int{2 * bins, width}, func(i int) num.Ball {
		row, col := i/width, i%width
		cos, sin := turn(row/2*(col/parts), length)
		if !inverse {
			sin = sin.Neg()
		}
		w := [2][2]num.Ball{{cos, sin.Neg()}, {sin, cos}}[row%2][col%parts]
		if inverse {
			return w.Mul(num.Ratio(1, length))
		}
		return w
	})
	leading := x.Shape[:time:time]
	rows := x.Reshaped(shapes.Size(leading), width)
	y := n.MatMulTransposed(rows, matrix)
	if x.IsConstant() || n.Depart("by a fast transform, which spreads the rounding of the whole signal over every frequency") {
		sizes := n.SumRows(n.Exactly(func() *core.Tensor { return n.Abs(rows) }))
		noise := n.Noise(x.Type, y.Shape, fastTransformError(length, inverse)*core.FormatOf(x.Type).Unit())
		if x.IsComputed() {
			noise = n.Materialize(noise)
		}
		y = n.Add(y, n.Mul(sizes, noise))
	}
	return y.Reshaped(append(leading, bins, 2)...)
}

// fastTransformError is in unit roundoffs of the sum of a signal's magnitudes. Unless the length is a power
// of two, onnxruntime takes Bluestein's algorithm, and rounds angles of up to that many half turns.
func fastTransformError(length int, inverse bool) float64 {
	units := 16 + 8*math.Log2(float64(length))
	if length&(length-1) != 0 {
		units += 8 * float64(length)
	}
	if inverse {
		return units / float64(length)
	}
	return units
}

// DFT lowers a discrete Fourier transform along an axis.
func DFT(n *core.Node) *core.Tensor {
	x, along := n.InputOfRank(0, 2), n.IntAttr("axis", 1)
	if n.IsInput("axis", 2) {
		along = n.ConstInt(2)
	} else if n.Opset >= 20 {
		along = -2
	}
	along = shapes.Axis(along, x.Rank())
	if along == x.Rank()-1 {
		fail.Invalid("the last axis holds the parts of a number, not a signal")
	}
	x = n.MoveAxis(x, along, x.Rank()-2)
	length, inverse := x.Shape[x.Rank()-2], n.BoolAttr("inverse")
	if n.Optional(1) != nil {
		length = n.ConstInt(1)
	}
	bins := length
	if n.BoolAttr("onesided") {
		if inverse {
			fail.UnsupportedWith("give it the whole spectrum", "the inverse of a one-sided transform, %s", fail.Disputed)
		}
		bins = length/2 + 1
	}
	y := fourier(n, x, length, bins, inverse)
	return n.MoveAxis(y, x.Rank()-2, along)
}

// STFT lowers the transforms of overlapping frames of a signal.
func STFT(n *core.Node) *core.Tensor {
	x, step := n.InputOfShape(0, -1, -1, -1), n.ConstInt(1)
	window, length := core.Literal(1), x.Shape[1]
	if n.Optional(2) != nil {
		length = n.Input(2).Len()
		window = n.Input(2).Reshaped(length, 1)
	}
	if n.Optional(3) != nil {
		length = n.ConstInt(3)
	}
	if step < 1 || length < 1 || length > x.Shape[1] {
		fail.Invalid("frames of length %d and step %d do not fit shape %v", length, step, x.Shape)
	}
	frames := (x.Shape[1]-length)/step + 1
	indices := shapes.Iota(n.Reserve(frames, length))
	for i := range indices {
		indices[i] = i/length*step + i%length
	}
	bins := length
	if n.IntAttr("onesided", 1) != 0 {
		bins = length/2 + 1
	}
	framed := n.Take(x, 1, indices).Reshaped(x.Shape[0], frames, length, x.Shape[2])
	return fourier(n, n.Mul(framed, n.Expand(window, []int{length, 1})), length, bins, false)
}

// cosineWindow is a0 - a1·cos t + a2·cos 2t over one period.
func cosineWindow(n *core.Node, a0, a1, a2 num.Ball) *core.Tensor {
	size := n.ConstInt(0)
	period := size
	if n.IntAttr("periodic", 1) == 0 {
		period--
	}
	kind := n.TypeAttr("output_datatype", decode.Float32)
	if period < 1 || !kind.IsFloat() {
		fail.Unsupported("a window of length %d and type %v", size, kind)
	}
	return n.TabulateSums(kind, []int{size}, func(i int) []num.Ball {
		once, _ := turn(i, period)
		twice, _ := turn(2*i, period)
		return []num.Ball{a0, a1.Mul(once).Neg(), a2.Mul(twice)}
	})
}

// HannWindow is (1 - cos t)/2 over one period.
func HannWindow(n *core.Node) *core.Tensor {
	return cosineWindow(n, num.Exact(0.5), num.Exact(0.5), num.Exact(0))
}

// BlackmanWindow is 0.42 - 0.5·cos t + 0.08·cos 2t over one period.
func BlackmanWindow(n *core.Node) *core.Tensor {
	return cosineWindow(n, num.Ratio(42, 100), num.Exact(0.5), num.Ratio(8, 100))
}

// HammingWindow is alpha - beta·cos t over one period. The coefficients are attributes from opset 29.
func HammingWindow(n *core.Node) *core.Tensor {
	if n.Opset < 29 {
		return cosineWindow(n, num.Ratio(25, 46), num.Ratio(21, 46), num.Exact(0))
	}
	return cosineWindow(n, n.FloatAttr("alpha", 0.54).At(0), n.FloatAttr("beta", 0.46).At(0), num.Exact(0))
}

// MelWeightMatrix has a triangle for each band, between bins that are evenly spaced on the mel scale.
func MelWeightMatrix(n *core.Node) *core.Tensor {
	bands, length, rate := n.ConstInt(0), n.ConstInt(1), n.ConstInt(2)
	mel := func(i int) float64 { return 2595 * math.Log10(1+n.ConstInput(i).Reshaped().At(0).Mid/700) }
	low, step := mel(3), (mel(4)-mel(3))/float64(bands+2)
	out := n.Zeros(n.TypeAttr("output_datatype", decode.Float32), []int{length/2 + 1, bands})
	if !out.Type.IsFloat() {
		fail.Unsupported("element type %v", out.Type)
	}
	bin := func(i int) int {
		place := float64(length+1) * 700 * (math.Pow(10, (low+float64(i)*step)/2595) - 1) / float64(rate)
		if !(place >= 0 && place < float64(out.Shape[0])) {
			fail.Invalid("a band lies outside the spectrum")
		}
		if math.Floor(place*(1-1e-6)) != math.Floor(place*(1+1e-6)) {
			fail.Unsupported("a band whose edge its rounding decides")
		}
		return int(place)
	}
	for band := range bands {
		first, peak, last := bin(band), bin(band+1), bin(band+2)
		out.Set(peak*bands+band, num.Exact(1))
		for at := first; at < peak; at++ {
			out.Set(at*bands+band, num.Ratio(at-first, peak-first))
		}
		for at := peak; at < last; at++ {
			out.Set(at*bands+band, num.Ratio(last-at, last-peak))
		}
	}
	return out
}

// pi is π, which float64 holds to within 2⁻⁵².
func pi() *core.Tensor { return core.Scalar(num.Ball{Mid: math.Pi, Radius: 0x1p-52}) }
