package lower

import (
	"math"

	"deepmip/engine/internal/model/relax"
	"deepmip/engine/onnx/internal/decode"
)

// This file holds Fourier transforms, which are constant matrices, and their windows.

// turn is the cosine and the sine of k/n of a full turn. Quarter turns are exact.
func turn(k, n int) (cos, sin number) {
	k %= n
	if 4*k%n == 0 {
		quarter := 4 * k / n
		return exact([...]float64{1, 0, -1, 0}[quarter]), exact([...]float64{0, 1, 0, -1}[quarter])
	}
	angle := pi().at(0).mul(ratio(2*k, n))
	return angle.apply(relax.Func{Kind: relax.Cos}), angle.apply(relax.Func{Kind: relax.Sin})
}

// fourier transforms signals whose last two axes are time and the one or two parts of a number. It
// takes them as cut or padded to some length, and gives the first bins frequencies.
func (n *node) fourier(x *tensor, length, bins int, inverse bool) *tensor {
	time := x.rank() - 2
	parts := x.shape[time+1]
	if length < 1 || parts != 1 && parts != 2 {
		fail("a signal of shape %v cannot have a transform of length %d", x.shape, length)
	}
	n.reserve(length)
	x = n.section(x, time, 0, min(length, x.shape[time]))
	width := x.shape[time] * parts
	matrix := n.tabulate(x.kind, []int{2 * bins, width}, func(i int) number {
		row, col := i/width, i%width
		cos, sin := turn(row/2*(col/parts), length)
		if !inverse {
			sin = sin.neg()
		}
		w := [2][2]number{{cos, sin.neg()}, {sin, cos}}[row%2][col%parts]
		if inverse {
			return w.mul(ratio(1, length))
		}
		return w
	})
	leading := x.shape[:time:time]
	rows := x.reshaped(product(leading), width)
	y := n.timesTransposed(rows, matrix)
	if x.isComputed() && n.depart("by a fast transform, which spreads the rounding of the whole signal over every frequency") {
		sizes := n.total(n.exactly(func() *tensor { return n.abs(rows) }))
		y = n.add(y, n.mul(sizes, n.noise(x.kind, y.shape, fastTransformError(length, inverse)*formatOf(x.kind).Unit())))
	}
	return y.reshaped(append(leading, bins, 2)...)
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

func dft(n *node) *tensor {
	x, along := n.ranked(0, 2), n.int("axis", 1)
	if n.givenAsOperand("axis", 2) {
		along = n.scalarInt(2)
	} else if n.opset >= 20 {
		along = -2
	}
	along = axis(along, x.rank())
	if along == x.rank()-1 {
		fail("the last axis holds the parts of a number, not a signal")
	}
	x = n.moveAxis(x, along, x.rank()-2)
	length, inverse := x.shape[x.rank()-2], n.flag("inverse")
	if n.optional(1) != nil {
		length = n.scalarInt(1)
	}
	bins := length
	if n.flag("onesided") {
		if inverse {
			refuseWith("give it the whole spectrum", "the inverse of a one-sided transform, %s", disputed)
		}
		bins = length/2 + 1
	}
	y := n.fourier(x, length, bins, inverse)
	return n.moveAxis(y, x.rank()-2, along)
}

func stft(n *node) *tensor {
	x, step := n.shaped(0, -1, -1, -1), n.scalarInt(1)
	window, length := literal(1), x.shape[1]
	if n.optional(2) != nil {
		length = n.in(2).len()
		window = n.in(2).reshaped(length, 1)
	}
	if n.optional(3) != nil {
		length = n.scalarInt(3)
	}
	if step < 1 || length < 1 || length > x.shape[1] {
		fail("frames of length %d and step %d do not fit shape %v", length, step, x.shape)
	}
	frames := (x.shape[1]-length)/step + 1
	indices := count(n.reserve(frames, length))
	for i := range indices {
		indices[i] = i/length*step + i%length
	}
	bins := length
	if n.int("onesided", 1) != 0 {
		bins = length/2 + 1
	}
	framed := n.take(x, 1, indices).reshaped(x.shape[0], frames, length, x.shape[2])
	return n.fourier(n.mul(framed, n.expand(window, []int{length, 1})), length, bins, false)
}

// cosineWindow is a0 - a1·cos t + a2·cos 2t over one period.
func (n *node) cosineWindow(a0, a1, a2 number) *tensor {
	size := n.scalarInt(0)
	period := size
	if n.int("periodic", 1) == 0 {
		period--
	}
	kind := n.elementType("output_datatype", decode.Float32)
	if period < 1 || !kind.IsFloat() {
		refuse("a window of length %d and type %v", size, kind)
	}
	window := n.newSums(kind, []int{size})
	for i := range size {
		once, _ := turn(i, period)
		twice, _ := turn(2*i, period)
		window.accumulate(i, a0)
		window.accumulate(i, a1.mul(once).neg())
		window.accumulate(i, a2.mul(twice))
	}
	return n.roundSums(window)
}

func hannWindow(n *node) *tensor { return n.cosineWindow(exact(0.5), exact(0.5), exact(0)) }

func blackmanWindow(n *node) *tensor {
	return n.cosineWindow(ratio(42, 100), exact(0.5), ratio(8, 100))
}

func hammingWindow(n *node) *tensor {
	if n.opset < 29 {
		return n.cosineWindow(ratio(25, 46), ratio(21, 46), exact(0))
	}
	return n.cosineWindow(n.real("alpha", 0.54).at(0), n.real("beta", 0.46).at(0), exact(0))
}

// melWeightMatrix has a triangle for each band, between bins that are evenly spaced on the mel scale.
func melWeightMatrix(n *node) *tensor {
	bands, length, rate := n.scalarInt(0), n.scalarInt(1), n.scalarInt(2)
	mel := func(i int) float64 { return 2595 * math.Log10(1+n.fixed(i).reshaped().at(0).v/700) }
	low, step := mel(3), (mel(4)-mel(3))/float64(bands+2)
	out := n.constant(n.elementType("output_datatype", decode.Float32), []int{length/2 + 1, bands})
	if !out.kind.IsFloat() {
		refuse("element type %v", out.kind)
	}
	bin := func(i int) int {
		place := float64(length+1) * 700 * (math.Pow(10, (low+float64(i)*step)/2595) - 1) / float64(rate)
		if !(place >= 0 && place < float64(out.shape[0])) {
			fail("a band lies outside the spectrum")
		}
		if math.Floor(place*(1-1e-6)) != math.Floor(place*(1+1e-6)) {
			refuse("a band whose edge its rounding decides")
		}
		return int(place)
	}
	for band := range bands {
		first, peak, last := bin(band), bin(band+1), bin(band+2)
		out.set(peak*bands+band, exact(1))
		for at := first; at < peak; at++ {
			out.set(at*bands+band, ratio(at-first, peak-first))
		}
		for at := peak; at < last; at++ {
			out.set(at*bands+band, ratio(last-at, last-peak))
		}
	}
	return out
}
