package images

import (
	"bytes"
	"image"
	"image/color"
	"image/png"
	"math"
	"slices"
)

// frame lays a network's inputs out as a picture. Its zero value means that they make none.
type frame struct {
	height, width, channels int
	sideBySide              bool
}

// frameOf takes the picture from the input's shape. Flat or two-dimensional inputs could be anything,
// so they make a picture only if they are clipped, as pixels are, and a flat one only if it is square.
func frameOf(shape []int, size int, sideBySide, clipped bool) frame {
	const leastSide = 4
	axes := slices.DeleteFunc(slices.Clone(shape), func(length int) bool { return length == 1 })
	var f frame
	switch {
	case len(axes) == 3 && sideBySide && axes[2] == 3:
		f = frame{axes[0], axes[1], 3, true}
	case len(axes) == 3 && axes[0] == 3:
		f = frame{axes[1], axes[2], 3, false}
	case len(axes) == 2 && (clipped || len(shape) >= 4):
		f = frame{axes[0], axes[1], 1, false}
	case len(axes) == 1 && clipped:
		for _, channels := range []int{3, 1} {
			side := int(math.Sqrt(float64(size / channels)))
			if side*side*channels == size && side >= 2*leastSide {
				f = frame{side, side, channels, sideBySide}
			}
		}
	}
	if min(f.height, f.width) < leastSide {
		return frame{}
	}
	return f
}

// IsPicture reports whether the inputs can be drawn.
func (e *Encoding) IsPicture() bool { return e.frame.channels > 0 }

// PNG draws inputs with 8 bits to a channel. Black and white are the ends of the clipping range or,
// without one, the extremes of the original. It needs IsPicture.
func (e *Encoding) PNG(inputs, original []float64) []byte {
	black, white := math.Inf(1), math.Inf(-1)
	for i := range original {
		black = min(black, e.scaled(original, i))
		white = max(white, e.scaled(original, i))
	}
	if len(e.Clip) > 0 {
		black, white = e.Clip[0], e.Clip[1]
	} else if black == white {
		black, white = black-1, white+1
	}
	return e.frame.png(func(i int) float64 { return (e.scaled(inputs, i) - black) / (white - black) })
}

// ChangePNG draws the difference of two inputs around grey, stretched so that the largest is black or white.
func (e *Encoding) ChangePNG(inputs, original []float64) []byte {
	change := func(i int) float64 { return e.scaled(inputs, i) - e.scaled(original, i) }
	largest := math.SmallestNonzeroFloat64
	for i := range inputs {
		largest = max(largest, math.Abs(change(i)))
	}
	return e.frame.png(func(i int) float64 { return (1 + change(i)/largest) / 2 })
}

// png draws the brightness of each input, from 0 to 1.
func (f frame) png(brightness func(input int) float64) []byte {
	area := f.width * f.height
	level := func(pixel, channel int) uint8 {
		input := channel*area + pixel
		if f.sideBySide {
			input = pixel*f.channels + channel
		}
		return uint8(math.Round(255 * min(max(brightness(input), 0), 1)))
	}
	bounds := image.Rect(0, 0, f.width, f.height)
	var picture image.Image
	if f.channels == 1 {
		grey := image.NewGray(bounds)
		for pixel := range area {
			grey.Pix[pixel] = level(pixel, 0)
		}
		picture = grey
	} else {
		colour := image.NewRGBA(bounds)
		for pixel := range area {
			colour.SetRGBA(pixel%f.width, pixel/f.width, color.RGBA{level(pixel, 0), level(pixel, 1), level(pixel, 2), 255})
		}
		picture = colour
	}
	var file bytes.Buffer
	_ = png.Encode(&file, picture) // a buffer cannot fail, and the picture is not empty
	return file.Bytes()
}
