package images

import (
	"bytes"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"math"
	"slices"

	"deepmip/engine/perturb"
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

// Picture returns a sample as package perturb takes it. One that is no picture becomes a single row.
func (e *Encoding) Picture(pixels []float64) perturb.Picture {
	p := perturb.Picture{Height: 1, Width: len(e.column), Clip: e.Clip}
	if e.IsPicture() {
		p.Height, p.Width, p.Interleaved = e.frame.height, e.frame.width, e.frame.sideBySide
	}
	for i, column := range e.column {
		value := pixels[column] / e.Scale
		if len(e.Clip) > 0 { // the division may round past an end
			value = min(max(value, e.Clip[0]), e.Clip[1])
		}
		mean, std := e.normal(e.channel[i])
		p.Values, p.Mean, p.Std = append(p.Values, value), append(p.Mean, mean), append(p.Std, std)
	}
	return p
}

// PNG draws inputs with 8 bits to a channel. Black and white are the ends of the clipping range or,
// without one, the extremes of the original. It needs IsPicture.
func (e *Encoding) PNG(inputs, original []float64) []byte {
	return e.frame.png(e.brightness(inputs, original))
}

// brightness is that of each input, from 0 to 1.
func (e *Encoding) brightness(inputs, original []float64) func(input int) float64 {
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
	return func(i int) float64 { return (e.scaled(inputs, i) - black) / (white - black) }
}

// MarkedPNG draws inputs in grey and enlarged, with a colour over each pixel that has a mark. It needs IsPicture.
func (e *Encoding) MarkedPNG(inputs []float64, marks map[int]color.NRGBA) []byte {
	const leastSide = 256
	f, brightness := e.frame, e.brightness(inputs, inputs)
	zoom := (leastSide-1)/max(f.width, f.height) + 1
	picture := image.NewRGBA(image.Rect(0, 0, zoom*f.width, zoom*f.height))
	for pixel, channels := range e.Features() {
		grey := 0.0
		for _, i := range channels {
			grey += brightness(i) / float64(len(channels))
		}
		square := image.Rect(0, 0, zoom, zoom).Add(image.Pt(pixel%f.width, pixel/f.width).Mul(zoom))
		draw.Draw(picture, square, image.NewUniform(color.Gray{level(grey)}), image.Point{}, draw.Src)
		draw.Draw(picture, square, image.NewUniform(marks[pixel]), image.Point{}, draw.Over)
	}
	return encodePNG(picture)
}

// Features lists the inputs of each pixel of a picture, row by row. Otherwise it lists the input of each value of a sample.
func (e *Encoding) Features() [][]int {
	f := e.frame
	if !e.IsPicture() {
		features := make([][]int, len(e.column))
		for i, column := range e.column {
			features[column] = []int{i}
		}
		return features
	}
	pixels := make([][]int, f.height*f.width)
	for pixel := range pixels {
		for channel := range f.channels {
			pixels[pixel] = append(pixels[pixel], f.input(pixel, channel))
		}
	}
	return pixels
}

// FeatureShape is the height and the width of a picture, or else the number of values.
func (e *Encoding) FeatureShape() []int {
	if e.IsPicture() {
		return []int{e.frame.height, e.frame.width}
	}
	return []int{len(e.column)}
}

func (f frame) input(pixel, channel int) int {
	if f.sideBySide {
		return pixel*f.channels + channel
	}
	return channel*f.height*f.width + pixel
}

func level(brightness float64) uint8 { return uint8(math.Round(255 * min(max(brightness, 0), 1))) }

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
	at := func(pixel, channel int) uint8 { return level(brightness(f.input(pixel, channel))) }
	bounds := image.Rect(0, 0, f.width, f.height)
	var picture image.Image
	if f.channels == 1 {
		grey := image.NewGray(bounds)
		for pixel := range area {
			grey.Pix[pixel] = at(pixel, 0)
		}
		picture = grey
	} else {
		colour := image.NewRGBA(bounds)
		for pixel := range area {
			colour.SetRGBA(pixel%f.width, pixel/f.width, color.RGBA{at(pixel, 0), at(pixel, 1), at(pixel, 2), 255})
		}
		picture = colour
	}
	return encodePNG(picture)
}

func encodePNG(picture image.Image) []byte {
	var file bytes.Buffer
	_ = png.Encode(&file, picture) // a buffer cannot fail, and the picture is not empty
	return file.Bytes()
}
